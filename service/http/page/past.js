// Every decision and every action of an operator in the chosen span, a page at a time.

import { html, moment, percent, show, table, time } from "./dom.js";

const ACTIONS_SHOWN = 10;

export class Past {
  // `refresh` asks the service again, with our `query`.
  constructor(refresh) {
    const on = (node, event, change) => {
      node.addEventListener(event, () => {
        change();
        refresh();
      });
      return node;
    };
    this.pages = []; // for each page back, the id that its actions are before
    this.byHand = on(html("input", { type: "checkbox" }), "change", () => (this.pages = []));
    this.older = on(html("button", { type: "button" }, "Older"), "click", () => this.pages.at(-1) === this.oldest || this.pages.push(this.oldest));
    this.newer = on(html("button", { type: "button" }, "Newer"), "click", () => this.pages.pop());
    this.list = html("div", { class: "actions" });
    this.node = html("div", {}, html("h3", {}, "Decisions and actions"), this.list,
      html("div", { class: "controls" }, this.newer, this.older, html("label", {}, this.byHand, " Only an operator's")));
  }

  get query() {
    return { most: ACTIONS_SHOWN, ...(this.pages.length && { before: this.pages.at(-1) }), ...(this.byHand.checked && { by: "operator" }) };
  }

  update(queue) {
    this.oldest = queue.actions.at(-1)?.id;
    [this.older.disabled, this.newer.disabled] = [!queue.has_older_actions, !this.pages.length];
    const rows = queue.actions.map((each) => [
      moment(each.at), each.by === "operator" ? html("strong", {}, `Operator: ${each.text}`) : each.text,
      percent(each.refused), each.median ? `${time(each.median)} / ${time(each.p99)}` : time(each.mean_latency),
    ]);
    const latency = queue.actions.some((each) => each.median) ? "Median / p99" : "Mean latency";
    show(this.list, rows.length ? table(["Time", "What", "Rejected", latency], rows) : html("p", { class: "note" }, "None in this span."));
  }
}
