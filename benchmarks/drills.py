"""First bad minutes and harmless days beside Gradient2, and what each mechanism buys."""

import contextlib
import functools
import math
from dataclasses import replace
from multiprocessing import Pool
from unittest import mock

import numpy as np

from queuetune.estimator.control_loop import compile_kernels
from queuetune.estimator.ipa import learner
from queuetune.estimator.ipa.estimator import Estimator
from queuetune.estimator.ipa.windows import closing
from queuetune.estimator.learning import capacity, findings, hint_weights, surge
from queuetune.estimator.learning import filter as filtering
from queuetune.estimator.tuning.safeguards import bounds, probes
from queuetune.estimator.tuning.steps import auto_step, prepaid_wait
from tests import drills
from tests.drills import BAD_DAYS, HARMLESS_DAYS, best_cost, draw
from tests.plants import Run, best_fixed
from tests.scenarios import INCIDENTS, QUEUES, SHAPES

from .plant_rivals import GRIDS, Rival

SEEDS = range(1000, 1004)  # Neither the tests nor the choice of constants have used these.
ABLATION_SEEDS = SEEDS[:3]


def _figure(family, seed, outcome):
    """The share rejected on a harmless day; else the cost over that of the best fixed limit."""
    return outcome.loss if family in HARMLESS_DAYS else outcome.cost / best_cost(family, seed)


def _gradient2(drill, settings):
    """Each replica has one of its own."""
    if drill.own_servers:
        runs = [
            Run(drill.plant, {"a": 20}, {"a": drill.drop_cost}, Rival("Gradient2", settings), 1)
            for _ in range(drill.replicas)
        ]
        outcomes = [run.play(drill.jobs(n)) for n, run in enumerate(runs)]
        return replace(outcomes[0], cost=sum(each.cost for each in outcomes))
    rivals = {name: Rival("Gradient2", settings) for name in drill.names}
    return drill.play(lambda rows, run: rivals[rows[0][2]](rows, run), limit=20, batch=1)


def _measured(case):
    drill = draw(*case)
    ours = [_figure(*case, drill.tuned(ids)[0]) for ids in (True, False)]
    ours.insert(1, math.nan if drill.own_servers else _figure(*case, drills.alone(drill)))
    theirs = [_figure(*case, _gradient2(drill, each)) for each in GRIDS["Gradient2"]]
    return *ours, theirs[0], min(theirs), drills.timed_out(drill, drill.tuned(drop_cost={})[0])


def _ratios(values):
    if not len(values := np.array(values)[~np.isnan(values)]):
        return ""
    return f"{math.exp(np.log(values).mean()):.2f} / {max(values):.2f}"


def _shares(values):
    return f"{np.mean(values):.1%} / {max(values):.0%}"


def drills_table():
    theirs = "Gradient2", "Gradient2, tuned"
    yield ["Day", "With ids", "A gate alone", "Events alone", *theirs, "With no price: timed out"]
    compile_kernels()
    for title, families, cell in (("bad", BAD_DAYS, _ratios), ("harmless", HARMLESS_DAYS, _shares)):
        with Pool() as pool:
            results = np.array(pool.map(_measured, [(f, s) for f in families for s in SEEDS], 1))
        groups = zip(families, np.split(results, len(families)), strict=True)
        for name, rows in [*groups, (f"**all {title} days**", results)]:
            late = _shares(rows[:, -1]) if title == "bad" else ""
            yield [name, *map(cell, rows.T[:-1]), late]


def _nothing(*_, **__):
    return None


def _without_set_aside(self, model, *more, assume=Estimator.assume_capacity):
    """No job gets old beside an endless usual service time. Only the scan is told that."""
    assume(self, model._replace(usual_service_time=1e100), *more)
    self.capacity = model


def _claims(claims=learner.Claims, **given):
    return claims(**given | {"ids": 0})


