// The table of all queues. Each keeps its row, and the rows keep their order while someone is in it.

import { arrange, hasP99, html, inFlight, number, percent, show, span, time } from "./dom.js";

const overview = document.getElementById("overview"), body = overview.querySelector("tbody");
const COLUMNS = [...overview.querySelectorAll("th")].map((cell) => cell.textContent);
let rows = new Map();

function cells(queue) {
  const link = html("a", { href: `#${new URLSearchParams({ queue: queue.name })}` }, queue.name);
  const { 50: median, 99: p99 } = queue.overall_latency;
  const figures = [
    number(queue.rate), percent(queue.refused), percent(queue.failed),
    time(median), time(hasP99(queue) ? p99 : null), inFlight(queue), span(queue.span),
  ];
  return [link, html("div", { title: queue.verdict }, queue.verdict), ...figures.map((each) => (queue.is_current ? each : "–"))]
    .map((cell, n) => html("td", { "data-label": COLUMNS[n] }, cell));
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
