"""Two classes share 60 places (Yao and Cassandras 2011, section 4)."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from queuetune.estimator import Settings
from queuetune.estimator.events import Floats, Jobs
from queuetune.estimator.traffic import merge, modulated_arrivals
from queuetune.service.terminal import table

from .common import NEGOTIATED, SYSTEM, USERS, Outcome, by_class, costs, path, settled

TOTAL, SMALL_TOTAL, STARTS = 60, 10, (5, 38, 50)
SECONDS = 150_000.0
HOLDING_TIME, SERVICE_TIME = 100.0, 0.9  # the paper leaves the first open, and the distribution

SYMMETRIC = {"hold_cost": 0.8, "drop_cost": 2500}
ASYMMETRIC = {"hold_cost": "first=0.8,second=0.6", "drop_cost": "first=2500,second=2750"}


def _traffic(seed: int) -> Jobs:
    rng, arrivals = np.random.default_rng(seed), {}
    for name, longest_gap in (("first", 1.2), ("second", 1.0)):
        spells = rng.exponential(HOLDING_TIME, int(1.5 * SECONDS / HOLDING_TIME))
        rates = 1 / rng.uniform(0.6, longest_gap, len(spells))
        arrivals[name] = modulated_arrivals(rng, rates, spells)
    jobs = merge(arrivals, SECONDS)
    return replace(jobs, size=rng.exponential(SERVICE_TIME, len(jobs)))


def run(prices: dict[str, Any], seed: int) -> Outcome:
    jobs = _traffic(seed)
    settings = Settings(objective="threshold_weighted", total=TOTAL, window=500, **prices)
    splits = [by_class(jobs, (first, TOTAL - first)) for first in range(1, TOTAL)]
    surface = np.array([costs(settings, jobs, threshold=split).sum() for split in splits])
    # The valley is so flat that noise decides its lowest point. A parabola through it does not.
    valley = np.arange(-12, 13) + int(surface.argmin())
    curve, slope, _ = np.polyfit(valley + 1, surface[valley], 2)
    best = round(-slope / (2 * curve))

    def paths(optimiser: str) -> list[Floats]:
        step = {"optimiser": optimiser, "step": "decreasing", "step_size": 1.0}
        return [path(settings, jobs, threshold=splits[first - 1], **step) for first in STARTS]

    def summary(runs: list[Floats]) -> dict[str, Any]:
        first = round(float(np.mean([settled(run)[0] for run in runs])))
        ends = [run[-1].astype(int).tolist() for run in runs]
        return {"thresholds": [first, TOTAL - first], "cost": surface[first - 1], "ends": ends}

    system, negotiated = paths("system"), paths("negotiation")
    step = {"optimiser": "users", "step": "constant", "step_size": 0.5}
    selfish = path(settings, jobs[:20_000], total=SMALL_TOTAL, threshold=SMALL_TOTAL // 2, **step)
    late = selfish[len(selfish) // 2 :, 0]
    data: dict[str, Any] = {
        "total": TOTAL,
        "starts": [[first, TOTAL - first] for first in STARTS],
        "exhaustive": {"thresholds": [best, TOTAL - best], "cost": surface[best - 1]},
        "system": summary(system),
        "negotiated": summary(negotiated),
        "without_negotiation": {"total": SMALL_TOTAL, "first": selfish[:, 0].astype(int).tolist()},
    }
    rows = [
        [name, str(data[name]["thresholds"]), f"{data[name]['cost']:.1f}"]
        for name in ("exhaustive", "system", "negotiated")
    ]
    text = (
        f"{len(jobs):,} jobs share {TOTAL} places; the first class starts with {STARTS}.\n\n"
        f"{table([['', 'thresholds', 'cost a second'], *rows])}\n\n"
        f"Without negotiation, {SMALL_TOTAL} places never settle: the first class's part still "
        f"swings between {late.min():.0f} and {late.max():.0f}."
    )

    def draw(figure: Figure) -> None:
        on_surface, over_time, swings = figure.subplots(1, 3)
        on_surface.plot(range(1, TOTAL), surface, color="0.6", label="exhaustive simulation")
        for runs, colour, label, mark in (
            (system, SYSTEM, "system", "o"),
            (negotiated, NEGOTIATED, "negotiated", "x"),
        ):
            for number, run in enumerate(runs):
                first, name = run[:, 0].astype(int), None if number else label
                on_surface.plot(first, surface[first - 1], mark, color=colour, label=name)
                line = "-" if runs is system else "--"
                over_time.plot(np.arange(len(run)) + 1, first, line, color=colour, label=name)
        on_surface.plot(best, surface[best - 1], "k*", markersize=14, label="optimum")
        on_surface.set(xlabel="threshold of the first class", ylabel="cost a second")
        over_time.axhline(best, color="k", linewidth=0.7, label="optimum")
        over_time.set(xlabel="window", ylabel="threshold of the first class", xscale="log")
        swings.plot(selfish[:, 0], ".-", color=USERS)
        swings.set(xlabel="window", title=f"{SMALL_TOTAL} places, no negotiation")
        on_surface.legend()
        over_time.legend()

    return Outcome(data, text, draw)
