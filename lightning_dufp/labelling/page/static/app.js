// The labelling loop. A key press is noted in the browser and answered at once; the server catches up behind it.

const VIEWS = {
  one: { source: "pick", size: 1, ahead: 16 },
  grid: { source: "pick", size: 12, ahead: 36 },
  sample: { source: "draw", size: 1, ahead: 8 },
};
const UNDO_STEPS = 200;
const GLANCE_MS = 600; // A key that comes sooner after a screen was meant for the one before it.

class App {
  constructor(link, run) {
    Object.assign(this, { link, run, memory: new Memory(run.key), problems: {}, loaded: false, presses: 0 });
    this.clashes = [];
    this.outbox = new Outbox(this.memory);
    this.finder = new Finder(run.classes, (label) => this.choose(label));
    this.cards = { pick: new Map(), draw: new Map() };
    this.queue = []; // Positions, in the server's order.
    this.shown = []; // These stay on the screen, however the order changes, until they are answered.
    this.answered = new Set(); // Those that the server's last reply may not know of.
    this.save = oneAtATime(() => this.attempt("save", () => this.sendChanges()));
    this.refresh = oneAtATime(() => this.attempt("refresh", () => this.fetchNext()));
    link.share(this.memory);
    listen(this);
    this.open(location.hash.slice(1));
    this.save();
  }

  get source() {
    return VIEWS[this.view].source;
  }

  get skipped() {
    return this.memory.get(`skipped:${this.source}`, []);
  }

  card(position) {
    return this.cards[this.source].get(position);
  }

  open(view, shown = []) {
    view = Object.hasOwn(VIEWS, view) ? view : "one";
    if (VIEWS[view].source !== VIEWS[this.view]?.source) Object.assign(this, { queue: [], loaded: false });
    this.view = document.body.dataset.view = view;
    history.replaceState(null, "", `#${view}`);
    this.finder.clear();
    this.show(shown);
    this.refresh();
  }

  // With no positions, shows the first of the queue. A `sudden` screen is one that takes no answer at once.
  show(positions = [], sudden = false) {
    const passed = new Set(this.skipped);
    this.queue = [...new Set([...positions, ...this.queue])].filter((p) => !passed.has(p) && !this.answered.has(p));
    this.shown = positions.length ? positions : this.queue.slice(0, VIEWS[this.view].size);
    Object.assign(this, { marks: new Map(), cursor: 0, reachedEnd: false });
    this.drawnAt = sudden ? performance.now() : null;
    drawStage(this);
  }

  get ready() {
    return this.shown.length > 0 && this.shown.every((position) => this.card(position));
  }

  get unseen() {
    return this.drawnAt !== null && performance.now() - this.drawnAt < GLANCE_MS;
  }

  // Whether the last tile has been on the screen.
  get scrolledThrough() {
    const last = document.querySelector(".tile:last-child")?.getBoundingClientRect();
    const edge = Math.min(innerHeight, byId("controls").getBoundingClientRect().top);
    return (this.reachedEnd ||= Boolean(last) && last.top + last.height / 2 < edge);
  }

  // ---- Answering

  // What Enter would give a tile. One that cannot be seen is not confirmed unless it has been marked.
  mark(position) {
    const card = this.card(position);
    return this.marks.has(position) ? this.marks.get(position) : card.content ? (card.predicted?.label ?? null) : null;
  }

  cycle(index) {
    const { position, predicted, rival } = this.card(this.shown[index]);
    const turns = [predicted?.label, rival?.label, null].filter((label) => label !== undefined);
    this.marks.set(position, turns[(turns.indexOf(this.mark(position)) + 1) % turns.length]);
    this.moveTo(index);
  }

  moveTo(index) {
    if (index >= 0 && index < this.shown.length) this.cursor = index;
    drawStage(this);
    document.querySelector(".tile[aria-selected=true]")?.scrollIntoView({ block: "nearest" });
  }

  // `null` skips.
  choose(label) {
    if (!this.ready || label === undefined) return;
    if (this.view !== "grid") return this.answer([label]);
    this.marks.set(this.shown[this.cursor], label);
    drawStage(this);
  }

  // For a key or a click that takes the prediction or the rival, whatever they are.
  agree(label) {
    if (!this.unseen) this.choose(label);
  }

  confirmGrid() {
    if (!this.ready || (this.unseen && !this.marks.size)) return;
    if (!this.scrolledThrough) {
      this.drawnAt = performance.now();
      return scrollBy(0, 0.6 * innerHeight);
    }
    this.answer(this.shown.map((position) => this.mark(position)));
    if (byId("stage").getBoundingClientRect().top < 0) byId("stage").scrollIntoView();
  }

  answer(labels) {
    const step = { view: this.view, positions: this.shown, labels };
    const [given, passed] = this.split(step);
    const passive = this.view === "grid" ? given.positions.filter((position) => !this.marks.has(position)) : [];
    step.passive = passive;
    if (given.positions.length) step.id = this.outbox.put({ source: this.source, ...given, passive });
    for (const position of given.positions) this.answered.add(position);
    this.memory.set(`skipped:${this.source}`, [...this.skipped, ...passed]);
    this.memory.set("steps", [...this.memory.get("steps", []), step].slice(-UNDO_STEPS));
    this.tell(this.describe(step));
    this.finder.clear();
    this.show([], this.view === "grid");
  }

