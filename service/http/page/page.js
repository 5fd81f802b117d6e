// Polls the service and redraws. Names and reasons only ever become text nodes.
"use strict";

const QUEUES_SHOWN = 10, CLASSES_SHOWN = 8, DECISIONS_SHOWN = 6;
const ORIGINS = {
  stated: "as the queue states", configured: "as configured", ids: "learnt from job ids", events: "learnt from events",
};
const WIDTH = 340, HEIGHT = 130, LEFT = 46, TOP = 8, BOTTOM = 18;

function build(node, attributes, children) {
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.append(...children.filter(Boolean));
  return node;
}
const html = (tag, attributes, ...children) => build(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const number = (value) => value.toLocaleString("en", {
  maximumSignificantDigits: 3, notation: Math.abs(value) >= 1e4 ? "compact" : "standard",
});
const clock = (seconds) => new Date(seconds * 1000).toLocaleTimeString("en-GB");
const own = (table, name) => (Object.hasOwn(table, name) ? table[name] : null);

// A series is {style, value} for a line, or {style, value, base} for the band between the two.
function chart(title, note, history, series) {
  const values = series.flatMap((s) => history.flatMap((h) => [s.value(h), s.base?.(h)]));
  const known = values.filter(Number.isFinite);
  const low = Math.min(0, ...known), high = Math.max(0, ...known) || (low ? 0 : 1);
  const first = history[0]?.at ?? 0, last = history.at(-1)?.at ?? 0;
  const x = (at) => LEFT + (WIDTH - LEFT) * (at - first) / (last - first || 1);
  const y = (value) => TOP + (HEIGHT - TOP - BOTTOM) * (high - value) / (high - low);
  const points = (read) => history.filter((h) => Number.isFinite(read(h))).map((h) => `${x(h.at)},${y(read(h))}`);
  const shapes = series.map((s) => s.base
    ? svg("polygon", { class: s.style, points: [...points(s.value), ...points(s.base).reverse()].join(" ") })
    : svg("polyline", { class: s.style, points: points(s.value).join(" ") }));
  const labelled = [low, high].filter((value) => Math.abs(y(value) - y(0)) > 12);
  const levels = [0, ...labelled].flatMap((value) => [
    svg("line", { class: "axis", x1: LEFT, x2: WIDTH, y1: y(value), y2: y(value) }),
    svg("text", { x: LEFT - 5, y: y(value) + 4, "text-anchor": "end" }, number(value)),
  ]);
  const times = history.length < 2 ? [] : [
    svg("text", { x: LEFT, y: HEIGHT - 3 }, clock(first)),
    svg("text", { x: WIDTH, y: HEIGHT - 3, "text-anchor": "end" }, clock(last)),
  ];
  const frame = { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": `${title}: ${note}` };
  return html("div", {}, html("h3", {}, title), html("p", { class: "note" }, note),
    svg("svg", frame, ...levels, ...shapes, ...times));
}

function classCharts(queue, name, index) {
  const at = (key) => (sample) => sample[key]?.[index];
  const inForce = queue.in_force[name], advice = queue.thresholds[name];
  const extra = own(queue.pin, name) !== null ? ", pinned" : advice === inForce ? "" : `, advice ${advice}`;
  const room = queue.replicas > 1 ? `${queue.replicas} × ${inForce}` : inForce;
  const p99 = own(queue.latency, name)?.[99], latency = p99 ? `, p99 latency ${number(p99)} s` : "";
  const gradient = own(queue.gradient, name), error = own(queue.standard_error, name);
  const slope = gradient === null ? "not yet known"
    : `${number(gradient)}${error === null ? "" : ` ± ${number(error)}`} per second for one more place`;
  return [
    chart(`${name}: peak content and threshold`, `now ${number(queue.content[name])} of ${room}${extra}${latency}`,
      queue.history, [
        { style: "area", value: at("peak"), base: () => 0 },
        { style: "advice", value: at("advice") },
        { style: "threshold", value: at("in_force") },
      ]),
    chart(`${name}: cost gradient`, slope, queue.history, [
      { style: "area", value: (h) => at("gradient")(h) + at("error")(h), base: (h) => at("gradient")(h) - at("error")(h) },
      { style: "value", value: at("gradient") },
    ]),
  ];
}

function saving(queue) {
  if (queue.saving === null) return "No saving is claimed";
  if (Math.abs(queue.saving_ratio) < 0.005) return "Nothing saved so far";
  const part = `${Math.abs(100 * queue.saving_ratio).toFixed(0)}%`, amount = number(Math.abs(queue.saving));
  if (queue.saving < 0) return `${queue.shadow ? "Would cost" : "Cost"} ${part} more (${amount})`;
  const unless = queue.knows_retries ? "" : ", if refused jobs do not return";
  return `${queue.shadow ? "Would save" : "Saved"} ${part} of the cost (${amount})${unless}`;
}

function card(queue) {
  const badge = (text, bad) => html("span", { class: bad ? "badge bad" : "badge" }, text);
  const names = Object.keys(queue.content), cost = queue.history.at(-1)?.cost;
  const perClass = queue.classes.slice(0, CLASSES_SHOWN).map((name, index) => classCharts(queue, name, index));
  const replicas = queue.replicas > 1 ? ` in ${queue.replicas} replicas` : "";
  const servers = `${queue.servers} server${queue.servers === 1 ? "" : "s"}${replicas}, ${ORIGINS[queue.servers_origin]}`;
  const decisions = queue.decisions.slice(-DECISIONS_SHOWN).reverse()
    .map((each) => html("li", {}, html("time", {}, clock(each.at)), each.reason));
  return html("section", {},
    html("div", { class: "title" }, html("h2", {}, queue.name),
      badge(queue.paused ? "paused" : queue.shadow ? "shadow" : "active"),
      queue.silent && badge("silent feed", true),
      queue.alarm.length > 0 && badge("alarm", true),
      html("span", { class: "note" }, servers),
      html("span", { class: queue.saving > 0 ? "saving good" : "saving" }, saving(queue))),
    ...queue.doubts.map((doubt) => html("p", { class: "doubt" }, doubt.text)),
    html("div", { class: "charts" },
      ...perClass.map((pair) => pair[0]),
      chart("Cost", cost === undefined ? "not yet known" : `${number(cost)} per second`, queue.history,
        [{ style: "value", value: (sample) => sample.cost }]),
      ...perClass.map((pair) => pair[1])),
    names.length > CLASSES_SHOWN && html("p", { class: "note" }, `${names.length - CLASSES_SHOWN} more classes are in the metrics.`),
    html("h3", {}, "Latest decisions"),
    decisions.length ? html("ol", {}, ...decisions) : html("p", { class: "note" }, "None yet."));
}

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(5000) });
  return response.ok ? response.json() : null;
}

async function refresh() {
  const status = document.getElementById("status"), wanted = document.getElementById("filter").value;
  try {
    const all = (await get("api/queues")).queues;
    const troubled = (queue) => queue.silent || queue.alarm.length > 0 || queue.doubts.some((d) => d.cause === "goal");
    const shown = all.filter((queue) => queue.name.includes(wanted))
      .sort((a, b) => troubled(b) - troubled(a) || a.name.localeCompare(b.name)).slice(0, QUEUES_SHOWN);
    const details = await Promise.all(shown.map((queue) => get(`api/queues/${encodeURIComponent(queue.name)}`)));
    // Redrawing would take a selection away from someone who is copying a reason.
    if (getSelection().type !== "Range") {
      document.getElementById("queues").replaceChildren(...details.filter((each) => each?.name).map(card));
    }
    status.textContent = all.length ? `${shown.length} of ${all.length} queues` : "No queue has sent events yet.";
    status.className = "";
  } catch (error) {
    status.textContent = `The service does not answer (${error.message}). This is its last state.`;
    status.className = "bad";
  }
  setTimeout(refresh, 1000);
}

refresh();
