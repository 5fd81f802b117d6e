// Small helpers. Names and reasons only ever become text nodes.

export function html(tag, attributes, ...children) {
  const node = document.createElement(tag);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.append(...children.filter(Boolean));
  return node;
}

export const table = (head, rows) => html("div", { class: "table" }, html("table", {},
  html("tr", {}, ...head.map((cell) => html("th", {}, cell))),
  ...rows.map((cells) => html("tr", {}, ...cells.map((cell) => html("td", {}, cell))))));

// Gives the parent such children, but changes only what differs. So no focus, selection, click or
// scrolled position is taken from someone.
export function show(parent, ...children) {
  const nodes = children.filter(Boolean).map((each) => (each instanceof Node ? each : new Text(each)));
  while (parent.childNodes.length > nodes.length) parent.lastChild.remove();
  nodes.forEach((node, n) => {
    const old = parent.childNodes[n];
    if (!old) parent.append(node);
    else if (old.isEqualNode(node)) return;
    else if (node instanceof Element && old.cloneNode().isEqualNode(node.cloneNode())) show(old, ...node.childNodes);
    else old.replaceWith(node);
  });
}

// Makes these very nodes the children, in order. One that holds the focus stays, and the others move.
export function arrange(parent, nodes) {
  for (const child of [...parent.children].filter((each) => !nodes.includes(each))) child.remove();
  if (nodes.every((node, n) => node === parent.children[n])) return;
  const held = nodes.findIndex((node) => node.contains(document.activeElement));
  parent.prepend(...nodes.slice(0, Math.max(held, 0)));
  parent.append(...nodes.slice(held + 1));
}

const orDash = (format) => (value) => (Number.isFinite(value) ? format(value) : "–");

export const NO_LIMIT = 2e9; // and more
export const number = orDash((value) => value.toLocaleString("en", {
  maximumSignificantDigits: 3, notation: Math.abs(value) >= 1e4 ? "compact" : "standard",
}));
export const percent = orDash((share) => `${(100 * share).toLocaleString("en", { maximumFractionDigits: share < 0.1 ? 1 : 0 })}%`);
export const time = orDash((seconds) => (seconds < 0.9995 ? `${number(1000 * seconds)} ms` : `${number(seconds)} s`));
export const span = orDash((seconds) => (seconds < 120 ? `${Math.max(Math.round(seconds), 1)} s` : `${Math.round(seconds / 60)} min`));
export const day = (seconds) => new Date(seconds * 1000).toLocaleDateString("en-GB", { day: "numeric", month: "short" });
export const clock = orDash((seconds) => new Date(seconds * 1000).toLocaleTimeString("en-GB"));
// The time, with its date unless that is today's.
export const moment = orDash((seconds) => (day(seconds) === day(Date.now() / 1000) ? "" : `${day(seconds)} `) + clock(seconds));
export const own = (table, name) => (Object.hasOwn(table, name) ? table[name] : null);

// Calls `act` for a click, but not for the second of a double click, nor while the last call is under way.
export function onClick(node, act) {
  let isBusy = false;
  node.addEventListener("click", async (event) => {
    if (isBusy || event.detail > 1) return;
    isBusy = true;
    await act();
    isBusy = false;
  });
}

// Among fewer jobs, the 99th percentile is just the slowest.
export const hasP99 = (queue) => queue.finished >= 100;
// A queue whose routes have limits of their own has no one number of servers.
export const servers = (queue) => (queue.servers === null ? "–"
  : ({ known: "", rough: "~", at_least: "≥ " })[queue.servers_certainty] + number(queue.servers));
export const hasLimit = (queue) => !queue.tolled && queue.limit > 0 && queue.limit < NO_LIMIT;
export const inFlight = (queue) => number(queue.in_flight) + (hasLimit(queue) ? ` of ${number(queue.limit)}` : "");
