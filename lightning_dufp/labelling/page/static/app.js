// The labelling loop. A key press is noted in the browser and answered at once; the server catches up behind it.

const VIEWS = {
  one: { source: "pick", size: 1, ahead: 16 },
  grid: { source: "pick", size: 12, ahead: 36 },
  sample: { source: "draw", size: 1, ahead: 8 },
};
const UNDO_STEPS = 200;
const INTERVAL_POINTS = 400;

class App {
  constructor(link, run) {
    Object.assign(this, { link, run, memory: new Memory(run.key), problems: {}, loaded: false, presses: 0 });
    this.outbox = new Outbox(this.memory);
    this.finder = new Finder(run.classes, (label) => this.choose(label));
    this.cards = { pick: new Map(), draw: new Map() };
    this.queue = []; // Positions, in the server's order.
    this.shown = []; // These stay on the screen, however the order changes, until they are answered.
    this.answered = new Set(); // Those that the server's last reply may not know of.
    this.save = oneAtATime(() => this.attempt("save", () => this.sendChanges()));
    this.refresh = oneAtATime(() => this.attempt("refresh", () => this.fetchNext()));
    link.share(this.memory);
    this.listen();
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

  // With no positions, shows the first of the queue.
  show(positions = []) {
    const passed = new Set(this.skipped);
    this.queue = [...new Set([...positions, ...this.queue])].filter((p) => !passed.has(p) && !this.answered.has(p));
    this.shown = positions.length ? positions : this.queue.slice(0, VIEWS[this.view].size);
    Object.assign(this, { marks: new Map(), cursor: 0 });
    this.draw();
  }

  get ready() {
    return this.shown.length > 0 && this.shown.every((position) => this.card(position));
  }

  // ---- What the keys do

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
    this.draw();
    document.querySelector(".tile[aria-selected=true]")?.scrollIntoView({ block: "nearest" });
  }

  // `null` skips.
  choose(label) {
    if (!this.ready || label === undefined) return;
    if (this.view !== "grid") return this.answer([label]);
    this.marks.set(this.shown[this.cursor], label);
    this.draw();
  }

  confirmGrid() {
    if (this.ready) this.answer(this.shown.map((position) => this.mark(position)));
  }

  answer(labels) {
    const step = { view: this.view, positions: this.shown, labels };
    const [given, passed] = this.split(step);
    if (given.positions.length) step.id = this.outbox.put({ source: this.source, ...given });
    for (const position of given.positions) this.answered.add(position);
    this.memory.set(`skipped:${this.source}`, [...this.skipped, ...passed]);
    this.memory.set("steps", [...this.memory.get("steps", []), step].slice(-UNDO_STEPS));
    this.tell(this.describe(step));
    this.finder.clear();
    this.show();
  }

  undo() {
    const steps = this.memory.get("steps", []);
    const step = steps.pop();
    if (!step) return;
    const [given, passed] = this.split(step);
    const { source } = VIEWS[step.view];
    if (step.id) this.outbox.put({ source, ...given, undoes: step.id });
    for (const position of given.positions) this.answered.delete(position);
    this.memory.set(`skipped:${source}`, this.memory.get(`skipped:${source}`, []).filter((p) => !passed.includes(p)));
    this.memory.set("steps", steps);
    this.tell(`Undone: ${this.describe(step)}`);
    this.open(step.view, step.positions);
    this.marks = new Map(step.positions.map((position, i) => [position, step.labels[i]]));
    this.draw();
  }

  unskip() {
    this.memory.set(`skipped:${this.source}`, []);
    Object.assign(this, { queue: [], loaded: false });
    this.tell("The skipped inputs are back in the queue.");
    this.show();
  }

