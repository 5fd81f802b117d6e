// One queue: the controls, the verdict, its figures and routes, and only then cost and gradients.

import { Chart } from "./charts.js";
import { Controls, inEach } from "./controls.js";
import { NO_LIMIT, hasLimit, hasP99, html, inFlight, number, own, percent, servers, show, span, time } from "./dom.js";
import { forecast, prices, saving, tenants, toll } from "./evidence.js";
import { Past } from "./past.js";
import { Routes } from "./routes.js";

const CLASSES_SHOWN = 8;
const ORIGINS = {
  stated: "as the queue states", configured: "as configured", ids: "learnt from job ids", events: "learnt from events",
};
const GUESSES = { rough: "a rough guess", at_least: "a guess: they were never all busy" };

function figures(queue) {
  const tile = (name, value, note) => html("div", {}, html("dt", {}, name), html("dd", {}, value), html("dd", { class: "note" }, note));
  const { 50: median, 99: p99 } = queue.overall_latency;
  const limits = (queue.replicas > 1 ? `a limit of ${number(queue.limit / queue.replicas)}${inEach(queue)}` : "the limit")
    + (queue.limits_by_route ? " on all routes together" : "");
  const withoutIds = queue.mean_latency ? "mean; median and p99 need job ids" : queue.finished ? "too few have finished" : "none has finished";
  return [
    tile("Requests per second", number(queue.rate), "admitted or not"),
    tile("Rejected", percent(queue.refused), "of those offered"),
    tile("Failed", percent(queue.failed), "of those finished"),
    tile("Timed out", percent(queue.timed_out), "of those finished"),
    median ? tile("Latency", `${time(median)} / ${time(p99)}`, hasP99(queue) ? "median / p99" : `median / slowest of ${queue.finished}`)
      : tile("Latency", time(queue.mean_latency), withoutIds),
    tile("In flight now", inFlight(queue), hasLimit(queue) ? limits : queue.tolled ? "the toll decides" : queue.limit ? "no limit" : "none is admitted yet"),
    !queue.limits_by_route && tile("Servers", servers(queue), GUESSES[queue.servers_certainty] ?? ORIGINS[queue.servers_origin]),
  ];
}

function badges(queue) {
  const modes = [queue.admit_all && "admit all", queue.paused && "paused", queue.shadow && "shadow"].filter(Boolean);
  const pins = Object.entries(queue.pin).map(([name, limit]) => {
    const held = own(queue.in_force, name) ?? limit;
    return `${name} pinned at ${limit}${inEach(queue)}${held === limit ? "" : `, but ${held < NO_LIMIT ? held : "no limit"} is in force`}`;
  });
  return [...(modes.length ? modes : ["active"]), ...pins].map((text) => html("span", { class: "badge" }, text));
}

const unlessEndless = (limit) => (limit < NO_LIMIT ? limit : null);

const hasIds = (queue) => Object.keys(queue.latency).length > 0;

function trafficCharts(queue, classes) {
  const percentiles = [
    { label: "median", colour: "green", read: (s) => s.latency[50] },
    { label: "p99", colour: "red", read: (s) => s.latency[99] },
  ];
  return [
    new Chart("Requests per second", number, [
      { label: "offered", colour: "blue", filled: true, read: (s) => s.rate },
      { label: "rejected", colour: "red", read: (s) => s.rate * s.refused },
      { label: "failed", colour: "amber", read: (s) => (s.failed === null ? null : s.failed * s.finished / s.seconds) },
    ]),
    new Chart("Latency", time, [
      { label: "mean", colour: "blue", read: (s) => s.mean_latency }, ...(hasIds(queue) ? percentiles : []),
    ]),
    ...classes.map((name, n) => new Chart(`${name}: in flight${queue.replicas > 1 ? " in one replica" : ""}`, number, [
      { label: "peak", colour: "blue", filled: true, read: (s) => s.peak[n] },
      { label: queue.tolled ? "limit without the toll" : "limit", colour: "red", read: (s) => unlessEndless(s.in_force[n]) },
      { label: "advice", colour: "green", dashed: true, read: (s) => unlessEndless(s.advice[n]) },
    ])),
  ];
}

function costCharts(classes) {
  return [
    new Chart("Cost per second", number, [{ label: "cost", colour: "blue", read: (s) => s.cost }]),
    ...classes.map((name, n) => new Chart(`${name}: cost gradient, for a limit one higher`, number, [
      { label: "gradient", colour: "blue", read: (s) => s.gradient[n] },
      { label: "± error", colour: "faint", dashed: true, read: (s) => s.error?.[n] },
    ])),
  ];
}

export class Card {
  // `send` takes a change of the queue's controls, and gives its new details. `refresh` polls at once.
  constructor(name, send, refresh) {
    const part = (tag, name) => (this[name] = html(tag, { class: name }));
    this.charts = [];
    this.past = new Past(refresh);
    this.routes = new Routes();
    this.controls = new Controls(async (change) => {
      const queue = await send(change);
      this.update(queue, true);
      refresh();
      return queue;
    });
    // Nothing above the buttons changes its size, so that they stay under the pointer.
    this.node = html("section", {},
      html("div", { class: "title" }, html("h2", {}, name), this.controls.buttons), this.controls.answer, part("div", "words"),
      html("div", { class: "title" }, part("span", "badges"), part("span", "span")),
      part("dl", "figures"), this.routes.node, part("div", "forecast"),
      part("div", "traffic"), part("div", "tenants"), part("div", "hints"), this.past.node, part("div", "prices"),
      html("h3", {}, "Cost"), part("div", "saving"), part("div", "costs"), this.controls.off);
  }

  update(queue, hasControls) {
    this.node.className = queue.level;
    show(this.badges, ...badges(queue));
    show(this.span, queue.is_current && `The figures are of the last ${span(queue.span)}.`);
    show(this.figures, ...(queue.is_current ? figures(queue) : []));
    const problem = (prefix, text) => html("p", { class: "problem" }, html("strong", {}, prefix), text);
    const remarks = queue.doubts.filter((doubt) => queue.remarks.includes(doubt.cause));
    const more = queue.classes.length - CLASSES_SHOWN;
    show(this.words, html("p", { class: "verdict" }, queue.verdict),
      ...queue.doubts.filter((doubt) => !remarks.includes(doubt))
        .map((doubt) => problem(doubt.cause === "goal" ? "Goal: " : "Alarm: ", doubt.text)),
      ...queue.faults.map((fault) => problem("Stream fault: ", fault.text)));
    show(this.forecast, ...forecast(queue));
    show(this.tenants, ...tenants(queue));
    show(this.hints, ...toll(queue));
    show(this.prices, ...prices(queue));
    show(this.saving, html("p", {}, [saving(queue), ...remarks.map((doubt) => doubt.text)].join(" ")),
      more > 0 && html("p", { class: "note" }, `${more} more classes are in the metrics.`));
    this.controls.update(queue, hasControls);
    this.routes.update(queue);
    this.past.update(queue);
    this.draw(queue);
  }

  draw(queue) {
    const classes = queue.classes.slice(0, CLASSES_SHOWN);
    const isDark = matchMedia("(prefers-color-scheme: dark)").matches;
    const layout = JSON.stringify([classes, isDark, queue.tolled, queue.replicas > 1, hasIds(queue), queue.limits_by_route]);
    if (layout !== this.layout) {
      this.destroy();
      const traffic = trafficCharts(queue, classes), costs = costCharts(queue.limits_by_route ? [] : classes);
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
