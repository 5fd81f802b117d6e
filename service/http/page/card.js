// One queue: its figures, the verdict, any trouble, the controls, and only then cost and gradients.

import { Chart } from "./charts.js";
import { clock, html, number, own, percent, show, time } from "./dom.js";

const CLASSES_SHOWN = 8, DECISIONS_SHOWN = 6, HINTS_SHOWN = 20;
const ORIGINS = {
  stated: "as the queue states", configured: "as configured", ids: "learnt from job ids", events: "learnt from events",
};

function figures(queue) {
  const tile = (name, value, note) => html("div", {}, html("dt", {}, name), html("dd", {}, value), html("dd", { class: "note" }, note));
  const { 50: median, 99: p99 } = queue.overall_latency, replicas = `in ${queue.replicas} replicas`;
  return [
    tile("Requests per second", number(queue.rate), "admitted or not"),
    tile("Refused", percent(queue.refused), "of the latest requests"),
    median ? tile("Latency", `${time(median)} / ${time(p99)}`, "median / p99, of the last few thousand")
      : tile("Latency", time(queue.mean_latency), "mean; median and p99 need job ids"),
    queue.tolled ? tile("In flight", number(queue.in_flight), "the toll decides")
      : tile("In flight", `${number(queue.in_flight)} of ${number(queue.limit)}`, queue.replicas > 1 ? `the limits ${replicas}` : "the limit"),
    tile("Servers", number(queue.servers), ORIGINS[queue.servers_origin]),
  ];
}

function saving(queue) {
  if (queue.saving === null) return "No saving is claimed.";
  if (Math.abs(queue.saving_ratio) < 0.005) return "Nothing saved so far.";
  const part = percent(Math.abs(queue.saving_ratio)), amount = number(Math.abs(queue.saving));
  if (queue.saving < 0) return `${queue.shadow ? "Would cost" : "Cost"} ${part} more than the starting limits (${amount}).`;
  const unless = queue.knows_retries ? "" : ", if refused jobs do not return";
  return `${queue.shadow ? "Would save" : "Saved"} ${part} of the cost of the starting limits (${amount})${unless}.`;
}

function toll(queue) {
  if (!queue.toll) return [];
  const work = (kind) => kind.offered * kind.seconds, several = queue.classes.length > 1;
  const heaviest = [...queue.hints].sort((a, b) => work(b) - work(a)).slice(0, HINTS_SHOWN), more = queue.hints.length - HINTS_SHOWN;
  const row = (tag, cells) => html("tr", {}, ...cells.map((cell) => html(tag, {}, cell)));
  const rows = queue.hints.filter((kind) => heaviest.includes(kind)).map((kind) => row("td", [
    several ? `${kind.class}: ${kind.hint}` : kind.hint, time(kind.seconds), number(kind.offered), percent(kind.refused_lately),
  ]));
  return [
    html("h3", {}, "Toll"), html("p", {}, queue.toll),
    rows.length && html("table", {}, row("th", ["Hint", "Learnt time", "Jobs", "Refused lately"]), ...rows),
    more > 0 && html("p", { class: "note" }, `${more} more, with less work, are in the metrics.`),
  ];
}

function trafficCharts(queue, classes) {
  const percentiles = [
    { label: "median", colour: "green", read: (s) => s.latency[50] },
    { label: "p99", colour: "red", read: (s) => s.latency[99] },
  ];
  return [
    new Chart("Requests per second", number, [
      { label: "offered", colour: "blue", filled: true, read: (s) => s.rate },
      { label: "refused", colour: "red", read: (s) => s.rate * s.refused },
    ]),
    new Chart("Latency", time, [
      { label: "mean", colour: "blue", read: (s) => s.mean_latency }, ...(queue.overall_latency[50] ? percentiles : []),
    ]),
    ...classes.map((name, n) => new Chart(`${name}: in flight${queue.replicas > 1 ? " in one replica" : ""}`, number, [
      { label: "peak", colour: "blue", filled: true, read: (s) => s.peak[n] },
      { label: queue.tolled ? "limit without the toll" : "limit", colour: "red", read: (s) => s.in_force[n] },
      { label: "advice", colour: "green", dashed: true, read: (s) => s.advice[n] },
    ])),
  ];
}

function costCharts(classes) {
  return [
    new Chart("Cost per second", number, [{ label: "cost", colour: "blue", read: (s) => s.cost }]),
    ...classes.map((name, n) => new Chart(`${name}: cost gradient, for one more place`, number, [
      { label: "gradient", colour: "blue", read: (s) => s.gradient[n] },
      { label: "± error", colour: "faint", dashed: true, read: (s) => s.error?.[n] },
    ])),
  ];
}

