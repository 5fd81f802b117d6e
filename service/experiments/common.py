"""What the experiments share: exhaustive simulation, the controller's path, and the result."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from queuetune.estimator import Settings
from queuetune.estimator.control_loop import ControlLoop
from queuetune.estimator.core.cost import PriceList
from queuetune.estimator.core.events import Floats, Jobs
from queuetune.estimator.simulation.closed_loop import run_loop
from queuetune.estimator.simulation.queue import simulate

SYSTEM, USERS, NEGOTIATED = "#1f6fb2", "#c2452d", "#d98e04"


@dataclass(frozen=True)
class Outcome:
    data: dict[str, Any]
    text: str
    draw: Callable[[Figure], None]


def costs(settings: Settings, jobs: Jobs, **fixed: Any) -> Floats:
    """Each class's cost per second with these values kept throughout."""
    settings = Settings.model_validate(settings.model_dump() | fixed)
    thresholds = np.array([settings.start(name) for name in jobs.classes], np.float64)
    prices = PriceList(settings, jobs.classes).at(0.0, thresholds)
    return prices.cost_of(simulate(settings, [jobs])) / float(jobs.time[-1])


def by_class(jobs: Jobs, values: Iterable[float]) -> dict[str, int]:
    return dict(zip(jobs.classes, map(int, values), strict=True))


def path(settings: Settings, jobs: Jobs, **changes: Any) -> Floats:
    """A row for each window: the thresholds in force, then any gains and levels."""
    settings = Settings.model_validate(settings.model_dump() | changes)
    rows = []
    for report in run_loop(ControlLoop(settings), [jobs]):
        window = report.window
        if len(window.classes) == len(jobs.classes):
            order = list(map(window.classes.index, jobs.classes))
            values = window.in_force, *window.feedback.values()
            rows.append(np.concatenate([each[order] for each in values]))
    return np.array(rows)


def settled(rows: Floats) -> Floats:
    """Where a path ends: its mean over the last quarter."""
    mean: Floats = rows[-len(rows) // 4 :].mean(axis=0)
    return mean
