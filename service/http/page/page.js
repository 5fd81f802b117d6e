// Polls the service, and keeps the overview and the cards up to date.

import { Card } from "./card.js";
import { html, number, percent, show, time } from "./dom.js";

const CARDS_SHOWN = 10, ROWS_SHOWN = 200;
const GRAVITY = { bad: 0, warning: 1, good: 2 };
const [status, filter, token, overview, main] = ["status", "filter", "token", "overview", "queues"]
  .map((id) => document.getElementById(id));
const cards = new Map();

async function ask(path, options = {}) {
  const response = await fetch(path, { ...options, signal: AbortSignal.timeout(30_000) });
  const answer = await response.json();
  if (response.status === 401) throw new Error("Enter the service's token at the top of the page.");
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

const pathOf = (name) => `api/queue?${new URLSearchParams({ name })}`;
const chosen = () => new URLSearchParams(location.hash.slice(1)).get("queue");

function row(queue) {
  const link = html("a", { href: `#${new URLSearchParams({ queue: queue.name })}` }, queue.name);
  const { 50: median, 99: p99 } = queue.overall_latency;
  const cells = [
    link, number(queue.rate), percent(queue.refused), time(median), time(p99),
    `${number(queue.in_flight)} of ${number(queue.limit)}`, number(queue.servers), queue.verdict,
  ];
  return html("tr", { class: queue.level }, ...cells.map((cell) => html("td", {}, cell)));
}

function showCards(queues) {
  for (const [name, card] of cards) {
    if (!queues.some((queue) => queue.name === name)) {
      card.destroy();
      cards.delete(name);
    }
  }
  for (const { name } of queues.filter((queue) => !cards.has(queue.name))) {
    const send = (change) => ask(pathOf(name), {
      method: "POST", body: JSON.stringify(change), headers: { Authorization: `Bearer ${token.value}` },
    });
    cards.set(name, new Card(name, send));
  }
  const nodes = queues.map((queue) => cards.get(queue.name).node);
  if (nodes.length !== main.children.length || nodes.some((node, n) => node !== main.children[n])) main.replaceChildren(...nodes);
  for (const queue of queues) cards.get(queue.name).update(queue);
}

async function refresh() {
  const service = await ask("api/queues"), all = service.queues;
  const matching = all.filter((queue) => queue.name.includes(filter.value))
    .sort((a, b) => GRAVITY[a.level] - GRAVITY[b.level] || a.name.localeCompare(b.name));
  // The cards keep their order, or a button could move away from under the pointer.
  const first = (queue) => queue.name === chosen();
  const names = [...matching.filter(first), ...matching.filter((queue) => !first(queue))].slice(0, CARDS_SHOWN)
    .sort((a, b) => first(b) - first(a) || a.name.localeCompare(b.name)).map((queue) => queue.name);
  const details = await Promise.all(names.map((name) => ask(pathOf(name)).catch(() => null)));

  token.hidden = !service.controls;
  document.getElementById("others").hidden = !service.other_services;
  overview.hidden = all.length < 2;
  show(overview.querySelector("tbody"), ...matching.slice(0, ROWS_SHOWN).map(row));
  showCards(details.filter(Boolean));
  const count = `${Math.min(matching.length, ROWS_SHOWN)} of ${all.length} queues`;
  status.textContent = all.length ? count : "No queue has sent events yet.";
  status.className = "";
}

async function poll() {
  const began = performance.now();
  await refresh().catch((error) => {
    status.textContent = `The service does not answer (${error.message}). This is its last state.`;
    status.className = "bad";
  });
  setTimeout(poll, Math.max(1000, 4 * (performance.now() - began)));
}

addEventListener("hashchange", () => refresh().then(() => main.scrollIntoView()));
poll();
