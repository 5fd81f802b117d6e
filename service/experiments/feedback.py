"""Tuning the gain of multiplicative feedback (Yu and Cassandras 2004).

The paper has no experiment, and prices only overflow. The parameters are ours.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from queuetune.estimator import FluidPath, Settings, simulate_multiplicative
from queuetune.estimator.control_loop import ControlLoop
from queuetune.estimator.core.events import Jobs
from queuetune.estimator.core.state import GAIN, LOSS, THROTTLING, WORKLOAD
from queuetune.estimator.simulation.closed_loop import run_loop
from queuetune.estimator.simulation.queue import simulate
from queuetune.service.offline.totals import RunTotals
from queuetune.service.terminal import table

from .common import SYSTEM, USERS, Outcome, costs, path, settled
from .traffic import merge, modulated_arrivals

SECONDS, HOLDING_TIME, RATES = 1_000_000.0, 50.0, (0.2, 2.0)
TUNING_JOBS = 150_000
STARTS, PROBE = (0.1, 0.5, 0.95), 0.7
THRESHOLD, LEVEL = 12, 2
SETTINGS = Settings.model_validate(
    {
        "feedback": "multiplicative",
        "threshold": THRESHOLD,
        "level": LEVEL,
        "drop_cost": 150,
        "throttle_cost": 40,
        "window": 200,
    }
)
MEASURES = {"workload": WORKLOAD, "loss": LOSS, "throttled": THROTTLING}


def _fluid_errors(fluid: FluidPath) -> dict[str, float]:
    step = 1e-7
    down, at, up = (
        simulate_multiplicative(fluid, THRESHOLD, PROBE + each, LEVEL) for each in (-step, 0, step)
    )
    true = {name: (getattr(up, name) - getattr(down, name)) / (2 * step) for name in MEASURES}
    return {name: getattr(at, f"{name}_gradient")["gain"] / true[name] - 1 for name in MEASURES}


def _queue_errors(jobs: Jobs) -> dict[str, float]:
    def at(gain: float) -> Settings:
        return SETTINGS.model_copy(update={"gain": {"*": gain}, "fixed": True, "window": 10**9})

    step, totals = 0.02, RunTotals()
    for report in run_loop(ControlLoop(at(PROBE)), [jobs]):
        totals.add(report)
    (down,), (up,) = (simulate(at(PROBE + each), [jobs]) for each in (-step, step))
    fields = {"workload": "job_seconds", "loss": "dropped", "throttled": "throttled"}
    return {
        name: totals.window.by(GAIN)[MEASURES[name], 0, 0] * 2 * step / (up[key] - down[key]) - 1
        for name, key in fields.items()
    }


def run(seed: int) -> Outcome:
    rng = np.random.default_rng(seed)
    spells = rng.exponential(HOLDING_TIME, int(1.2 * SECONDS / HOLDING_TIME))
    rates = rng.uniform(*RATES, len(spells))
    everything = merge({"jobs": modulated_arrivals(rng, rates, spells)}, SECONDS)
    everything = replace(everything, size=rng.exponential(1.0, len(everything)))
    jobs = everything[:TUNING_JOBS]

    def priced(gain: float, **more: int) -> dict[str, Any]:
        return {"gain": gain, **more, "cost": float(costs(SETTINGS, jobs, gain=gain, **more)[0])}

    sweep = [priced(round(gain, 2)) for gain in np.arange(0.02, 1, 0.04).tolist()]
    runs = [path(SETTINGS, jobs, gain=gain, tune="gain") for gain in STARTS]
    ends = [priced(round(float(settled(each)[1]), 2)) for each in runs]
    threshold, gain, level = settled(path(SETTINGS, jobs)).tolist()
    data: dict[str, Any] = {
        "best": min(sweep, key=lambda each: each["cost"]),
        "tuned": max(ends, key=lambda each: each["cost"]),
        "joint": priced(round(gain, 2), level=round(level), threshold=round(threshold)),
        "sweep": sweep,
        "derivative_error": {
            "fluid": _fluid_errors(FluidPath.of(spells[:500], rates[:500], 1.0)),
            "queue": _queue_errors(everything),
        },
    }
    labels = {"best": "best of a sweep", "tuned": "tuned, worst start", "joint": "all three tuned"}
    rows = [["", "gain", "level", "threshold", "cost per second"]]
    for key, label in labels.items():
        at = {"level": LEVEL, "threshold": THRESHOLD} | data[key]
        rows.append([label, *(str(at[name]) for name in rows[0][1:4]), f"{at['cost']:.3f}"])
    errors = [["error of the derivative by the gain", *MEASURES]]
    for key, label, form in (("fluid", "fluid model", ".0e"), ("queue", "queue of jobs", "+.1%")):
        errors.append([label, *(format(e, form) for e in data["derivative_error"][key].values())])
    text = (
        f"{RATES[0]} to {RATES[1]} jobs per second, exponential service of 1 s. An overflow costs "
        f"{SETTINGS.drop_cost['*']:g}, a throttled job {SETTINGS.throttle_cost['*']:g}.\n\n"
        f"{table(rows)}\n\n{table(errors)}"
    )

    def draw(figure: Figure) -> None:
        on_surface, over_time = figure.subplots(1, 2)
        gains, surface = ([each[key] for each in sweep] for key in ("gain", "cost"))
        on_surface.plot(gains, surface, color="0.6", label="exhaustive simulation")
        for number, each in enumerate(runs):
            heights = np.interp(each[:, 1], gains, surface)
            on_surface.plot(
                each[:, 1], heights, ".", color=SYSTEM, label=None if number else "path"
            )
            over_time.plot(np.arange(len(each)) + 1, each[:, 1], color=SYSTEM, linewidth=1)
        on_surface.plot(data["best"]["gain"], data["best"]["cost"], "*", color=USERS, markersize=14)
        on_surface.set(xlabel="gain", ylabel="cost per second")
        on_surface.legend()
        over_time.axhline(data["best"]["gain"], color=USERS, label="best of the sweep")
        over_time.set(xlabel="window", ylabel="gain", xscale="log")
        over_time.legend()

    return Outcome(data, text, draw)