  undo() {
    const steps = this.memory.get("steps", []);
    const step = steps.pop();
    if (!step) return;
    const [given, passed] = this.split(step);
    const { source } = VIEWS[step.view];
    if (step.id) this.outbox.put({ source, ...given, undoes: step.id });
    for (const position of given.positions) this.answered.delete(position);
    this.memory.set(
      `skipped:${source}`,
      this.memory.get(`skipped:${source}`, []).filter((p) => !passed.includes(p)),
    );
    this.memory.set("steps", steps);
    this.tell(`Undone: ${this.describe(step)}`);
    this.open(step.view, step.positions);
    this.marks = new Map(step.positions.map((position, i) => [position, step.labels[i]]));
    for (const position of step.passive ?? []) this.marks.delete(position);
    drawStage(this);
  }

  unskip() {
    this.memory.set(`skipped:${this.source}`, []);
    Object.assign(this, { queue: [], loaded: false });
    this.tell("The skipped inputs are back in the queue.");
    this.show();
  }

  split({ positions, labels }) {
    const given = {
      positions: positions.filter((_, i) => labels[i] !== null),
      labels: labels.filter((l) => l !== null),
    };
    return [given, positions.filter((_, i) => labels[i] === null)];
  }

  describe(step) {
    const [given, passed] = this.split(step);
    if (step.view === "grid") return `${plural(given.labels.length, "input")} labelled, and ${passed.length} skipped.`;
    return `Index ${step.positions[0]} ${passed.length ? "skipped" : `labelled as “${this.run.classes[step.labels[0]]}”`}.`;
  }

  tell(message) {
    this.presses++;
    byId("last").textContent = message;
    this.save();
  }

  // ---- Keeping in step with the server

  async attempt(name, work) {
    try {
      await work();
      delete this.problems[name];
    } catch (error) {
      this.problems[name] = error.message;
    }
    drawStatus(this);
  }

  async sendChanges() {
    drawStatus(this);
    try {
      for (const change of this.outbox.changes) {
        const age = Math.max(0, Date.now() - parseInt(change.id));
        const found = new Map(this.memory.get("found", []));
        const met = found.get(change.undoes) ?? [];
        const undone = { had: met.map(([position]) => position), earlier: met.map(([, label]) => label) };
        const reply = await this.link.ask("labels", { run: this.run.key, ...change, age, ...undone });
        if (reply.found?.length) this.memory.set("found", [...found.set(change.id, reply.found)].slice(-UNDO_STEPS));
        if (reply.clashes?.length) drawClashes(this, (this.clashes = [...this.clashes, ...reply.clashes]));
        this.outbox.acknowledge(change);
      }
    } finally {
      this.refresh();
    }
  }

  async fetchNext() {
    const { source, presses, shown } = this;
    const unsaved = this.outbox.labels;
    const cards = this.cards[source];
    this.answered = new Set([...unsaved.keys()].filter((position) => unsaved.get(position) !== null));
    const reply = await this.link.ask("next", {
      run: this.run.key,
      source,
      count: VIEWS[this.view].ahead,
      shown,
      without: [...this.skipped, ...this.answered],
      have: [...cards.keys()],
    });
    for (const card of reply.cards) cards.set(card.position, preload(card));
    drawProgress(this, reply.progress);
    if (source !== this.source) return;
    Object.assign(this, { queue: reply.queue.filter((position) => !this.answered.has(position)), loaded: true });
    const recent = this.memory
      .get("steps", [])
      .slice(-20)
      .flatMap((step) => step.positions);
    const needed = new Set([...reply.queue, ...this.shown, ...recent]);
    for (const position of cards.keys()) if (!needed.has(position)) cards.delete(position);

    // Only a reply that knows of every press can tell that something on the screen was labelled elsewhere.
    const current = presses === this.presses && shown === this.shown && unsaved.size === 0;
    // What is being typed, or has been marked, is meant for the input that is there now.
    const busy = (position) => this.finder.active || this.marks.has(position);
    const left = this.shown.filter((position) => !(current && reply.labelled.includes(position) && !busy(position)));
    if (!left.length) return this.show([], this.shown.length > 0 || this.drawnAt !== null);
    const changed = left.length < this.shown.length || this.waiting;
    if (left.length < this.shown.length) Object.assign(this, { shown: left, cursor: Math.max(0, left.indexOf(this.shown[this.cursor])) });
    if (changed) drawStage(this);
  }
}

const link = new Link();
link.ask("run").then(
  (run) => {
    const place = run.folder?.split(/[\\/]/).slice(-2).join("/");
    byId("about").textContent = [place, `${plural(run.inputs, "input")}, ranked by ${run.ranker}`]
      .filter(Boolean)
      .join(" · ");
    byId("about").title = run.folder ?? "";
    new App(link, run);
  },
  (error) => byId("stage").replaceChildren(html("p", { class: "empty" }, error.message)),
);
