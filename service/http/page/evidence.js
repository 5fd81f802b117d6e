// What a team can act on: what the advice would change, what other prices would do, who is rejected, and the toll.

import { html, number, percent, table, time } from "./dom.js";

const HINTS_SHOWN = 20;

export function forecast(queue) {
  if (!queue.forecast) return [];
  const { real, advised, jobs, is_rough: isRough } = queue.forecast;
  const change = (name, key) => `${name} from ${time(real[key])} to ${time(advised[key])}`;
  const latency = real.median ? `${change("median latency", "median")}, and ${change("p99", "p99")}` : change("and mean latency", "mean_latency");
  return [
    html("p", { class: "lead" }, `${isRough ? "A rough guess: the" : "The"} advice would have taken rejections from ${
      percent(real.refused)} to ${percent(advised.refused)}, ${latency}.`),
    html("p", { class: "note" }, `Simulated on the ${number(jobs)} requests since the settings last changed.`),
  ];
}

export function saving(queue) {
  if (queue.saving === null) return "No saving is claimed.";
  if (Math.abs(queue.saving_ratio) < 0.005) return "Nothing saved so far.";
  const part = percent(Math.abs(queue.saving_ratio)), amount = number(Math.abs(queue.saving));
  const isAdvice = queue.shadow || queue.admit_all;
  if (queue.saving < 0) return `${isAdvice ? "Would cost" : "Cost"} ${part} more than the starting limits (${amount}).`;
  const unless = queue.knows_retries ? "" : ", if rejected jobs do not return";
  return `${isAdvice ? "Would save" : "Saved"} ${part} of the cost of the starting limits (${amount})${unless}.`;
}

export function prices(queue) {
  const hasTail = Boolean(queue.prices[0]?.median);
  const rows = queue.prices.map((row) => [
    [...new Set(Object.values(row.drop_cost).map(time))].slice(0, 3).join(" / ") + (row.factor === 1 ? " (yours)" : ""),
    percent(row.refused), ...(hasTail ? [row.median, row.p99] : [row.mean_latency]).map(time),
  ]);
  const basis = `${queue.saving === null ? "A rough simulation" : "A simulation"} of the last few thousand requests, each price under its best fixed limit. It is not the present.`;
  return [
    html("h3", {}, "Price of a rejection"),
    html("p", {}, [queue.default_price && `No --drop-cost is given, so it is ${queue.default_price}.`, queue.price_rule].filter(Boolean).join(" ")),
    rows.length && table(["Price", "Rejected", ...(hasTail ? ["Median", "p99"] : ["Mean latency"])], rows),
    rows.length ? html("p", { class: "note" }, basis)
      : queue.servers_certainty === "at_least" && !queue.limits_by_route
        && html("p", { class: "note" }, "Other prices are compared here once a line has formed."),
  ];
}

export function tenants(queue) {
  if (!queue.rejected_tenants.length) return [];
  const rows = queue.rejected_tenants.map((each) => [each.tenant ?? "(shown only with the token)", number(each.rejected)]);
  return [html("h3", {}, "Most rejected tenants"), table(["Tenant", "Rejected in the last few minutes"], rows)];
}

export function toll(queue) {
  if (!queue.toll) return [];
  const work = (kind) => kind.offered * kind.seconds, several = queue.classes.length > 1;
  const heaviest = [...queue.hints].sort((a, b) => work(b) - work(a)).slice(0, HINTS_SHOWN), more = queue.hints.length - HINTS_SHOWN;
  const rows = queue.hints.filter((kind) => heaviest.includes(kind)).map((kind) => [
    several ? `${kind.class}: ${kind.hint}` : kind.hint, time(kind.seconds), number(kind.offered), percent(kind.refused_lately),
  ]);
  return [
    html("h3", {}, "Toll"), html("p", {}, queue.toll),
    rows.length && table(["Hint", "Learnt time", "Jobs", "Rejected lately"], rows),
    more > 0 && html("p", { class: "note" }, `${more} more, with less work, are in the metrics.`),
  ];
}
