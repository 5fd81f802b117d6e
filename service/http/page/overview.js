// The table of all queues. Each keeps its row, and the rows keep their order while someone is in it.

import { arrange, html, inFlight, number, percent, servers, show, span, time } from "./dom.js";

const overview = document.getElementById("overview"), body = overview.querySelector("tbody");
let rows = new Map();

function cells(queue) {
  const link = html("a", { href: `#${new URLSearchParams({ queue: queue.name })}` }, queue.name);
  const { 50: median, 99: p99 } = queue.overall_latency;
  return [
    link, span(queue.span), number(queue.rate), percent(queue.refused), time(median), time(p99),
    inFlight(queue), servers(queue), queue.verdict,
  ].map((cell) => html("td", {}, cell));
}

export function showOverview(queues, isNeeded) {
  const byName = new Map(queues.map((queue) => [queue.name, queue]));
  const order = overview.matches(":hover, :focus-within") ? [...rows.keys(), ...byName.keys()] : [...byName.keys()];
  rows = new Map(order.filter((name) => byName.has(name)).map((name) => [name, rows.get(name) ?? html("tr", {})]));
  for (const [name, row] of rows) {
    row.className = byName.get(name).level;
    show(row, ...cells(byName.get(name)));
  }
  arrange(body, [...rows.values()]);
  overview.hidden = !isNeeded;
}
