"""Cost over that of the best fixed thresholds in hindsight."""

import functools
from dataclasses import replace

import numpy as np

from queuetune.estimator import Controller, Settings
from queuetune.estimator.simulation.closed_loop import run_loop
from queuetune.estimator.simulation.queue import SimulatedQueue, simulate
from tests.support import cost_of, jobs_of

from . import rivals
from .traffic import fixed_cost, generated_cases, real_cases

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
    controller = Controller(settings_of(case, factor, **more))
    return controller, list(run_loop(controller, [jobs_of(case.traffic)]))


def ours(case):
    return [cost_of(run(case, factor)[1]) / case.best_cost for factor in STARTS]


def live(case, factor):
    """As in the service: told nothing of the servers, and obeyed after each batch."""
    settings = settings_of(case, factor)
    controller, jobs = (
        Controller(settings.model_copy(update={"servers": None})),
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
    yield ["Controller", "Mean", "Worst", "Mean, with a limit and settings for each class", "Worst"]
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


def _loss_and_wait(reports):
    """The worst class's loss, and the mean wait of all."""
    windows = [report.window for report in reports]
    events = np.zeros_like(windows[-1].tally["events"])
    for window in windows:
        events[: len(window.classes)] += window.tally["events"]
    admitted, dropped = events.T[:2]
    seconds = sum(window.job_seconds.sum() for window in windows)
    return (dropped / (admitted + dropped)).max(), seconds / admitted.sum()


def _least_wait(traffic, limit):
    """Under fixed thresholds, each raised from 1 until its class's loss is within the limit."""
    thresholds, jobs = np.ones(len(traffic.names), int), [jobs_of(traffic)]
    while True:
        table = dict(zip(traffic.names, thresholds.tolist(), strict=True))
        outcome = simulate(Settings(servers=traffic.servers, threshold=table), jobs)
        if not (over := outcome["dropped"] > limit * outcome["offered"]).any():
            return outcome["job_seconds"].sum() / outcome["admitted"].sum()
        thresholds += over * np.maximum(thresholds // 30, 1)


def goals_table():
    yield ["Goal", "Cases", "Least", "Median", "Most"]
    for group, cases in (("real", real_cases()), ("generated", generated_cases(UNSEEN_SEED))):
        rows = []
        for case in cases:
            loss, wait = _loss_and_wait(run(case, 1, max_loss=0.02)[1])
            limit = 10 * case.traffic.service.mean()
            held = _loss_and_wait(run(case, 1, max_wait=limit)[1])[1]
            rows.append((loss / 0.02, wait / _least_wait(case.traffic, 0.02), held / limit))
        names = (
            "The worst class's loss / `max_loss` of 2%",
            "Its mean wait / that of fixed thresholds that just meet it",
            "Mean wait / `max_wait` of 10 service times",
        )
        for name, values in zip(names, np.transpose(rows), strict=True):
            yield [name, group, *(f"{each:.2f}" for each in np.quantile(values, [0, 0.5, 1]))]


TABLES = {
    "quality-rivals": rivals_table,
    "quality-cases": cases_table,
    "quality-generated": generated_table,
    "quality-twin": twin_table,
    "quality-goals": goals_table,
}
