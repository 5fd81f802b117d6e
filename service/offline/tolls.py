"""What a toll does with a trace, and whom it rejects."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from queuetune.estimator import Settings
from queuetune.estimator.control_loop import ControlLoop
from queuetune.estimator.core.events import Jobs
from queuetune.estimator.simulation.closed_loop import ClosedLoop
from queuetune.estimator.simulation.sweep import Point, Sweep
from queuetune.estimator.toll.job_mix import KindFigures
from queuetune.service.terminal import against, duration, number, percent

ROWS_SHOWN = 12


@dataclass(frozen=True)
class TollTrial:
    """The toll has learnt as it went, starting from the `best` fixed thresholds."""

    point: Point
    best: Point
    work: float  # seconds, in all offered jobs
    kinds: list[KindFigures]
    why_not: str  # if there never was one

    def lost_work(self, point: Point) -> float:
        return float(point.outcome["lost_work"].sum() / (self.work or 1))

    def as_json(self) -> dict[str, Any]:
        return {
            "cost": self.point.cost,
            "saving": self.best.cost - self.point.cost,
            "mean_wait": self.point.mean_wait(),
            "p99_wait": self.point.p99_waits[-1],
            "loss": self.point.loss(),
            "lost_work": self.lost_work(self.point),
            "best_lost_work": self.lost_work(self.best),
            "hints": [kind.as_json() for kind in self.kinds],
        }

    def verdict(self, has_goal: bool) -> str:
        ours, best = self.point, self.best
        if not best.refusing and not ours.refusing:
            return "A toll would reject nothing either."
        if self.why_not:
            return f"A toll would not start, since {self.why_not}."
        cost = f"cost {number(ours.cost)}, {against(ours.cost, best.cost)}, and have"
        return (
            f"With --admission toll it would {'have' if has_goal else cost} a mean latency of "
            f"{duration(ours.mean_wait())} and a p99 of {duration(ours.p99_waits[-1])}. It would "
            f"reject {ours.loss():.2%} of the jobs and {self.lost_work(ours):.2%} of the work, "
            f"against {best.loss():.2%} and {self.lost_work(best):.2%}."
        )


def with_toll(settings: Settings) -> Settings | None:
    """None if they rule it out."""
    try:
        tuned = {"admission": "toll", "fixed": False, "shadow": False}
        return Settings.model_validate(settings.model_dump() | tuned)
    except ValueError:
        return None


def try_toll(settings: Settings, sweep: Sweep, best: Point, jobs: Iterable[Jobs]) -> TollTrial:
    start = dict(zip(sweep.classes, best.thresholds, strict=True))
    controller = ControlLoop(settings.model_copy(update={"threshold": start}), simulates=False)
    loop = ClosedLoop(controller, sweep.service_rate, bins=True)
    tolled = sum(report.window.tolled for report in loop.run(jobs))
    point = sweep.point_of(best.thresholds, loop.queue)
    why_not = "" if tolled else controller.why_no_toll or "the trace is too short"
    return TollTrial(point, best, sweep.work, controller.kinds, why_not)


def hint_rows(kinds: Sequence[KindFigures], most: int | None = ROWS_SHOWN) -> list[list[str]]:
    """A table of the `most` kinds that bring the most work."""
    work = np.array([kind.offered * (kind.seconds or 0) for kind in kinds])
    several = len({kind.class_ for kind in kinds}) > 1
    rows = [["hint", "learnt time", "jobs", "rejected"]]
    for kind in (kinds[n] for n in sorted((-work).argsort(kind="stable")[:most])):
        name = f"{kind.class_}: {kind.hint}" if several else kind.hint
        time = duration(kind.seconds) if kind.seconds else "-"
        rows.append([name, time, f"{kind.offered:,}", percent(kind.refused, kind.offered)])
    if rest := [kinds[n] for n in (-work).argsort(kind="stable")[len(rows) - 1 :]]:
        offered, refused = sum(each.offered for each in rest), sum(each.refused for each in rest)
        rows.append([f"{len(rest)} others", "", f"{offered:,}", percent(refused, offered)])
    return rows
