"""The result of a replay, as JSON and as text."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from queuetune.adapters.protocol.gradients import by_class
from queuetune.estimator import Decision, Event
from queuetune.estimator.control_loop import ControlLoop
from queuetune.estimator.core.cost import PriceList
from queuetune.estimator.core.doubt import ALARMS, CAVEATS, Doubt
from queuetune.estimator.core.events import IS_OFFER, Floats
from queuetune.estimator.core.routes import TRIAL
from queuetune.estimator.core.settings import HIGHEST_THRESHOLD, of_class
from queuetune.estimator.core.state import LOSS, THROTTLING, Records
from queuetune.estimator.ipa.windows.capacity_value import CapacityValue
from queuetune.estimator.tuning.methods.goals import MAX_OVERDUE_SHARE
from queuetune.service.terminal import against, duration, number, pairs, percent, table

from .reading import reading_of
from .routes import RouteWatch
from .tolls import hint_rows
from .totals import RunTotals
from .trace_run import TraceRun


@dataclass(frozen=True)
class Result:
    run: TraceRun
    controller: ControlLoop
    routes: RouteWatch
    totals: RunTotals
    decisions: list[Decision]
    thresholds: dict[str, int]
    start: Records | None  # the outcome of each of the trace's classes, had nothing been tuned
    advice: list[tuple[float, dict[str, int]]] = field(default_factory=list)  # in shadow mode
    system_cost: float | None = None  # had the system optimised, where the classes did
    outcome: Records | None = None  # of the simulated queue, by the trace's classes

    @property
    def _by_route(self) -> bool:
        """If so, the classes' limits and their model mean nothing."""
        return self.controller.has_limits_by_route or self.run.is_log_as_record

    @property
    def _doubts(self) -> list[Doubt]:
        return [] if self.run.is_log_as_record else self.controller.doubts

    def as_json(self) -> dict[str, Any]:
        window, prices = self.totals.window, self.totals.latest.prices
        names, trace = window.classes, self.run.trace
        admitted = window.count(Event.ARRIVAL)
        offered = window.tally["sizes"][:, IS_OFFER].sum(axis=1)
        columns = {
            "admitted": admitted.astype(int),
            "dropped": window.count(Event.DROP).astype(int),
            "abandoned": window.count(Event.ABANDON).astype(int),
            "throttled": window.count(Event.THROTTLE).astype(int),
            "loss": window.amounts[[LOSS, THROTTLING]].sum(axis=0) / np.maximum(offered, 1e-300),
            "overdue": window.tally["overdue"],
            "mean_wait": window.job_seconds / np.maximum(admitted, 1),
            "drop_cost": prices.drop / prices.weight,
            "cost": self.totals.cost + prices.work * (self._lost_work() - self.totals.lost_work),
        }
        cost, (gradient, error) = float(columns["cost"].sum()), self.totals.gradient.estimate()
        start_cost = None if self.start is None else float(self._start_costs().sum())
        saving = None if start_cost is None else start_cost - cost
        if self.advice:
            saving = self.controller.saving
        return {
            "cost": cost,
            "start_cost": start_cost,
            "duration": window.duration,
            "service_rate": None if trace.has_events else self.run.service_rate,
            "classes": {
                name: {key: column[i].item() for key, column in columns.items()}
                for i, name in enumerate(names)
            },
            "default_drop_cost": list(prices.defaulted),
            "mode": self.run.settings.mode,
            "price_of_anarchy": cost / self.system_cost
            if self.system_cost
            else self.controller.price_of_anarchy,
            "capacity_saving": self._capacity_saving(),
            "thresholds": self.thresholds,
            "advice": self.advice[-1][1] if self.advice else self.thresholds,
            "saving": saving,
            "alarm": self.controller.alarm if self._doubts else [],
            "doubts": list(map(asdict, self._doubts)),
            "servers": None if self.run.is_log_as_record else self.controller.findings.servers,
            "servers_origin": self.controller.findings.origin,
            "feedback": self.controller.feedback,
            "lost_work": self._share_of_work_lost(),
            "hints": [kind.as_json() for kind in self.controller.kinds],
            "routes": self.routes.as_json(),
            "decisions": [
                {
                    "time": trace.origin + decision.time,
                    "offered": decision.offered,
                    "thresholds": decision.thresholds,
                    "reason": decision.reason,
                    **({"feedback": decision.feedback} if decision.feedback else {}),
                    **({"toll": decision.toll} if decision.toll else {}),
                    **({"routes": decision.routes} if decision.routes else {}),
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
            "flow_events": self.controller.flow_events,
            "faults": self.controller.faults,
        }

    def _in_our_order(self, outcome: Records) -> Records:
        return outcome[list(map(self.run.trace.classes.index, self.totals.window.classes))]

    def _start_outcome(self) -> Records:
        assert self.start is not None
        return self._in_our_order(self.start)

    def _lost_work(self) -> Floats:
        """The true one where we know it, and else what the controller expected."""
        outcome = self.outcome
        return (
            self.totals.lost_work if outcome is None else self._in_our_order(outcome)["lost_work"]
        )

    def _share_of_work_lost(self) -> float | None:
        work = self.run.trace.mean_size * self.run.trace.jobs / self.run.service_rate
        return None if self.outcome is None else float(self._lost_work().sum() / (work or 1))

    def _start_costs(self) -> Floats:
        window, settings = self.totals.window, self.run.settings
        thresholds = np.array([settings.start(name) for name in window.classes], np.float64)
        prices = PriceList(settings, window.classes).at(window.default_drop_cost, thresholds)
        return prices.cost_of(self._start_outcome())

    def _capacity_saving(self) -> float | None:
        value = CapacityValue(self.run.settings)
        value.add(self.totals.window, self.totals.latest.prices)
        return value.saving()

    @property
    def path(self) -> list[tuple[float, dict[str, int]]]:
        return self.advice or [(each.time, each.thresholds) for each in self.decisions]

    @property
    def _tuned(self) -> bool:
        settings = self.run.settings
        return self.start is not None and not (settings.fixed or settings.shadow)

    def as_text(self) -> str:
        legend = "Gradient is the cost per second of a limit one higher."
        if self._tuned:
            legend += "\nLeft of each arrow: the starting limits, kept throughout."
        parts = [
            "\n".join([self.run.heading, *reading_of(self.run)]),
            table(self._rows(self.as_json())),
        ]
        if kinds := self.controller.kinds:
            parts.append(table(hint_rows(kinds)))
        has_news = self.routes.spells() or self.run.is_log_as_record
        summary = self.routes.summary() if has_news else []
        parts += [*self.routes.as_text(), "\n".join([*summary, *self.remarks()])]
        return "\n\n".join(parts if self._by_route else [*parts, legend])

    def _rows(self, result: dict[str, Any]) -> list[list[str]]:
        settings = self.run.settings
        rows = [["class", "limit", "mean latency", "rejected", "cost", "gradient"]]
        for i, (name, now) in enumerate(result["classes"].items()):
            limit = self.thresholds[name]
            cells = [str(limit) if limit < HIGHEST_THRESHOLD else "none"]
            cells += [duration(now["mean_wait"])]
            cells += [f"{now['loss']:.2%}", number(now["cost"])]
            if self._tuned:
                was = self._start_outcome()[i]
                before = [str(settings.start(name))]
                before += [duration(was["job_seconds"] / max(was["admitted"], 1))]
                before += [
                    percent(was["dropped"] + was["throttled"], was["offered"]),
                    number(self._start_costs()[i]),
                ]
                cells = [f"{old} -> {new}" for old, new in zip(before, cells, strict=True)]
            error = result["gradient"]["standard_error"][name]
            spread = "" if error is None else f" +- {error:.2g}"
            rows.append([name, *cells, f"{result['gradient']['cost'][name]:+.3g}{spread}"])
        if self._by_route:  # A mere guard has no meaningful gradient.
            rows = [row[:-1] for row in rows]
        return [rows[0], *sorted(rows[1:])]

    def _goal(self, classes: dict[str, dict[str, float]]) -> str:
        """Whether the goal was held; max_loss for the class that came nearest to it."""
        settings, window = self.run.settings, self.totals.window
        limits = {name: of_class(settings.max_loss, name, 0.0) for name in classes}
        if settings.max_wait:
            wait = window.job_seconds.sum() / max(window.count(Event.ARRIVAL).sum(), 1)
            met, limit = wait <= settings.max_wait, duration(settings.max_wait)
            found = f"the mean latency is {duration(wait)}"
        elif settings.max_p99:
            left = window.tally["sizes"][:, ~IS_OFFER].sum()
            met, limit = window.tally["overdue"].sum() <= MAX_OVERDUE_SHARE * left, "1%"
            share = percent(window.tally["overdue"].sum(), left)
            found = f"{share} took over {duration(settings.max_p99)}"
        elif covered := [name for name in classes if limits[name]]:
            name = max(covered, key=lambda name: classes[name]["loss"] / limits[name])
            met, limit = classes[name]["loss"] <= limits[name], f"{100 * limits[name]:g}%"
            found = f"{name} loses {classes[name]['loss']:.2%}"
        else:
            return ""
        return f"The goal is {'met' if met else 'MISSED'}: {found}, against a limit of {limit}."

    def _toll(self, lost_work: float | None) -> str:
        if self.controller.tolled:
            work = "" if lost_work is None else f" Of all work, {lost_work:.2%} was rejected."
            return f"The toll decides; the limits are for a queue that knows none.{work}"
        if why := self.controller.why_no_toll:
            cure = "" if self.run.trace.has_hints else " Name the hints with --hint-column."
            return f"At the end there was no toll, since {why}.{cure}"
        return "The advice includes a toll."

    def remarks(self) -> list[str]:
        result = self.as_json()
        cost, start_cost = result["cost"], result["start_cost"]
        remarks = [f"Cost {number(cost)}."]
        if goal := self._goal(result["classes"]):  # The cost is not what was asked for.
            remarks = [goal, *remarks]
        elif self._tuned and cost != start_cost:
            remarks = [
                f"Cost {number(cost)}: {against(cost, start_cost)} than the "
                f"{number(start_cost)} of keeping the starting limits."
            ]
        by_route = self._by_route
        if by_route:
            remarks.append(
                "The figures are as recorded. Each route gets a limit of its own when it needs "
                "one, and a class's limit only guards against bursts."
            )
        elif self.advice:
            remarks.append(f"Nothing was changed. The advice is {pairs(result['advice'])}.")
            if (saving := result["saving"]) is not None:
                remarks.append(
                    f"Following it would have cost about {number(cost - saving)}: "
                    f"{against(cost - saving, cost)}."
                )
        elif start_cost is None and self.decisions:
            remarks.append("A record cannot obey, so these are first steps; --shadow goes further.")
        if self.run.review and not self.run.trace.has_events and len(self.routes.figures) > 1:
            remarks.append(
                "All routes stand in one simulated line here, under their class's limit."
            )
        if self.run.settings.admission == "toll" and not self.run.is_log_as_record:
            remarks.append(self._toll(result["lost_work"]))
        if self.run.trace.has_events and not by_route:
            remarks.append(self.controller.findings.servers_in_words)
        for doubt in self._doubts:
            if doubt.cause not in CAVEATS or self.advice:
                remarks.append(f"ALARM: {doubt.text}" if doubt.cause in ALARMS else doubt.text)
        reasons = [each.reason for each in self.decisions if each.reason != TRIAL]
        if reasons and not self.run.is_log_as_record:
            count = len(reasons)
            remarks.append(f"{count:,} change{'s' * (count > 1)}; last: {reasons[-1]}.")
        for key, values in result["feedback"].items():
            remarks.append(f"Feedback {key}: {', '.join(f'{n}={v:g}' for n, v in values.items())}.")
        if result["price_of_anarchy"]:
            remarks.append(
                f"Price of anarchy: {result['price_of_anarchy']:.3f} times the cost "
                "under --optimiser system."
            )
        if result["capacity_saving"] and cost and not by_route:
            part = result["capacity_saving"] * result["duration"] / cost
            remarks.append(f"10% more capacity would save about {part:.0%} of the cost.")
        if defaulted := result["default_drop_cost"]:
            price = number(result["classes"][defaulted[0]]["drop_cost"])
            remarks.append(
                f"No --drop-cost for {', '.join(defaulted)}: "
                f"a rejection counts as {self.controller.default_drop_cost_in_words}, {price} s."
            )
        if faults := {kind: count for kind, count in result["faults"].items() if count}:
            listed = ", ".join(f"{count:,} {kind}" for kind, count in faults.items())
            remarks.append(f"Faults in the record, whose windows moved nothing: {listed}.")
        return remarks
