// Building elements and writing figures. Names and reasons only ever become text nodes.

export function html(tag, attributes, ...children) {
  const node = document.createElement(tag);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.append(...children.filter(Boolean));
  return node;
}

// Only if they differ, so that a selection or the focus is not taken from someone.
export function show(parent, ...children) {
  const nodes = children.filter(Boolean), old = parent.children;
  if (nodes.length !== old.length || nodes.some((node, n) => !node.isEqualNode(old[n]))) parent.replaceChildren(...nodes);
}

const orDash = (format) => (value) => (Number.isFinite(value) ? format(value) : "–");

export const number = orDash((value) => value.toLocaleString("en", {
  maximumSignificantDigits: 3, notation: Math.abs(value) >= 1e4 ? "compact" : "standard",
}));
export const percent = orDash((share) => `${(100 * share).toLocaleString("en", { maximumFractionDigits: share < 0.1 ? 1 : 0 })}%`);
export const time = orDash((seconds) => (seconds < 1 ? `${number(1000 * seconds)} ms` : `${number(seconds)} s`));
export const clock = orDash((seconds) => new Date(seconds * 1000).toLocaleTimeString("en-GB"));
export const own = (table, name) => (Object.hasOwn(table, name) ? table[name] : null);
