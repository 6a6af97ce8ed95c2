// What the browser keeps for one run, through reloads and for all of its tabs.

class Memory {
  constructor(run) {
    this.prefix = `lightning-dufp:${run}:`;
    this.unstored = new Map(); // For a browser whose storage is full or forbidden.
  }

  get(name, otherwise) {
    if (this.unstored.has(name)) return this.unstored.get(name);
    try {
      return JSON.parse(localStorage.getItem(this.prefix + name)) ?? otherwise;
    } catch {
      return otherwise;
    }
  }

  set(name, value) {
    try {
      localStorage.setItem(this.prefix + name, JSON.stringify(value));
      this.unstored.delete(name);
    } catch {
      this.unstored.set(name, value);
    }
  }

  remove(name) {
    if (!this.unstored.delete(name)) localStorage.removeItem(this.prefix + name);
  }

  names(start) {
    let stored = [];
    try {
      stored = Object.keys(localStorage).filter((key) => key.startsWith(this.prefix));
    } catch {}
    const names = [...stored.map((key) => key.slice(this.prefix.length)), ...this.unstored.keys()];
    return names.filter((name) => name.startsWith(start)).sort();
  }
}

// Changes that the server has not yet acknowledged. Each has a key of its own, so that tabs never overwrite each other.
class Outbox {
  constructor(memory) {
    this.memory = memory;
  }

  get changes() {
    return this.memory
      .names("change:")
      .map((name) => this.memory.get(name, null))
      .filter(Boolean);
  }

  // The label that each position will have once all is saved, or null where it is taken back.
  get labels() {
    const pairs = ({ positions, labels, undoes }) =>
      positions.map((position, i) => [position, undoes ? null : labels[i]]);
    return new Map(this.changes.flatMap(pairs));
  }

  get survivesClosing() {
    return ![...this.memory.unstored.keys()].some((name) => name.startsWith("change:"));
  }

  put(change) {
    const latest = parseInt(this.changes.at(-1)?.id ?? 0); // Ids sort in the order pressed, even if the clock goes back.
    const id = `${Math.max(Date.now(), latest + 1)}-${Math.random().toString(36).slice(2)}`;
    this.memory.set(`change:${id}`, { ...change, id });
    return id;
  }

  acknowledge(change) {
    this.memory.remove(`change:${change.id}`);
  }
}