patch = functools.partial(functools.partial, mock.patch.object)
ABLATIONS = {
    "Nothing": contextlib.nullcontext,
    "The step (IPA)": patch(auto_step, "_step", _nothing),
    "The step's prepaid wait": patch(prepaid_wait.PrepaidWait, "applied", lambda _, s, *__: s),
    "Floor: idle servers": patch(bounds, "idle_servers", _nothing),
    "Floor: spares when unsure": patch(bounds, "_spare_places", lambda _: 0.0),
    "Floor: hidden servers": patch(bounds, "hidden_servers", _nothing),
    "Floor: stuck jobs": patch(bounds, "stuck_jobs", _nothing),
    "Floor: cheap burst": patch(bounds, "cheap_burst", _nothing),
    "Ceiling: costly wait": patch(bounds, "costly_wait", _nothing),
    "Ceiling: overload": patch(bounds, "overload", _nothing),
    "Ceiling: deadline": patch(bounds, "missed_deadline", _nothing),
    "Ceiling: unreached limit": patch(bounds, "unreached_limit", _nothing),
    "Model: ranks from ids": patch(learner, "Claims", _claims),
    "Model: shared bottleneck": patch(capacity, "MIN_SHARED_CHANCE", 2.0),
    "Model: contention in the gradient": patch(capacity, "CONTENTIONS", 0 * capacity.CONTENTIONS),
    "Model: lead of short jobs": patch(filtering, "_LEAD", 0 * filtering._LEAD),
    "Model: higher numbers keep weight": patch(filtering, "MIN_HIGHER_SHARE", 0.0),
    "Model: far slower jobs are unlikely": patch(filtering, "SLOWDOWN_POWER", 0.0),
    "Model: slowdowns are likely without a surge": patch(filtering, "SLOWDOWN_ODDS", 1.0),
    "Model: pull to the usual service time": patch(filtering, "USUAL_PULL", 0.0),
    "Model: surges": patch(surge.Surge, "add", lambda *_: 0.0),
    "Model: weights by hint": patch(hint_weights, "_slot_of", lambda _: hint_weights.NO_SLOT),
    "Setting long jobs aside": patch(Estimator, "assume_capacity", _without_set_aside),
    "Probes": patch(probes.Probes, "plan", _nothing),
    "A surge ends a probe": patch(probes, "MAX_SURGE_RISE", 2.0),
    "Signs of waiting users": patch(closing, "reaction", lambda _: 0.0),
    "Signs of hidden retries": patch(findings, "MIN_CLEAR_ERRORS", math.inf),
}
LASTING = [
    *((name, shape, "ids") for name in ("6 servers", "contention") for shape in list(SHAPES)[2:]),
    ("contention", "Poisson", "ids"),
    ("48 servers", "sizes in runs", "ids"),
    ("deadline", "Poisson", "ids"),
    ("retries", "Poisson", "events"),
]
LASTING_JOBS = 9000
TROUBLE = "every place leaks", "waiting users", "users beyond the limit", "scale-up"


@functools.cache
def _scenario(name, shape=None, seed=SEEDS[0]):
    """With the best fixed limit, and its cost."""
    scenario = QUEUES[name] if shape else INCIDENTS[name]
    if shape:
        scenario = replace(scenario, shape=SHAPES[shape], seconds=LASTING_JOBS / scenario.rate)
    best, cost = best_fixed(scenario.plant, scenario.jobs(seed), {"a": scenario.drop_cost})
    return scenario, best["a"], cost


def _lasting(name, shape, telling, seed):
    scenario, best, cost = _scenario(name, shape, seed)
    return scenario.tuned(telling, 10 * best, seed)[0].cost / cost


def _trouble(name):
    scenario, _, cost = _scenario(name)
    return scenario.tuned("events", seed=SEEDS[0])[0].cost / cost


def _bursts():
    drill = drills.repeated_bursts(SEEDS[0])
    return drill.tuned()[0].cost / drill.fixed(1000)


def _late():
    """An overload in which the price alone would allow a line that misses the deadline."""
    scenario = replace(QUEUES["deadline"], rate=130, seconds=40)
    return scenario.tuned("stated", 150, SEEDS[0])[0].cost / scenario.fixed(15, SEEDS[0]).cost


def _tolled():
    """Cheap and costly routes on a shared machine, whose servers the toll's choice may hide."""
    scenario = replace(QUEUES["shared machine"], rate=150, seconds=60, routes={})
    outcome, _ = scenario.tuned("ids", seed=SEEDS[0], admission="toll")
    return f"{outcome.cost / scenario.fixed(12, SEEDS[0]).cost:.2f}"


def _ablated(name):
    def days(families):
        cases = [(family, seed) for family in families for seed in ABLATION_SEEDS]
        return [_figure(*case, draw(*case).tuned()[0]) for case in cases]

    with ABLATIONS[name]():
        lasting = [_lasting(*case, seed) for case in LASTING for seed in ABLATION_SEEDS]
        trouble = [*map(_trouble, TROUBLE), _bursts(), _late()]
        bad, harmless = _ratios(days(BAD_DAYS)), _shares(days(HARMLESS_DAYS))
        return [name, bad, harmless, _ratios(lasting), _ratios(trouble), _tolled()]


def ablations_table():
    yield ["Left out", "Bad days", "Harmless days", "Lasting load", "Incidents and users", "Toll"]
    compile_kernels()
    with Pool() as pool:
        yield from pool.map(_ablated, ABLATIONS, 1)


TABLES = {"drills-days": drills_table, "drills-ablations": ablations_table}
