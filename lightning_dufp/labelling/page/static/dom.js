// Building blocks. Strings only ever become text nodes, so no user's text can turn into markup.

const byId = (id) => document.getElementById(id);
const count = (number) => Math.round(number).toLocaleString("en");
const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
const percent = (share, digits = 0) => `${(100 * share).toFixed(digits)}\u00a0%`;

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else node.setAttribute(name, value);
  }
  node.append(...children.flat().filter((child) => child || child === 0));
  return node;
}

const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const withCode = (text) => text.split("`").map((part, i) => (i % 2 ? html("code", {}, part) : part));
const kbd = (key) => html("kbd", {}, key);

// A name such as card_payment_not_recognised may wrap after each underscore.
const wrappable = (name) =>
  html(
    "bdi",
    {},
    name.split(/(?<=[_/.])/).flatMap((part) => [part, html("wbr")]),
  );

// Runs `work` once at a time. A call that comes meanwhile makes it run once more.
function oneAtATime(work) {
  let running = false;
  let again = false;
  return async () => {
    again = true;
    if (running) return;
    running = true;
    try {
      while (again) {
        again = false;
        await work();
      }
    } finally {
      running = false;
    }
  };
}
