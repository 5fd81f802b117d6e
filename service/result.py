"""The result of a replay, as JSON and as text."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from queuetune.adapters.messages import by_class
from queuetune.estimator import Controller, Decision, Event
from queuetune.estimator.capacity_value import CapacityValue
from queuetune.estimator.cost import PriceList
from queuetune.estimator.events import Floats
from queuetune.estimator.state import Records
from queuetune.estimator.totals import Totals

from .terminal import against, duration, number, percent, table
from .workload import Workload


@dataclass(frozen=True)
class Result:
    workload: Workload
    controller: Controller
    totals: Totals
    decisions: list[Decision]
    thresholds: dict[str, int]
    start: Records | None  # the outcome of each of the trace's classes, had nothing been tuned
    system_cost: float | None = None  # had the system optimised, where the classes did

    def as_json(self) -> dict[str, Any]:
        window, prices = self.totals.window, self.totals.latest.prices
        names, trace = window.classes, self.workload.trace
        admitted = window.count(Event.ARRIVAL)
        columns = {
            "admitted": admitted.astype(int),
            "dropped": window.count(Event.DROP).astype(int),
            "abandoned": window.count(Event.ABANDON).astype(int),
            "throttled": window.count(Event.THROTTLE).astype(int),
            "mean_wait": window.job_seconds / np.maximum(admitted, 1),
            "drop_cost": prices.drop / prices.weight,
            "cost": self.totals.cost,
        }
        cost, (gradient, error) = float(columns["cost"].sum()), self.totals.gradient.estimate()
        return {
            "cost": cost,
            "start_cost": None if self.start is None else float(self._start_costs().sum()),
            "duration": window.duration,
            "service_rate": None if trace.has_events else self.workload.service_rate,
            "classes": {
                name: {key: column[i].item() for key, column in columns.items()}
                for i, name in enumerate(names)
            },
            "default_drop_cost": list(prices.defaulted),
            "mode": self.workload.settings.mode,
            "price_of_anarchy": cost / self.system_cost if self.system_cost else None,
            "capacity_saving": self._capacity_saving(),
            "thresholds": self.thresholds,
            "feedback": self.controller.estimator.feedback,
            "decisions": [
                {
                    "time": trace.origin + decision.time,
                    "offered": decision.offered,
                    "thresholds": decision.thresholds,
                    "reason": decision.reason,
                    **({"feedback": decision.feedback} if decision.feedback else {}),
                }
                for decision in self.decisions
            ],
            "gradient": {
                "workload": by_class(names, window.workload_gradient),
                "loss": by_class(names, window.loss_gradient),
                "abandon": by_class(names, window.abandon_gradient),
                "cost": by_class(names, gradient),
                "standard_error": by_class(names, error),
                **{k: by_class(names, v) for k, v in prices.feedback_gradient(window).items()},
            },
            "rates": {"arrival": by_class(names, window.arrival_rate), "capacity": window.capacity},
            "windows": self.totals.windows,
            "flow_events": self.controller.estimator.flow_events,
            "faults": self.controller.estimator.faults,
        }

    def _start_outcome(self) -> Records:
        assert self.start is not None
        order = map(self.workload.trace.classes.index, self.totals.window.classes)
        return self.start[list(order)]

    def _start_costs(self) -> Floats:
        window, settings = self.totals.window, self.workload.settings
        thresholds = np.array([settings.start(name) for name in window.classes], np.float64)
        prices = PriceList(settings, window.classes).at(window.service_time, thresholds)
        return prices.cost_of(self._start_outcome())

    def _capacity_saving(self) -> float | None:
        value = CapacityValue(self.workload.settings)
        value.add(self.totals.window, self.totals.latest.prices)
        return value.saving()

    def as_text(self) -> str:
        result = self.as_json()
        parts = [self._heading(), table(self._rows(result)), "\n".join(self._remarks(result))]
        return "\n\n".join(parts)

    def _heading(self) -> str:
        trace, load = self.workload.trace, self.workload.load
        servers = self.workload.settings.servers
        heading = f"{trace.name}: {trace.jobs:,} jobs in {duration(trace.duration)}"
        heading += f", {servers} server{'s' * (servers > 1)}"
        return heading if load is None else f"{heading} at load {load:.2f}"

    def _rows(self, result: dict[str, Any]) -> list[list[str]]:
        settings, start = self.workload.settings, self.start is not None
        rows = [["class", "threshold", "mean wait", "loss", "cost", "gradient"]]
        for i, (name, now) in enumerate(result["classes"].items()):
            refused = now["dropped"] + now["throttled"]
            offered = now["admitted"] + refused
            cells = [str(self.thresholds[name]), duration(now["mean_wait"])]
            cells += [percent(refused, offered), number(now["cost"])]
            if start and not settings.fixed:
                was = self._start_outcome()[i]
                before = [str(settings.start(name))]
                before += [duration(was["job_seconds"] / max(was["admitted"], 1))]
                before += [
                    percent(offered - was["admitted"], offered),
                    number(self._start_costs()[i]),
                ]
                cells = [f"{old} -> {new}" for old, new in zip(before, cells, strict=True)]
            error = result["gradient"]["standard_error"][name]
            spread = "" if error is None else f" +- {error:.2g}"
            rows.append([name, *cells, f"{result['gradient']['cost'][name]:+.3g}{spread}"])
        return [rows[0], *sorted(rows[1:])]

    def _remarks(self, result: dict[str, Any]) -> list[str]:
        cost, start_cost = result["cost"], result["start_cost"]
        remarks = [f"Cost {number(cost)}."]
        if start_cost is None:
            remarks = [f"Cost {number(cost)} as recorded. A record cannot obey: this is advice."]
        elif not self.workload.settings.fixed:
            remarks = [
                f"Cost {number(cost)}: {against(cost, start_cost)} than the "
                f"{number(start_cost)} of keeping the starting thresholds (left of the arrows)."
                if cost != start_cost
                else f"Cost {number(cost)}, the same as with the starting thresholds."
            ]
        if self.decisions:
            count = len(self.decisions)
            remarks.append(
                f"{count:,} change{'s' * (count > 1)}; last: {self.decisions[-1].reason}."
            )
        for key, values in result["feedback"].items():
            remarks.append(f"Feedback {key}: {', '.join(f'{n}={v:g}' for n, v in values.items())}.")
        if result["price_of_anarchy"]:
            remarks.append(
                f"Price of anarchy: {result['price_of_anarchy']:.3f} times the cost "
                "under --optimiser system."
            )
        if result["capacity_saving"] and cost:
            part = result["capacity_saving"] * result["duration"] / cost
            remarks.append(f"10% more capacity would save about {part:.0%} of the cost.")
        remarks.append("Wait includes service. Gradient is the cost a second of one more place.")
        if defaulted := result["default_drop_cost"]:
            price = number(result["classes"][defaulted[0]]["drop_cost"])
            remarks.append(
                f"No --drop-cost for {', '.join(defaulted)}: "
                f"a refusal counts as 100 mean service times, {price} s."
            )
        if faults := {kind: count for kind, count in result["faults"].items() if count}:
            listed = ", ".join(f"{count:,} {kind}" for kind, count in faults.items())
            remarks.append(f"Faults in the record, whose windows moved nothing: {listed}.")
        return remarks
