// Puts the state of the loop on the screen.

const INTERVAL_POINTS = 400;
const CLASHES_SHOWN = 4;

function drawStage(app) {
  const grid = app.view === "grid";
  if (app.waiting && app.ready && app.drawnAt !== null) app.drawnAt = performance.now();
  app.waiting = !app.ready;
  byId("stage").replaceChildren(app.ready ? drawShown(app) : drawNothing(app));
  for (const tab of document.querySelectorAll("nav button"))
    tab.setAttribute("aria-current", tab.dataset.view === app.view);
  const toSave = grid && app.ready ? app.shown.filter((position) => app.mark(position) !== null).length : 0;
  byId("confirm").firstChild.textContent = `Save ${plural(toSave, "label")}`;
  byId("confirm").hidden = !grid;
  byId("skip").hidden = grid;
  byId("confirm").disabled = byId("skip").disabled = !app.ready;
  byId("undo").disabled = !app.memory.get("steps", []).length;
  byId("undo").lastChild.textContent = grid ? "Ctrl Z" : "↑";
  byId("unskip").hidden = !app.skipped.length;
  byId("unskip").textContent = `Bring back ${count(app.skipped.length)} skipped`;
  const whose = { one: "Neither? Type a class", grid: "Type this tile's class", sample: "Type its class" }[app.view];
  app.finder.input.placeholder = `${whose}…`;
  const hints = {
    one: [
      [["←", "Enter"], "the prediction"],
      [["→"], "the rival"],
      [["Space"], "list the classes"],
    ],
    grid: [
      [["←", "↑", "↓", "→"], "move"],
      [["Space"], "prediction, rival or skip"],
    ],
    sample: [[["Space"], "list the classes"]],
  }[app.view];
  hints.push([["Shift ←", "Shift →"], "change the view"]);
  byId("keys").replaceChildren(...hints.map(([keys, meaning]) => html("span", {}, keys.map(kbd), meaning)));
}

function drawShown(app) {
  const cards = app.shown.map((position) => app.card(position));
  const choose = (label) => app.agree(label);
  if (app.view !== "grid") return (app.view === "one" ? drawSuspect : drawDraw)(cards[0], app.run, choose);
  const tile = (card, index) =>
    drawTile(card, app.mark(card.position), index === app.cursor, app.run, () => app.cycle(index));
  return html("div", { class: `grid ${kindOf(cards[0].content)}`, role: "listbox" }, cards.map(tile));
}

function drawNothing(app) {
  const finished = app.loaded && !app.shown.length && app.progress.labelled + app.skipped.length >= app.run.inputs;
  const end = app.skipped.length ? "Only the inputs that you skipped are left." : "Every input has a label.";
  return html("p", { class: "empty" }, finished ? end : "Waiting for the next inputs…");
}

function drawProgress(app, progress) {
  const { estimate } = (app.progress = progress);
  let earlier = app.memory.get("estimates", []).filter((point) => point.draws < (estimate?.draws ?? 0));
  if (earlier.length > INTERVAL_POINTS) earlier = earlier.filter((_, i) => i % 2 === 0);
  if (estimate) earlier.push(estimate);
  app.memory.set("estimates", earlier);
  drawFound(progress);
  drawEstimate(progress, earlier, app.view === "sample");
  drawConfused(progress, app.run.classes);
}

// Somebody else labelled these inputs while they were on this screen, or while this browser's labels were waiting.
function drawClashes(app, clashes) {
  const sentence = (kept) => {
    const some = clashes.filter((clash) => clash.kept === kept);
    if (!some.length) return "";
    const listed = some.slice(0, CLASHES_SHOWN).map((c) => `index ${c.position} as “${app.run.classes[c.theirs]}”`);
    const which = `${listed.join(", ")}${some.length > CLASHES_SHOWN ? " and others" : ""}`;
    const fate = kept ? "That holds, in place of yours." : "Yours is newer, and holds.";
    return `${plural(some.length, "input")} got another label elsewhere: ${which}. ${fate} `;
  };
  byId("clashes-what").textContent = sentence(true) + sentence(false);
  byId("clashes").hidden = !clashes.length;
}

function drawStatus(app) {
  const unsaved = app.outbox.labels.size;
  const problem = app.problems.save ?? app.problems.refresh;
  const state = unsaved ? (problem ? "failed" : "saving") : "saved";
  const rest = app.run.lasting ? "All labels saved" : "Labels are in Python's memory only";
  byId("saved").dataset.state = state;
  byId("saved").textContent = { failed: `${count(unsaved)} not saved`, saving: "Saving…", saved: rest }[state];
  byId("problem").hidden = !problem;
  byId("download").hidden = !unsaved;
  const keeper = app.outbox.survivesClosing ? "This browser keeps" : "Keep this tab open: it keeps";
  const them = unsaved === 1 ? "it" : "them";
  const what = unsaved ? `${plural(unsaved, "label")} could not be saved. ${keeper} ${them}, and tries again.` : "";
  byId("problem-what").textContent = what;
  byId("problem-why").textContent = problem ?? "";
}
