// How an input looks: alone, beside its two classes, or as a tile of the grid.

const BUTTONS_UP_TO = 20; // Classes. With more, typing is quicker than looking.
const SHORT_VALUE = 16; // Characters. Up to here, a value stays on one line.

// Pictures are decoded as they arrive, so that showing one costs nothing.
function preload(card) {
  for (const content of [card.content, card.predicted?.nearest, card.rival?.nearest]) {
    if (!content?.picture) continue;
    content.image = html("img", { src: content.picture, alt: "", class: content.small ? "small" : "" });
    content.image.decode().catch(() => {});
  }
  return card;
}

const kindOf = (content) => ["picture", "text", "values"].find((kind) => content && kind in content) ?? "missing";

function drawContent(content) {
  if (content.image) return content.image;
  if ("text" in content) {
    const style = { dir: "auto", class: content.text.length > 240 ? "long" : "" };
    return html("blockquote", style, content.text || html("i", {}, "(an empty text)"));
  }
  const pair = ([name, value]) =>
    html(
      "div",
      { class: value.length > SHORT_VALUE ? "long" : "" },
      html("dt", {}, name),
      html("dd", { dir: "auto" }, value),
    );
  const list = html("dl", { class: "values" }, content.values.map(pair));
  const lengths = content.values.map(([, value]) => value.length).filter((length) => length <= SHORT_VALUE);
  // Rounded up, so that a suspect and its examples get the same columns.
  const widest = 6 * Math.ceil(Math.max(...lengths, hasNames(content) ? 10 : 3) / 6);
  list.style.setProperty("--widest", `${widest}ch`);
  return list;
}

const hasNames = (content) => content.values.some(([name]) => !/^(\d+|…)$/.test(name));

const placeOf = (card) => [`index ${card.position}`, card.id !== null && [" · ", html("bdi", {}, card.id)]].flat();

function drawInput(card, run) {
  const missing = () =>
    html(
      "div",
      { class: "empty" },
      html("b", {}, "There is no preview of this input."),
      html("p", {}, card.error ?? withCode(run.cure)),
    );
  return html(
    "figure",
    { id: "input", "data-position": card.position },
    html("div", { class: "content" }, card.content ? drawContent(card.content) : missing()),
    html("figcaption", {}, placeOf(card)),
    card.content?.values && !hasNames(card.content) && html("p", { class: "note hint" }, withCode(run.numbers)),
  );
}

function drawChoice(role, side, run, choose) {
  const key = kbd(role === "predicted" ? "←" : "→");
  if (!side) return html("div", { class: `choice ${role} absent` }, html("p", { class: "note" }, `No ${role} class`));
  const sure = side.confidence === undefined ? "" : ` · ${percent(side.confidence)}`;
  return html(
    "button",
    { class: `choice ${role}`, click: () => choose(side.label) },
    html("span", { class: "role" }, html("span", {}, role === "predicted" ? `Predicted${sure}` : "Rival"), key),
    html("strong", {}, wrappable(run.classes[side.label])),
    side.row !== undefined &&
      html("span", { class: "note" }, "Nearest example", !side.nearest && `: reference ${side.row}`),
    side.nearest && html("span", { class: "nearest" }, drawContent(side.nearest)),
  );
}

const drawSuspect = (card, run, choose) =>
  html(
    "div",
    { class: `suspect ${kindOf(card.content)}` },
    drawInput(card, run),
    drawChoice("predicted", card.predicted, run, choose),
    drawChoice("rival", card.rival, run, choose),
  );

function drawDraw(card, run, choose) {
  const button = (name, label) => html("button", { class: "plain", click: () => choose(label) }, wrappable(name));
  return html(
    "div",
    { class: `draw ${kindOf(card.content)}` },
    drawInput(card, run),
    html("p", { class: "note" }, "Drawn at random. The model's prediction is hidden, so that it cannot sway you."),
    run.classes.length <= BUTTONS_UP_TO && html("div", { class: "classes" }, run.classes.map(button)),
  );
}

function drawTile(card, label, selected, run, click) {
  const roles = [
    [null, "skipped"],
    [card.predicted?.label, "predicted"],
    [card.rival?.label, "rival"],
    [label, "other"],
  ];
  const role = roles.find(([candidate]) => candidate === label)[1];
  const notes = { predicted: card.rival && `or ${run.classes[card.rival.label]}`, rival: "the rival", other: "typed" };
  return html(
    "div",
    { class: `tile ${role}`, role: "option", "aria-selected": selected, "data-position": card.position, click },
    html(
      "div",
      { class: "content" },
      card.content ? drawContent(card.content) : html("p", { class: "note" }, placeOf(card)),
    ),
    html(
      "p",
      { class: "verdict" },
      html("strong", {}, label === null ? "Skip" : wrappable(run.classes[label])),
      html("span", { class: "note" }, notes[role]),
    ),
  );
}
