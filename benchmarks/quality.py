"""Cost over that of the best fixed thresholds in hindsight."""

import functools

import numpy as np

from queuetune.estimator import Controller, Settings
from queuetune.estimator.loop import run_loop
from tests.support import cost_of, jobs_of

from . import rivals
from .traffic import fixed_cost, generated_cases, real_cases

STARTS = 0.1, 10
UNSEEN_SEED = 2  # the step's constants were chosen on seed 1


def start_of(case, factor):
    return [max(round(best * factor), 1) for best in case.best]


def run(case, factor, **more):
    names, traffic = case.traffic.names, case.traffic
    settings = Settings(
        servers=traffic.servers,
        threshold=dict(zip(names, start_of(case, factor), strict=True)),
        drop_cost=dict(zip(names, case.drop_cost.tolist(), strict=True)),
        **more,
    )
    controller = Controller(settings)
    return controller, list(run_loop(controller, [jobs_of(traffic)]))


def ours(case):
    return [cost_of(run(case, factor)[1]) / case.best_cost for factor in STARTS]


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
    yield ["Controller", "Mean", "Worst", "Mean, a limit for each class", "Worst"]
    rows = measured()
    yield ["**queuetune**, default", "", "", *summary([row[1] for row in rows])]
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


def cases_table():
    yield ["Trace and load", "From a tenth", "From ten times", "Best rival", "Its cost", "Winner"]
    for case, ratios, shared, separate in measured():
        theirs = shared | {f"{name}, by class": ratio for name, ratio in separate.items()}
        name = min(theirs, key=theirs.get)
        winner = "queuetune" if max(ratios) < theirs[name] else "depends on the start"
        winner = "rival" if theirs[name] < min(ratios) else winner
        yield [case.name, *(f"{each:.3f}" for each in ratios), name, f"{theirs[name]:.3f}", winner]


def generated_table():
    yield ["Generated cases", "Runs", "Mean", "Worst"]
    groups = {}
    for case in generated_cases(UNSEEN_SEED):
        ratios, servers = ours(case), case.traffic.servers
        for group in ("all", case.name, f"{servers} server{'s' * (servers > 1)}"):
            groups.setdefault(group, []).extend(ratios)
    for group in sorted(groups, key=lambda name: (name != "all", name[0].isdigit())):
        yield [group, str(len(groups[group])), *summary(groups[group])]


def twin_table():
    yield ["Over the real cases", "Least", "Median", "Most"]
    rows = {}
    for case in real_cases():
        for factor, start in zip(STARTS, ("a tenth", "ten times"), strict=True):
            controller, reports = run(case, factor)
            true = fixed_cost(case.traffic, case.drop_cost, start_of(case, factor)) - cost_of(
                reports
            )
            shadow = run(case, factor, shadow=True)[0]
            rows.setdefault(f"Running saving / true, from {start}", []).append(
                controller.saving / true
            )
            rows.setdefault(f"Shadow's saving / true, from {start}", []).append(
                shadow.saving / true
            )
        wait = 10 * case.traffic.service.mean()
        for goal in ({"max_loss": 0.05}, {"max_wait": wait}):
            windows = [report.window for report in run(case, 1, **goal)[1]]
            admitted, dropped = sum(each.tally["events"].sum(axis=0) for each in windows)[:2]
            seconds = sum(each.job_seconds.sum() for each in windows)
            if "max_loss" in goal:
                rows.setdefault("Loss / `max_loss` of 5%", []).append(
                    dropped / (admitted + dropped) / 0.05
                )
            else:
                name = "Mean wait / `max_wait` of 10 service times"
                rows.setdefault(name, []).append(seconds / admitted / wait)
    for name, values in sorted(rows.items(), reverse=True):
        yield [name, *(f"{each:.2f}" for each in np.quantile(values, [0, 0.5, 1]))]


TABLES = {
    "quality-rivals": rivals_table,
    "quality-cases": cases_table,
    "quality-generated": generated_table,
    "quality-twin": twin_table,
}
