"""The flow model's estimates beside those of the queue itself (Yao and Cassandras 2012)."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from queuetune.estimator import Settings, busy_period_derivatives
from queuetune.estimator.control_loop import ControlLoop
from queuetune.estimator.core.events import Jobs
from queuetune.estimator.core.state import LOSS, WORKLOAD
from queuetune.estimator.simulation.closed_loop import run_loop
from queuetune.estimator.simulation.queue import simulate
from queuetune.service.terminal import table

from .common import SYSTEM, USERS, Outcome
from .traffic import merge

LENGTHS = 1, 2, 5, 10, 20, 50  # jobs in a busy period
DRAWS = 4000
THRESHOLD, BURSTS = 5, 2000


def _means(rng: np.random.Generator, jobs: int, constant: bool) -> dict[str, float]:
    """The mean service time is the parameter, and it is 1."""
    periods = np.ones((1, jobs)) if constant else rng.exponential(1.0, (DRAWS, jobs))
    results = [vars(busy_period_derivatives(times, times)) for times in periods]
    return {"jobs": jobs} | {key: np.mean([each[key] for each in results]) for key in results[0]}


def _differences(jobs: Jobs) -> dict[str, Any]:
    """IPA, and the change from one more place, for jobs whose service time is 1."""

    def at(threshold: int) -> Settings:
        values = {"threshold": threshold, "model": "fluid", "fixed": True, "window": 10**9}
        return Settings.model_validate(values)

    (report,) = run_loop(ControlLoop(at(THRESHOLD)), [jobs])
    (before,), (after,) = (simulate(at(THRESHOLD + more), [jobs]) for more in (0, 1))
    derivatives = report.window.derivatives[:, 0, 0]
    loss = after["dropped"] - before["dropped"]
    workload = after["job_seconds"] - before["job_seconds"]
    return {
        "ipa": {"workload": derivatives[WORKLOAD], "loss": derivatives[LOSS]},
        # The theorem counts up to the end of our busy period. Each extra job is served after it.
        "finite_difference": {"workload": workload + loss, "loss": loss},
        "workload_after_busy_periods": -loss,
    }


def run(seed: int) -> Outcome:
    rng = np.random.default_rng(seed)
    bursts = [100.0 * n + rng.uniform(0, 0.4, rng.integers(2, 25)).cumsum() for n in range(BURSTS)]
    crowded = rng.exponential(1.05, 30_000).cumsum()
    data: dict[str, Any] = {
        "constant_service": [_means(rng, jobs, constant=True) for jobs in LENGTHS],
        "scale_parameter": [_means(rng, jobs, constant=False) for jobs in LENGTHS],
        "separate_busy_periods": _differences(merge({"jobs": np.concatenate(bursts)}, np.inf)),
        "merging_busy_periods": _differences(merge({"jobs": crowded}, np.inf)),
    }
    keys = "discrete_workload", "fluid_workload", "discrete_end", "fluid_end"
    parts = []
    for name in ("constant_service", "scale_parameter"):
        rows = [["n", "n(n+1)/2", "n^2/2", "queue", "fluid", "end, queue", "end, fluid"]]
        for each in data[name]:
            n = each["jobs"]
            values = n * (n + 1) / 2, n * n / 2, *(each[key] for key in keys)
            rows.append([str(n), *(f"{value:.1f}" for value in values)])
        title = "constant" if name == "constant_service" else f"exponential ({DRAWS:,} draws)"
        parts.append(f"Derivatives of a busy period of n jobs by the service time, {title}:")
        parts.append(table(rows))
    rows = [["Theorem 1", "job-seconds: IPA", "difference", "drops: IPA", "difference"]]
    for name in ("separate_busy_periods", "merging_busy_periods"):
        cells = [
            f"{data[name][way][measure]:.2f}"
            for measure in ("workload", "loss")
            for way in ("ipa", "finite_difference")
        ]
        rows.append([name.replace("_", " "), *cells])

    def draw(figure: Figure) -> None:
        axes, n = figure.subplots(), np.geomspace(1, LENGTHS[-1], 200)
        axes.plot(n, n / (n + 1), color="0.6", label="(n²/2) / (n(n+1)/2)")
        for name, mark, colour in (
            ("constant_service", "o", SYSTEM),
            ("scale_parameter", "x", USERS),
        ):
            ratios = [each["fluid_workload"] / each["discrete_workload"] for each in data[name]]
            axes.plot(LENGTHS, ratios, mark, color=colour, label=name.replace("_", " "))
        axes.set(xlabel="jobs in the busy period", ylabel="fluid over discrete", xscale="log")
        axes.legend()

    return Outcome(data, "\n\n".join([*parts, table(rows)]), draw)
