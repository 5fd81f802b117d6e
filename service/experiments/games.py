"""Two classes share 60 places (Yao and Cassandras 2011, section 4)."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from queuetune.estimator import Settings
from queuetune.estimator.core.events import Floats, Jobs
from queuetune.service.terminal import table

from .common import NEGOTIATED, SYSTEM, USERS, Outcome, by_class, costs, path, settled
from .traffic import merge, modulated_arrivals

TOTAL, SMALL_TOTAL, STARTS = 60, 10, (5, 38, 50)
SECONDS = 150_000.0
HOLDING_TIME = 100.0  # of an arrival rate; the paper leaves it open
# The mean service time is redrawn after 500 s on average. The paper gives only its mean, 0.9 s.
CAPACITY_HOLDING_TIME, SERVICE_TIMES = 500.0, (0.6, 1.2)
POWER = 0.75, 0.25  # the negotiation weights of the unequal game

SYMMETRIC = {"hold_cost": 0.8, "drop_cost": 2500}
ASYMMETRIC = {"hold_cost": "first=0.8,second=0.6", "drop_cost": "first=2500,second=2750"}


def _traffic(seed: int) -> Jobs:
    rng, arrivals = np.random.default_rng(seed), {}
    for name, longest_gap in (("first", 1.2), ("second", 1.0)):
        spells = rng.exponential(HOLDING_TIME, int(1.5 * SECONDS / HOLDING_TIME))
        rates = 1 / rng.uniform(0.6, longest_gap, len(spells))
        arrivals[name] = modulated_arrivals(rng, rates, spells)
    jobs = merge(arrivals, SECONDS)
    changes = rng.exponential(CAPACITY_HOLDING_TIME, int(1.5 * SECONDS / CAPACITY_HOLDING_TIME))
    means = rng.uniform(*SERVICE_TIMES, len(changes) + 1)
    # A job gets the capacity at its arrival, so that it is the same job under every threshold.
    return replace(jobs, size=rng.exponential(means[np.searchsorted(changes.cumsum(), jobs.time)]))


def _valley(surface: Floats) -> int:
    """The vertex of a parabola through the valley, whose own lowest point is only noise."""
    near = np.arange(-12, 13) + 12 + int(surface[12:-12].argmin())
    curve, slope, _ = np.polyfit(near + 1, surface[near], 2)
    return round(float(-slope / (2 * curve)))


def run(prices: dict[str, Any], seed: int) -> Outcome:
    jobs = _traffic(seed)
    settings = Settings(objective="threshold_weighted", total=TOTAL, window=500, **prices)
    splits = [by_class(jobs, (first, TOTAL - first)) for first in range(1, TOTAL)]
    class_costs = np.array([costs(settings, jobs, threshold=split) for split in splits])
    surface = class_costs.sum(axis=1)
    best, best_by_power = _valley(surface), _valley(class_costs @ POWER)

    def paths(optimiser: str, **more: Any) -> list[Floats]:
        step = {"optimiser": optimiser, "step": "decreasing", "step_size": 1.0, **more}
        return [path(settings, jobs, threshold=splits[first - 1], **step) for first in STARTS]

    def priced(first: int) -> dict[str, Any]:
        return {"thresholds": [first, TOTAL - first], "cost": surface[first - 1]}

    def summary(runs: list[Floats]) -> dict[str, Any]:
        first = round(float(np.mean([settled(run)[0] for run in runs])))
        return priced(first) | {"ends": [run[-1].astype(int).tolist() for run in runs]}

    system, negotiated = paths("system"), paths("negotiation")
    unequal = paths("negotiation", negotiation_weight=dict(zip(jobs.classes, POWER, strict=True)))
    step = {"optimiser": "users", "step": "constant", "step_size": 0.5}
    selfish = path(settings, jobs[:20_000], total=SMALL_TOTAL, threshold=SMALL_TOTAL // 2, **step)
    late = selfish[len(selfish) // 2 :, 0]
    data: dict[str, Any] = {
        "total": TOTAL,
        "starts": [[first, TOTAL - first] for first in STARTS],
        "exhaustive": priced(best),
        "system": summary(system),
        "negotiated": summary(negotiated),
        "unequal_power": POWER,
        "unequal_exhaustive": priced(best_by_power),
        "unequal_lowest": priced(int((class_costs @ POWER).argmin()) + 1),
        "unequal_negotiated": summary(unequal),
        "without_negotiation": {"total": SMALL_TOTAL, "first": selfish[:, 0].astype(int).tolist()},
    }
    labels = {
        "exhaustive": "exhaustive",
        "system": "system",
        "negotiated": "negotiated, equal weights",
        "unequal_exhaustive": "exhaustive, costs weighted 3 to 1",
        "unequal_negotiated": "negotiated, weights 3 to 1",
    }
    if abs(data["unequal_lowest"]["thresholds"][0] - best_by_power) > 12:
        labels["unequal_lowest"] = "a lower 3 to 1 optimum, beyond a ridge"
    rows = [
        [label, str(data[name]["thresholds"]), f"{data[name]['cost']:.1f}"]
        for name, label in labels.items()
    ]
    text = (
        f"{len(jobs):,} jobs share {TOTAL} places; the first class starts with {STARTS}.\n\n"
        f"{table([['', 'thresholds', 'cost per second'], *rows])}\n\n"
        "With equal weights, negotiation is the same computation as system, so their agreement\n"
        "shows nothing. With unequal ones it is to find the optimum of the weighted costs.\n"
        f"Without negotiation, {SMALL_TOTAL} places never settle: the first class's part still "
        f"swings between {late.min():.0f} and {late.max():.0f}."
    )

    def draw(figure: Figure) -> None:
        on_surface, over_time, swings = figure.subplots(1, 3)
        on_surface.plot(range(1, TOTAL), surface, color="0.6", label="exhaustive simulation")
        for runs, colour, label, mark in (
            (system, SYSTEM, "system", "o"),
            (unequal, NEGOTIATED, "negotiated, 3 to 1", "x"),
        ):
            for number, run in enumerate(runs):
                first, name = run[:, 0].astype(int), None if number else label
                on_surface.plot(first, surface[first - 1], mark, color=colour, label=name)
                line = "-" if runs is system else "--"
                over_time.plot(np.arange(len(run)) + 1, first, line, color=colour, label=name)
        on_surface.plot(best, surface[best - 1], "k*", markersize=14, label="optimum")
        on_surface.set(xlabel="threshold of the first class", ylabel="cost per second")
        over_time.axhline(best, color="k", linewidth=0.7, label="optimum")
        over_time.axhline(best_by_power, color="k", linewidth=0.7, ls=":", label="optimum, 3 to 1")
        over_time.set(xlabel="window", ylabel="threshold of the first class", xscale="log")
        swings.plot(selfish[:, 0], ".-", color=USERS)
        swings.set(xlabel="window", title=f"{SMALL_TOTAL} places, no negotiation")
        on_surface.legend()
        over_time.legend()

    return Outcome(data, text, draw)
