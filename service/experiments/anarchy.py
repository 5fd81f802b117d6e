"""Selfish play against the system's optimum, without a total (Yao and Cassandras 2009, V).

The paper gives no parameters. These are ours.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from queuetune.estimator import Settings
from queuetune.estimator.core.events import Floats, Jobs
from queuetune.service.terminal import table

from .common import SYSTEM, USERS, Outcome, by_class, costs, path, settled
from .traffic import merge, modulated_arrivals

SECONDS, HOLDING_TIME, RATES = 80_000.0, 100.0, (0.3, 0.8)
# The usual cost, and the paper's (14), where a job-second costs as much as its class's threshold.
DROP_COSTS = {"linear": 40.0, "threshold_weighted": 400.0}
STARTS = (2, 25), (25, 3), (28, 28)
GRID = [*range(1, 13), *range(14, 31, 4)]


def _traffic(seed: int) -> Jobs:
    rng, arrivals = np.random.default_rng(seed), {}
    for name in ("first", "second"):
        spells = rng.exponential(HOLDING_TIME, int(1.5 * SECONDS / HOLDING_TIME))
        arrivals[name] = modulated_arrivals(rng, rng.uniform(*RATES, len(spells)), spells)
    jobs = merge(arrivals, SECONDS)
    return replace(jobs, size=rng.exponential(1.0, len(jobs)))


def run(seed: int) -> Outcome:
    jobs = _traffic(seed)
    (data, texts, draws) = zip(*(_play(jobs, each) for each in DROP_COSTS), strict=True)
    heading = (
        f"Two classes, each offered {RATES[0]} to {RATES[1]} jobs per second, redrawn about every "
        f"{HOLDING_TIME:g} s.\nService is exponential, with a mean of 1 s."
    )

    def draw(figure: Figure) -> None:
        for each, axes in zip(draws, figure.subplots(1, 2), strict=True):
            each(axes)

    return Outcome(data[0] | {"threshold_weighted": data[1]}, "\n\n".join([heading, *texts]), draw)


def _play(jobs: Jobs, objective: str) -> tuple[dict[str, Any], str, Callable[[Axes], None]]:
    drop_cost = DROP_COSTS[objective]
    settings = Settings.model_validate({"drop_cost": drop_cost, "objective": objective})

    def priced(thresholds: list[int]) -> dict[str, Any]:
        each = costs(settings, jobs, threshold=by_class(jobs, thresholds))
        return {"thresholds": thresholds, "cost": float(each.sum()), "class_costs": each.tolist()}

    def paths(optimiser: str) -> list[Floats]:
        changes = {"optimiser": optimiser, "window": 200}
        return [path(settings, jobs, threshold=by_class(jobs, at), **changes) for at in STARTS]

    surface = np.array([[priced([a, b])["cost"] for a in GRID] for b in GRID])
    second, first = np.unravel_index(surface.argmin(), surface.shape)
    runs = {"system": paths("system"), "selfish": paths("users")}
    data: dict[str, Any] = {"exhaustive": priced([GRID[first], GRID[second]])}
    for name, each in runs.items():
        data[name] = priced(np.mean(list(map(settled, each)), axis=0).round().astype(int).tolist())
    rows = [[name, str(at["thresholds"]), f"{at['cost']:.2f}"] for name, at in data.items()]
    data["price_of_anarchy"] = data["selfish"]["cost"] / data["exhaustive"]["cost"]
    data["parameters"] = {
        "arrival_rates": RATES,
        "holding_time": HOLDING_TIME,
        "service_time": 1.0,
        "drop_cost": drop_cost,
    }
    text = (
        f"Objective {objective}; a drop costs {drop_cost:g}.\n\n"
        f"{table([['', 'thresholds', 'cost per second'], *rows])}\n\n"
        f"Price of anarchy: {data['price_of_anarchy']:.2f}"
    )

    def draw(axes: Axes) -> None:
        shades = axes.contourf(GRID, GRID, surface, 20, cmap="Greys")
        axes.figure.colorbar(shades, label="cost per second")
        for (name, each), colour in zip(runs.items(), (SYSTEM, USERS), strict=True):
            for number, rows in enumerate(each):
                moves = rows[np.diff(rows, axis=0, prepend=0).any(axis=1)]
                axes.plot(*moves.T, color=colour, linewidth=1, label=None if number else name)
            axes.plot(*data[name]["thresholds"], "o", color=colour, markeredgecolor="w", zorder=3)
        axes.plot(*np.transpose(STARTS), "ws", markeredgecolor="k", label="start")
        axes.plot(*data["exhaustive"]["thresholds"], "k*", markersize=16, label="optimum")
        axes.set(xlabel="threshold of the first class", ylabel="threshold of the second class")
        axes.set(xlim=(GRID[0], GRID[-1]), ylim=(GRID[0], GRID[-1]), title=objective)
        axes.legend()

    return data, text, draw