  split({ positions, labels }) {
    const given = { positions: positions.filter((_, i) => labels[i] !== null), labels: labels.filter((l) => l !== null) };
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

  keys() {
    const columns = () => getComputedStyle(document.querySelector(".grid")).gridTemplateColumns.split(" ").length;
    const card = this.card(this.shown[0]);
    if (this.view === "grid") {
      const move = (by) => () => this.ready && this.moveTo(this.cursor + by());
      return {
        Enter: () => this.confirmGrid(),
        " ": () => this.ready && this.cycle(this.cursor),
        ArrowLeft: move(() => -1),
        ArrowRight: move(() => 1),
        ArrowUp: move(() => -columns()),
        ArrowDown: move(columns),
      };
    }
    return {
      Enter: () => this.choose(card?.predicted?.label),
      ArrowLeft: () => this.choose(card?.predicted?.label),
      ArrowRight: () => this.choose(card?.rival?.label),
      ArrowDown: () => this.choose(null),
      ArrowUp: () => this.undo(),
      " ": () => this.finder.search(true),
    };
  }

  press(event) {
    if (event.isComposing) return;
    if (this.finder.active) return event.key !== "Tab" && this.finder.press(event);
    if (event.target.closest("button") && (event.key === "Enter" || event.key === " ")) return;
    const command = (event.ctrlKey || event.metaKey) && !event.altKey; // With Alt, it may be AltGr.
    const turn = event.shiftKey && { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    const views = Object.keys(VIEWS);
    let action;
    if (command) action = event.key.toLowerCase() === "z" && !event.shiftKey && (() => this.undo());
    else if (turn) action = () => this.open(views.at((views.indexOf(this.view) + turn) % views.length));
    else if (!event.altKey) action = this.keys()[event.key];
    if (action) {
      event.preventDefault();
      // A key that is held down must not label what nobody has looked at.
      if (!event.repeat || (this.view === "grid" && event.key.startsWith("Arrow") && !turn)) action();
    } else if (!command && event.key !== " " && (event.key.length === 1 || ["Dead", "Process"].includes(event.key))) {
      this.finder.input.focus();
    }
  }

  listen() {
    addEventListener("keydown", (event) => this.press(event));
    // A clicked button must not keep the focus, or the next Enter would click it again.
    addEventListener("mousedown", (event) => event.target.closest("button, #matches") && event.preventDefault());
    for (const tab of document.querySelectorAll("nav button")) {
      tab.onclick = () => {
        tab.blur();
        this.open(tab.dataset.view);
      };
    }
    byId("confirm").onclick = () => this.confirmGrid();
    byId("skip").onclick = () => this.choose(null);
    byId("undo").onclick = () => this.undo();
    byId("unskip").onclick = () => this.unskip();
    byId("download").onclick = () => this.download();
    addEventListener("focus", () => this.save());
    addEventListener("storage", (event) => event.key?.includes(":change:") && !event.newValue && this.refresh());
    addEventListener("beforeunload", (event) => this.outbox.survivesClosing || event.preventDefault());
    setInterval(() => (this.problems.save || this.problems.refresh) && this.save(), RETRY_MS);
  }

  // ---- Keeping in step with the server

  async attempt(name, work) {
    try {
      await work();
      delete this.problems[name];
    } catch (error) {
      this.problems[name] = error.message;
    }
    this.drawStatus();
  }

  async sendChanges() {
    this.drawStatus();
    try {
      for (const change of this.outbox.changes) {
        await this.link.ask("labels", { run: this.run.key, ...change });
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
    this.drawProgress(reply.progress);
    if (source !== this.source) return;
    Object.assign(this, { queue: reply.queue.filter((position) => !this.answered.has(position)), loaded: true });
    const recent = this.memory.get("steps", []).slice(-20).flatMap((step) => step.positions);
    const needed = new Set([...reply.queue, ...this.shown, ...recent]);
    for (const position of cards.keys()) if (!needed.has(position)) cards.delete(position);

    // Only a reply that knows of every press can tell that something on the screen was labelled elsewhere.
    const current = presses === this.presses && shown === this.shown && unsaved.size === 0;
    const left = this.shown.filter((position) => !(current && reply.labelled.includes(position)));
    if (!left.length) return this.show();
    const changed = left.length < this.shown.length || this.waiting;
    if (left.length < this.shown.length) Object.assign(this, { shown: left, cursor: 0 });
    if (changed) this.draw();
  }

  download() {
    const rows = [...this.outbox.labels].filter(([, label]) => label !== null);
    const cell = (label) => {
      const name = this.run.classes[label];
      // The server adds its number to a name that two classes share. A spreadsheet must not take a name for a formula.
      return name.endsWith(`(${label})`) ? String(label) : name.replace(/^(?=[=+\-@'\t\r])/, "'");
    };
    const lines = rows.map(([position, label]) => `${position},"${cell(label).replaceAll('"', '""')}"\r\n`);
    const sheet = new Blob(["\ufeffindex,label\r\n", ...lines], { type: "text/csv" });
    html("a", { href: URL.createObjectURL(sheet), download: "unsaved-labels.csv" }).click();
  }

  // ---- Drawing

  draw() {
    const grid = this.view === "grid";
    this.waiting = !this.ready;
    byId("stage").replaceChildren(this.ready ? this.drawShown() : this.drawNothing());
    for (const tab of document.querySelectorAll("nav button")) tab.setAttribute("aria-current", tab.dataset.view === this.view);
    const toSave = grid && this.ready ? this.shown.filter((position) => this.mark(position) !== null).length : 0;
    byId("confirm").firstChild.textContent = `Save ${plural(toSave, "label")}`;
    byId("confirm").hidden = !grid;
    byId("skip").hidden = grid;
    byId("confirm").disabled = byId("skip").disabled = !this.ready;
    byId("undo").disabled = !this.memory.get("steps", []).length;
    byId("undo").lastChild.textContent = grid ? "Ctrl Z" : "↑";
    byId("unskip").hidden = !this.skipped.length;
    byId("unskip").textContent = `Bring back ${count(this.skipped.length)} skipped`;
    const whose = { one: "Neither? Type a class", grid: "Type this tile's class", sample: "Type its class" }[this.view];
    this.finder.input.placeholder = `${whose}…`;
    const hints = {
      one: [[["←", "Enter"], "the prediction"], [["→"], "the rival"], [["Space"], "list the classes"]],
      grid: [[["←", "↑", "↓", "→"], "move"], [["Space"], "prediction, rival or skip"]],
      sample: [[["Space"], "list the classes"]],
    }[this.view];
    hints.push([["Shift ←", "Shift →"], "change the view"]);
    byId("keys").replaceChildren(...hints.map(([keys, meaning]) => html("span", {}, keys.map(kbd), meaning)));
  }

  drawShown() {
    const cards = this.shown.map((position) => this.card(position));
    const choose = (label) => this.choose(label);
    if (this.view !== "grid") return (this.view === "one" ? drawSuspect : drawDraw)(cards[0], this.run, choose);
    const tile = (card, index) =>
      drawTile(card, this.mark(card.position), index === this.cursor, this.run, () => this.cycle(index));
    return html("div", { class: `grid ${kindOf(cards[0].content)}`, role: "listbox" }, cards.map(tile));
  }

  drawNothing() {
    const finished = this.loaded && !this.shown.length && this.progress.labelled + this.skipped.length >= this.run.inputs;
    const end = this.skipped.length ? "Only the inputs that you skipped are left." : "Every input has a label.";
    return html("p", { class: "empty" }, finished ? end : "Waiting for the next inputs…");
  }

  drawProgress(progress) {
    const { estimate } = (this.progress = progress);
    let earlier = this.memory.get("estimates", []).filter((point) => point.draws < (estimate?.draws ?? 0));
    if (earlier.length > INTERVAL_POINTS) earlier = earlier.filter((_, i) => i % 2 === 0);
    if (estimate) earlier.push(estimate);
    this.memory.set("estimates", earlier);
    drawFound(progress);
    drawEstimate(progress, earlier, this.view === "sample");
    drawConfused(progress, this.run.classes);
  }

  drawStatus() {
    const unsaved = this.outbox.labels.size;
    const problem = this.problems.save ?? this.problems.refresh;
    const state = unsaved ? (problem ? "failed" : "saving") : "saved";
    const rest = this.run.lasting ? "All labels saved" : "Labels are in Python's memory only";
    byId("saved").dataset.state = state;
    byId("saved").textContent = { failed: `${count(unsaved)} not saved`, saving: "Saving…", saved: rest }[state];
    byId("problem").hidden = !problem;
    byId("download").hidden = !unsaved;
    const keeper = this.outbox.survivesClosing ? "This browser keeps" : "Keep this tab open: it keeps";
    const them = unsaved === 1 ? "it" : "them";
    const what = unsaved ? `${plural(unsaved, "label")} could not be saved. ${keeper} ${them}, and tries again.` : "";
    byId("problem-what").textContent = what;
    byId("problem-why").textContent = problem ?? "";
  }
}

const link = new Link();
link.ask("run").then(
  (run) => {
    const place = run.folder?.split(/[\\/]/).slice(-2).join("/");
    byId("about").textContent = [place, `${plural(run.inputs, "input")}, ranked by ${run.ranker}`].filter(Boolean).join(" · ");
    byId("about").title = run.folder ?? "";
    new App(link, run);
  },
  (error) => byId("stage").replaceChildren(html("p", { class: "empty" }, error.message)),
);