export class Card {
  // `send` takes a change of the queue's controls, and gives its new details.
  constructor(name, send) {
    const part = (tag, name) => (this[name] = html(tag, { class: name }));
    this.send = send;
    this.charts = [];
    this.node = html("section", {},
      html("div", { class: "title" }, html("h2", {}, name), part("span", "badges")),
      part("dl", "figures"), part("div", "words"), part("div", "traffic"), part("div", "hints"), this.controls(),
      html("h3", {}, "Cost"), part("div", "saving"), part("div", "costs"),
      html("h3", {}, "Latest decisions"), part("ol", "decisions"));
  }

  controls() {
    const button = (label, change) => {
      const node = html("button", { type: "button" }, label);
      node.addEventListener("click", () => this.change(change));
      return node;
    };
    this.chosen = html("select", { "aria-label": "Class" });
    const limit = html("input", { type: "number", min: 0, placeholder: "Limit", "aria-label": "Limit to pin" });
    const pin = (value) => ({ pin: { [this.chosen.value]: value } });
    this.pause = button("Pause", () => ({ paused: !this.queue.paused }));
    this.shadow = button("Shadow", () => ({ shadow: !this.queue.shadow }));
    this.answer = html("span", { class: "bad", role: "alert" });
    return html("div", { class: "controls" }, this.pause, this.shadow, this.chosen, limit,
      button("Pin", () => pin(limit.value === "" ? own(this.queue.in_force, this.chosen.value) : limit.valueAsNumber)),
      button("Unpin", () => pin(null)), this.answer);
  }

  async change(change) {
    try {
      this.update(await this.send(change()));
      this.answer.textContent = "";
    } catch (error) {
      this.answer.textContent = error.message;
    }
  }

  update(queue) {
    this.queue = queue;
    this.node.className = queue.level;
    const badge = (text) => html("span", { class: "badge" }, text), more = queue.classes.length - CLASSES_SHOWN;
    show(this.badges, badge(queue.paused ? "paused" : queue.shadow ? "shadow" : "active"),
      ...Object.entries(queue.pin).map(([name, value]) => badge(`${name} pinned at ${value}`)));
    show(this.figures, ...figures(queue));
    const problem = (prefix, text) => html("p", { class: "problem" }, html("strong", {}, prefix), text);
    const remarks = queue.doubts.filter((doubt) => queue.remarks.includes(doubt.cause));
    show(this.words, html("p", { class: "verdict" }, queue.verdict),
      ...queue.doubts.filter((doubt) => !remarks.includes(doubt))
        .map((doubt) => problem(doubt.cause === "goal" ? "Goal: " : "Alarm: ", doubt.text)),
      ...queue.faults.map((fault) => problem("Stream fault: ", fault.text)));
    show(this.saving, html("p", {}, [saving(queue), ...remarks.map((doubt) => doubt.text)].join(" ")),
      more > 0 && html("p", { class: "note" }, `${more} more classes are in the metrics.`));
    show(this.hints, ...toll(queue));
    this.pause.textContent = queue.paused ? "Resume" : "Pause";
    this.shadow.textContent = queue.shadow ? "Leave shadow" : "Shadow";
    show(this.chosen, ...queue.classes.map((name) => html("option", { value: name }, name)));
    const decisions = queue.decisions.slice(-DECISIONS_SHOWN).reverse()
      .map((each) => html("li", {}, html("time", {}, clock(each.at)), each.reason));
    show(this.decisions, ...decisions, !decisions.length && html("li", { class: "note" }, "None yet."));
    this.draw(queue);
  }

  draw(queue) {
    const classes = queue.classes.slice(0, CLASSES_SHOWN);
    const layout = JSON.stringify([classes, queue.tolled, queue.replicas > 1, 50 in queue.overall_latency]);
    if (layout !== this.layout) {
      this.destroy();
      const traffic = trafficCharts(queue, classes), costs = costCharts(classes);
      this.traffic.replaceChildren(...traffic.map((chart) => chart.node));
      this.costs.replaceChildren(...costs.map((chart) => chart.node));
      [this.layout, this.charts] = [layout, [...traffic, ...costs]];
    }
    for (const chart of this.charts) chart.update(queue.history);
  }

  destroy() {
    for (const chart of this.charts) chart.destroy();
  }
}
