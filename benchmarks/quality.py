"""Cost over that of the best fixed thresholds in hindsight."""

import functools
from dataclasses import replace

import numpy as np

from queuetune.estimator import Settings
from queuetune.estimator.control_loop import ControlLoop
from queuetune.estimator.simulation.closed_loop import run_loop
from queuetune.estimator.simulation.queue import SimulatedQueue
from tests.support import cost_of, jobs_of

from . import rivals
from .traffic import fixed_cost, real_cases

STARTS = 0.1, 10
UNSEEN_SEED = 2  # the step's constants were chosen on seed 1


def start_of(case, factor):
    return [max(round(best * factor), 1) for best in case.best]


def settings_of(case, factor, **more):
    names, traffic = case.traffic.names, case.traffic
    return Settings(
        servers=traffic.servers,
        threshold=dict(zip(names, start_of(case, factor), strict=True)),
        drop_cost=dict(zip(names, case.drop_cost.tolist(), strict=True)),
        **more,
    )


def run(case, factor, **more):
    controller = ControlLoop(settings_of(case, factor, **more))
    return controller, list(run_loop(controller, [jobs_of(case.traffic)]))


def ours(case):
    return [cost_of(run(case, factor)[1]) / case.best_cost for factor in STARTS]


def live(case, factor):
    """As in the service: told nothing of the servers, and obeyed after each batch."""
    settings = settings_of(case, factor)
    controller, jobs = (
        ControlLoop(settings.model_copy(update={"servers": None})),
        jobs_of(case.traffic),
    )
    queue = SimulatedQueue(settings)
    for start in range(0, len(jobs), 10):
        batch = replace(
            queue.offer(jobs[start : start + 10]),
            thresholds=queue.thresholds,
            id=None,
            servers=None,
        )
        for report in controller.feed(batch):
            if report.decision:
                queue.obey(report.decision.thresholds)
    queue.run_until(np.inf)
    prices = [settings.drop_cost[name] for name in queue.thresholds]
    return (queue.outcome["job_seconds"].sum() + queue.outcome["dropped"] @ prices) / case.best_cost


def summary(ratios):
    return [f"{np.exp(np.log(ratios).mean()):.3f}", f"{np.max(ratios):.3f}"]


@functools.cache
def measured():
    """For each real case: our ratios, and the rivals' with one limit and with one a class."""
    rows = []
    for case in real_cases():
        theirs = [rivals.costs(case, per_class) for per_class in (False, True)]
        ratios = [{name: cost / case.best_cost for name, cost in each.items()} for each in theirs]
        rows.append((case, ours(case), *ratios))
    return rows


def rivals_table():
    yield [
        "Controller",
        "Mean",
        "Worst",
        "Mean, with a limit and settings for each class",
        "Worst",
    ]
    rows = measured()
    lives = [live(case, factor) for case, *_ in rows for factor in STARTS]
    yield ["**queuetune**, live", "", "", *summary(lives)]
    yield ["queuetune, in a replay", "", "", *summary([row[1] for row in rows])]
    for name in rows[0][2]:
        yield [
            name,
            *summary([row[2][name] for row in rows]),
            *summary([row[3][name] for row in rows]),
        ]
    fixed = [
        fixed_cost(case.traffic, case.drop_cost, start_of(case, factor)) / case.best_cost
        for case, *_ in rows
        for factor in STARTS
    ]
    yield ["Fixed at the start", "", "", *summary(fixed)]


def saving_table():
    yield ["Over the real cases", "Cases with a claim", "Least", "Median", "Most"]
    rows = {}
    for case in real_cases():
        for factor, start in zip(STARTS, ("a tenth", "ten times"), strict=True):
            controller, reports = run(case, factor)
            true = fixed_cost(case.traffic, case.drop_cost, start_of(case, factor)) - cost_of(
                reports
            )
            shadow = run(case, factor, shadow=True)[0]
            for name, each in (("Running", controller), ("Shadow's", shadow)):
                if each.saving:
                    rows.setdefault(f"{name} saving / true, from {start}", []).append(
                        each.saving / true
                    )
    for name, values in sorted(rows.items(), reverse=True):
        ratios = np.quantile(values, [0, 0.5, 1])
        yield [name, str(len(values)), *(f"{each:.2f}" for each in ratios)]


TABLES = {"quality-rivals": rivals_table, "quality-saving": saving_table}
