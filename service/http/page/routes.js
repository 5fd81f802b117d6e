// A queue's routes, the worst first.

import { html, number, percent, show, time } from "./dom.js";

const ROUTES_SHOWN = 8; // until all are asked for
const COLUMNS = ["Route", "What is going on", "Requests/s", "Rejected", "Failed", "Latency", "Usual", "In flight", "Limit"];

function limit(route, queue) {
  const limits = Object.entries(queue.shadow || queue.admit_all ? route.advice : route.limits);
  if (!limits.length) return "–";
  const each = limits.map(([name, jobs]) => (queue.classes.length > 1 ? `${name}: ${jobs}` : jobs)).join(", ");
  return each + (queue.replicas > 1 ? " per replica" : "") + (queue.shadow || queue.admit_all ? " (advice)" : "");
}

function row(route, queue) {
  const cells = [
    route.route, route.text, number(route.rate), percent(route.refused), percent(route.failed),
    time(route.latency), time(route.usual_latency), number(route.in_flight), limit(route, queue),
  ];
  return html("tr", { class: route.level }, ...cells.map((cell, n) => html("td", { "data-label": COLUMNS[n] }, cell)));
}

export class Routes {
  constructor() {
    this.body = html("tbody", {});
    this.more = html("button", { type: "button" });
    this.more.addEventListener("click", () => {
      this.showsAll = !this.showsAll;
      this.update(this.queue);
    });
    const head = html("thead", {}, html("tr", {}, ...COLUMNS.map((name) => html("th", {}, name))));
    this.node = html("div", { class: "routes" }, html("div", { class: "table stacked" }, html("table", {}, head, this.body)), this.more);
  }

  update(queue) {
    const { routes } = (this.queue = queue);
    this.node.hidden = !queue.is_current || routes.every((each) => each.route === "(no route)");
    this.more.hidden = routes.length <= ROUTES_SHOWN;
    show(this.more, this.showsAll ? "Show fewer routes" : `Show all ${routes.length} routes`);
    show(this.body, ...routes.slice(0, this.showsAll ? Infinity : ROUTES_SHOWN).map((each) => row(each, queue)));
  }
}
