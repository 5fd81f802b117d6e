// Polls the service, and keeps the banners, the overview and the cards up to date.

import { Card } from "./card.js";
import { say } from "./controls.js";
import { arrange, html, moment, onClick, show } from "./dom.js";
import { showOverview } from "./overview.js";

const CARDS_SHOWN = 10, ROWS_SHOWN = 200;
const PATIENCE = 5000, QUICKEST = 1000, SLOWEST = 5000; // milliseconds: for an answer, and between polls
const GRAVITY = { bad: 0, warning: 1, good: 2 };
const [status, filter, token, span, admitAll, main] = ["status", "filter", "token", "span", "admit-all", "queues"]
  .map((id) => document.getElementById(id));
const part = (id) => document.getElementById(id);
const cards = new Map();
let service = null, heardAt = null, round = 0, wanted = chosen();

async function ask(path, options = {}) {
  // Reading needs no token, but only with it does the service name the tenants.
  const headers = /^[ -~]+$/.test(token.value) ? { Authorization: `Bearer ${token.value.trim()}` } : {};
  const response = await fetch(path, { ...options, headers, signal: AbortSignal.timeout(PATIENCE) });
  if (response.status === 401) throw new Error("The token is wrong.");
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

async function post(path, change) {
  if (!token.value) throw new Error("Enter the service's token at the top of the page.");
  if (!/^[ -~]*$/.test(token.value)) throw new Error("The token is wrong.");
  round += 1; // An answer that is on its way would show the state from before.
  return ask(path, { method: "POST", body: JSON.stringify(change) }).catch((error) => {
    throw error.name === "Error" ? error : new Error("The service did not answer. The change may not have been made.");
  });
}

function chosen() {
  return new URLSearchParams(location.hash.slice(1)).get("queue");
}

const pathOf = (name) => `api/queue?${new URLSearchParams({ name, span: span.value, ...cards.get(name)?.past.query })}`;

function showCards(queues) {
  for (const [name, card] of cards) {
    if (!queues.some((queue) => queue.name === name)) {
      card.destroy();
      cards.delete(name);
    }
  }
  for (const { name } of queues.filter((queue) => !cards.has(queue.name))) {
    cards.set(name, new Card(name, (change) => post(pathOf(name), change), update));
  }
  arrange(main, queues.map((queue) => cards.get(queue.name).node));
  for (const queue of queues) cards.get(queue.name).update(queue, service.controls);
}

// The gravest queues, with the linked one and the one in use. They stand by name, or a button could
// move away from under the pointer.
function namesToShow(matching) {
  const isLinked = (name) => name === chosen(), isInUse = (name) => cards.get(name)?.node.matches(":hover, :focus-within");
  const names = matching.map((queue) => queue.name);
  return [...new Set([...names.filter((name) => isLinked(name) || isInUse(name)), ...names])].slice(0, CARDS_SHOWN)
    .sort((a, b) => isLinked(b) - isLinked(a) || a.localeCompare(b));
}

// Which queues admit all, in words. The switch for all of them can be ended for single ones.
function admittingAll() {
  const named = (queues) => (queues.length === 1 ? queues[0].name : `${queues.length} queues`);
  const open = service.queues.filter((queue) => queue.admit_all), closed = service.queues.filter((queue) => !queue.admit_all);
  if (!service.admit_all) return open.length && named(open);
  if (!closed.length) return "every queue";
  return open.length ? `every queue but ${closed.length === 1 ? closed[0].name : closed.length}` : "queues that are yet to come";
}

function showBanners(lost) {
  const which = !lost && admittingAll(), since = heardAt ? ` What you see is from ${moment(heardAt)}.` : "";
  show(part("banners"),
    lost && html("p", {}, `The service does not answer.${since} While it is away, gates that can tune themselves do so, and other queues keep their last limits.`),
    !lost && service.not_ready && html("p", {}, `The service is ${service.not_ready}.`),
    which && html("p", { class: "open" }, `Admit all is on for ${which}. No limit protects the app there.`));
  document.body.classList.toggle("lost", lost);
  document.title = lost ? "No answer: queuetune" : "queuetune";
}

function showFirstSteps(stored) {
  show(part("broker"), service.broker);
  show(part("snippet"), `from queuetune.adapters.client import AdmissionMiddleware, Gate

app.add_middleware(AdmissionMiddleware, gate=Gate("site", ${JSON.stringify(service.broker)}))`);
  show(part("stored"), stored.length && `Stored queues that have gone silent: ${stored.length}. Each is back with its next event.`);
}

async function refresh() {
  const ours = ++round, answer = await ask("api/queues"), all = answer.queues, words = filter.value.trim().toLowerCase();
  const matching = all.filter((queue) => queue.name.toLowerCase().includes(words))
    .sort((a, b) => GRAVITY[a.level] - GRAVITY[b.level] || a.name.localeCompare(b.name));
  const isMissing = chosen() !== null && !all.some((queue) => queue.name === chosen());
  // A queue may have gone between the two questions. Any other failure means a lost service.
  const unlessGone = (error) => (error.name === "Error" ? null : Promise.reject(error));
  const details = await Promise.all((isMissing ? [] : namesToShow(matching)).map((name) => ask(pathOf(name)).catch(unlessGone)));
  const stored = all.length ? [] : (await ask("api/stored").catch(unlessGone))?.queues ?? [];
  if (ours !== round) return;

  [service, heardAt] = [answer, Date.now() / 1000];
  token.hidden = !service.controls;
  admitAll.hidden = !service.controls || (all.length < 2 && !service.admit_all);
  admitAll.textContent = service.admit_all ? "Stop admitting all, in every queue" : "Admit all, in every queue";
  part("others").hidden = !service.other_services;
  part("empty").hidden = all.length > 0;
  part("missing").hidden = !isMissing;
  show(part("missing"), `No queue named “${chosen()}” has sent events lately. `, html("a", { href: "#" }, "Show all queues"));
  showFirstSteps(stored);
  showBanners(false);
  showOverview(matching.slice(0, ROWS_SHOWN), matching.length > 0 && (all.length > 1 || isMissing));
  showCards(details.filter(Boolean));
  const count = matching.length ? `${Math.min(matching.length, ROWS_SHOWN)} of ${all.length} queues` : "No queue matches the filter.";
  show(status, all.length ? count : "No queue has sent events yet.");
  if (cards.has(wanted)) {
    cards.get(wanted).node.scrollIntoView();
    wanted = null;
  }
}

function update() {
  return refresh().catch(() => {
    show(status, "The service does not answer.");
    showBanners(true);
  });
}

async function poll() {
  const began = performance.now();
  await update();
  const pause = document.body.classList.contains("lost") ? QUICKEST : 4 * (performance.now() - began);
  setTimeout(poll, Math.min(Math.max(QUICKEST, pause), SLOWEST));
}

function followLink() {
  [wanted, filter.value] = [chosen(), ""];
  update();
}

addEventListener("hashchange", followLink);
part("overview").addEventListener("click", (event) => event.target.hash === location.hash && followLink());
for (const input of [filter, span]) input.addEventListener("input", update);
onClick(admitAll, () => say(part("answer"), async () => {
  const isOn = !service.admit_all;
  await post("api/queues", { admit_all: isOn });
  await update();
  return isOn ? "Every queue now admits all." : "Every queue has limits again.";
}));
poll();
