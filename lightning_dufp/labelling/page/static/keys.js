// What each key and button does.

function actionsOf(app) {
  const columns = () => getComputedStyle(document.querySelector(".grid")).gridTemplateColumns.split(" ").length;
  const card = app.card(app.shown[0]);
  if (app.view === "grid") {
    const move = (by) => () => app.ready && app.moveTo(app.cursor + by());
    return {
      Enter: () => app.confirmGrid(),
      " ": () => app.ready && app.cycle(app.cursor),
      ArrowLeft: move(() => -1),
      ArrowRight: move(() => 1),
      ArrowUp: move(() => -columns()),
      ArrowDown: move(columns),
    };
  }
  return {
    Enter: () => app.agree(card?.predicted?.label),
    ArrowLeft: () => app.agree(card?.predicted?.label),
    ArrowRight: () => app.agree(card?.rival?.label),
    ArrowDown: () => app.choose(null),
    ArrowUp: () => app.undo(),
    " ": () => app.finder.search(true),
  };
}

function press(app, event) {
  if (event.isComposing) return;
  if (app.finder.active) return event.key !== "Tab" && app.finder.press(event);
  if (event.target.closest("button") && (event.key === "Enter" || event.key === " ")) return;
  const command = (event.ctrlKey || event.metaKey) && !event.altKey; // With Alt, it may be AltGr.
  const turn = event.shiftKey && { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  const views = Object.keys(VIEWS);
  let action;
  if (command) action = event.key.toLowerCase() === "z" && !event.shiftKey && (() => app.undo());
  else if (turn) action = () => app.open(views.at((views.indexOf(app.view) + turn) % views.length));
  else if (!event.altKey) action = actionsOf(app)[event.key];
  if (action) {
    event.preventDefault();
    // A key that is held down must not label what nobody has looked at.
    if (!event.repeat || (app.view === "grid" && event.key.startsWith("Arrow") && !turn)) action();
  } else if (!command && event.key !== " " && (event.key.length === 1 || ["Dead", "Process"].includes(event.key))) {
    app.finder.input.focus();
  }
}

function downloadUnsaved(app) {
  const rows = [...app.outbox.labels].filter(([, label]) => label !== null);
  const cell = (label) => {
    const name = app.run.classes[label];
    // The server adds its number to a name that two classes share. A spreadsheet must not take a name for a formula.
    return name.endsWith(`(${label})`) ? String(label) : name.replace(/^(?=[=+\-@'\t\r])/, "'");
  };
  const lines = rows.map(
    ([position, label]) => `${position},${app.run.stamp}-${position},"${cell(label).replaceAll('"', '""')}"\r\n`,
  );
  const sheet = new Blob(["\ufeffindex,pool,label\r\n", ...lines], { type: "text/csv" });
  html("a", { href: URL.createObjectURL(sheet), download: "unsaved-labels.csv" }).click();
}

function listen(app) {
  addEventListener("keydown", (event) => press(app, event));
  // A clicked button must not keep the focus, or the next Enter would click it again.
  addEventListener("mousedown", (event) => event.target.closest("button, #matches") && event.preventDefault());
  // The second half of a double click would land on the next input.
  const second = (event) => event.detail > 1 && event.target.closest(".choice, .classes, #confirm");
  addEventListener("click", (event) => second(event) && event.stopPropagation(), true);
  for (const tab of document.querySelectorAll("nav button")) {
    tab.onclick = () => {
      tab.blur();
      app.open(tab.dataset.view);
    };
  }
  byId("confirm").onclick = () => app.confirmGrid();
  byId("skip").onclick = () => app.choose(null);
  byId("undo").onclick = () => app.undo();
  byId("unskip").onclick = () => app.unskip();
  byId("download").onclick = () => downloadUnsaved(app);
  byId("clashes-seen").onclick = () => drawClashes(app, (app.clashes = []));
  addEventListener("scroll", () => app.scrolledThrough);
  addEventListener("focus", () => app.save());
  addEventListener("storage", (event) => event.key?.includes(":change:") && !event.newValue && app.refresh());
  addEventListener("beforeunload", (event) => app.outbox.survivesClosing || event.preventDefault());
  setInterval(() => (app.problems.save || app.problems.refresh) && app.save(), RETRY_MS);
}
