// The panel that shows when to stop.

const CHART = { width: 280, height: 104, left: 44, right: 6, top: 8, bottom: 20 };

// `marks` gets a function that turns [x, y] pairs into the points of an SVG shape.
function chart(title, [x0, x1], [y0, y1], yText, xName, marks) {
  const { width, height, left, right, top, bottom } = CHART;
  const across = (x) => left + ((x - x0) / (x1 - x0 || 1)) * (width - left - right);
  const up = (y) => height - bottom - ((y - y0) / (y1 - y0 || 1)) * (height - top - bottom);
  const level = (y) => [
    svg("line", { x1: left, x2: width - right, y1: up(y), y2: up(y) }),
    svg("text", { x: left - 6, y: up(y) + 4, "text-anchor": "end" }, yText(y)),
  ];
  return svg(
    "svg",
    { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": title },
    level(y0),
    level(y1),
    svg("text", { x: left, y: height - 4 }, count(x0)),
    svg("text", { x: width - right, y: height - 4, "text-anchor": "end" }, plural(x1, xName)),
    marks((pairs) => pairs.map(([x, y]) => `${across(x).toFixed(1)},${up(y).toFixed(1)}`).join(" ")),
  );
}

function drawFound({ labelled, faults, recent, hit_rate, found }) {
  byId("labelled").textContent = count(labelled);
  byId("faults").textContent = count(faults);
  byId("hit-rate").textContent = hit_rate === null ? "–" : percent(hit_rate);
  const brief = [
    plural(labelled, "label"),
    plural(faults, "fault"),
    ...(hit_rate === null ? [] : [`${percent(hit_rate)} hits`]),
  ];
  byId("brief").textContent = labelled ? brief.join(" · ") : "";
  byId("found-note").textContent =
    hit_rate === null
      ? "A fault is an input that the model got wrong."
      : `The hit rate is the share of faults in your last ${plural(recent, "suspect")}. Stop when it is too low to be worth your time.`;
  const marks = (points) => [
    svg("polygon", { class: "area", points: points([...found, [labelled, 0]]) }),
    svg("polyline", { points: points(found) }),
  ];
  const title = "Faults found against labels spent";
  byId("found-chart").replaceChildren(
    labelled ? chart(title, [0, labelled], [0, faults || 1], count, "label", marks) : "",
  );
}

// `earlier` holds the estimates that this browser has seen, the present one last.
function drawEstimate({ estimate, caveats }, earlier, sampling) {
  const invitation = sampling
    ? "Label these draws to measure it."
    : "Suspects cannot measure it. Label a random sample.";
  byId("interval").replaceChildren(
    ...(estimate
      ? [
          html("b", {}, percent(estimate.accuracy, 1)),
          ` ${(100 * estimate.low).toFixed(1)} to ${percent(estimate.high, 1)}`,
        ]
      : []),
  );
  const basis = () =>
    estimate.low === estimate.high
      ? "Every input has a label, so this is exact."
      : `That is about ${plural(Math.round(estimate.faults), "fault")}. The range is a 95\u00a0% interval, from ` +
        `${plural(estimate.draws, "random draw")}. More draws narrow it, and skipped ones widen it.`;
  byId("interval-note").textContent = [estimate ? basis() : invitation, ...caveats].join(" ");
  if (!estimate || earlier.length < 2) return byId("interval-chart").replaceChildren();
  const line = (name) => earlier.map((point) => [point.draws, point[name]]);
  const range = [Math.floor(10 * Math.min(...earlier.map((point) => point.low))) / 10, 1];
  const marks = (points) => [
    svg("polygon", { class: "area", points: points([...line("high"), ...line("low").reverse()]) }),
    svg("polyline", { points: points(line("accuracy")) }),
  ];
  const title = "The accuracy's interval against the draws labelled";
  byId("interval-chart").replaceChildren(
    chart(title, [earlier[0].draws, estimate.draws], range, percent, "draw", marks),
  );
}

function drawConfused({ confused }, names) {
  const cell = (label) => html("td", {}, wrappable(names[label] ?? "nothing"));
  const rows = confused.map(([label, predicted, faults]) =>
    html("tr", {}, cell(label), cell(predicted), html("td", {}, count(faults))),
  );
  const head = html(
    "tr",
    {},
    ["Truly", "Predicted", "Faults"].map((name) => html("th", {}, name)),
  );
  byId("confused").replaceChildren(
    rows.length ? html("table", {}, head, rows) : html("p", { class: "note" }, "No fault yet."),
  );
}
