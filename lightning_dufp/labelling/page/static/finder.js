// The box that finds a class as one types.

const MATCHES_SHOWN = 200;
const fold = (text) =>
  text
    .normalize("NFKD")
    .replace(/\p{M}/gu, "")
    .toLowerCase()
    .replace(/[\s_]+/g, " ")
    .trim();

class Finder {
  constructor(names, choose) {
    Object.assign(this, { names, choose, folded: names.map(fold), matches: [], cursor: 0, active: false });
    this.input = byId("search");
    this.list = byId("matches");
    this.input.addEventListener("input", () => this.search());
    this.input.addEventListener("click", () => this.search(true));
    this.input.addEventListener("blur", () => this.input.value || this.clear());
  }

  // Lower is better: the very name, then its start, then the starts of its words, then any part of it.
  fit(label, typed, words) {
    const name = this.folded[label];
    const query = words.join(" ");
    if (this.names[label] === typed) return 0;
    if (name === query) return 1;
    if (name.startsWith(query)) return 2;
    if (words.every((word) => ` ${name}`.includes(` ${word}`))) return 3;
    if (words.every((word) => name.includes(word))) return 4;
    return String(label) === query ? 5 : Infinity;
  }

  // With `browsing`, an empty box lists every class.
  search(browsing = false) {
    const typed = this.input.value.trim();
    const words = fold(typed).split(" ");
    if (!typed) this.input.value = "";
    this.active = browsing || typed !== "";
    const fitOf = (name, label) => (typed ? [this.fit(label, typed, words), name.length, label] : [0, 0, label]);
    const fits = this.active ? this.names.map(fitOf) : [];
    this.matches = fits
      .filter(([fit]) => fit < Infinity)
      .sort((a, b) => a[0] - b[0] || a[1] - b[1] || a[2] - b[2])
      .map(([, , label]) => label);
    this.cursor = typed ? 0 : -1; // Enter takes nothing from a list in which nothing was chosen.
    this.draw();
  }

  clear() {
    this.input.value = "";
    this.search();
  }

  take(label) {
    this.clear();
    this.choose(label);
  }

  // While the list is open, every key belongs to it.
  press(event) {
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (event.key === "Escape") this.clear();
    else if (event.key === "Enter") this.cursor in this.matches && this.take(this.matches[this.cursor]);
    else if (step) this.cursor = Math.max(0, Math.min(this.matches.length - 1, this.cursor + step));
    else return this.input.focus();
    event.preventDefault();
    this.draw();
  }

  draw() {
    const first = Math.max(0, this.cursor - MATCHES_SHOWN + 1);
    const rows = this.matches.slice(first, first + MATCHES_SHOWN).map((label, row) => {
      const selected = first + row === this.cursor;
      return html(
        "li",
        { id: `match-${label}`, role: "option", "aria-selected": selected, click: () => this.take(label) },
        wrappable(this.names[label]),
        selected && kbd("Enter"),
      );
    });
    const rest = this.matches.length - first - rows.length;
    const note = rows.length ? rest > 0 && `and ${count(rest)} more` : "No class has that in its name. Esc clears it.";
    this.list.replaceChildren(...rows, ...(note ? [html("li", { class: "note" }, note)] : []));
    this.list.hidden = !this.active;
    (this.list.querySelector("[aria-selected=true]") ?? rows[0])?.scrollIntoView({ block: "nearest" });
    this.input.setAttribute("aria-expanded", this.active);
    this.input.setAttribute(
      "aria-activedescendant",
      this.cursor in this.matches ? `match-${this.matches[this.cursor]}` : "",
    );
  }
}
