"""What each mechanism of the control loop buys: on its own case, and on all days."""

import contextlib
import functools
import math
from multiprocessing import Pool
from unittest import mock

from queuetune.estimator.control_loop import compile_kernels
from queuetune.estimator.core.capacity import Capacity
from queuetune.estimator.ipa import learner
from queuetune.estimator.ipa.estimator import Estimator
from queuetune.estimator.ipa.windows import closing
from queuetune.estimator.learning import (
    capacity,
    findings,
    hint_weights,
    slowdown,
    surge,
    surge_latency,
    variations,
)
from queuetune.estimator.learning import filter as filtering
from queuetune.estimator.tuning.safeguards import bounds, miscount, probes
from queuetune.estimator.tuning.steps import auto_step, prepaid_wait
from tests.drills import BAD_DAYS, HARMLESS_DAYS

from . import purposes
from .drills import SEEDS, ratios, shares
from .purposes import day, incident, lasting

CASE_SEEDS = range(SEEDS[0], SEEDS[0] + 8)


def _nothing(*_, **__):
    return None


def _zero(*_):
    return 0.0


def _without_set_aside(self, model, *more, assume=Estimator.assume_capacity):
    """No job gets old beside an endless usual service time. Only the scan is told that."""
    assume(self, model._replace(usual_service_time=1e100), *more)
    self.capacity = model


def _claims(claims=learner.Claims, **given):
    return claims(**given | {"ids": 0})


patch = functools.partial(functools.partial, mock.patch.object)
SLOWDOWN, CONTENTION = purposes.slow_dependency(8), purposes.contention_in_bursts()
ABLATIONS = {
    "The step (IPA)": (patch(auto_step, "_step", _nothing), lasting("6 servers", "Poisson", 0.1)),
    "The step's prepaid wait": (
        patch(prepaid_wait.PrepaidWait, "applied", lambda _, s, *__: s),
        lasting("48 servers", "equal jobs", 10),
    ),
    "Floor: stuck jobs": (patch(bounds, "stuck_jobs", _nothing), incident("every place leaks")),
    "Floor: idle servers": (patch(bounds, "idle_servers", _nothing), purposes.low_start()),
    "Floor: miscounted jobs": (patch(miscount.Miscount, "add", _nothing), purposes.miscount()),
    "Floor: hidden servers": (patch(bounds, "hidden_servers", _nothing), incident("scale-up")),
    "Floor: cheap burst": (patch(bounds, "cheap_burst", _nothing), purposes.repeated_bursts()),
    "Ceiling: deadline": (patch(bounds, "missed_deadline", _nothing), purposes.deadline()),
    "Ceiling: unreached limit": (
        patch(bounds, "unreached_limit", _nothing),
        lasting("6 servers", "Poisson", 10),
    ),
    "Ceiling: costly wait": (patch(bounds, "costly_wait", _nothing), day("bursts")),
    "Ceiling: overload": (patch(bounds, "overload", _nothing), day("spike")),
    "Model: ranks from ids": (
        patch(learner, "Claims", _claims),
        lasting("48 servers", "sizes in runs", 10),
    ),
    "Model: shared bottleneck": (patch(capacity, "MIN_SHARED_CHANCE", 2.0), day("shared database")),
    "Model: contention": (
        patch(capacity, "CONTENTIONS", 0 * capacity.CONTENTIONS),
        lasting("contention", "Poisson", 10),
    ),
    "Model: contention in the bounds": (
        patch(Capacity, "line_for", lambda model, wait: model.throughput * max(wait, 0.0)),
        lasting("contention", "lcg", 10),
    ),
    "Model: lead of short jobs": (
        patch(variations, "LEAD", 0 * variations.LEAD),
        lasting("shared machine", "bellcore", 10),
    ),
    "Model: slowdowns are likely while it is calm": (
        patch(filtering, "SLOWDOWN_ODDS", 1.0),
        SLOWDOWN,
    ),
    "Model: one calm block proves no knee": (
        patch(filtering, "MAX_CALM_EVIDENCE", math.inf),
        SLOWDOWN,
    ),
    "Model: latency refutes a line": (
        patch(slowdown.Slowdown, "add", _zero),
        purposes.slow_dependency(20),
    ),
    "Model: latency in a surge shows a line": (
        patch(surge_latency.SurgeLatency, "add", _zero),
        purposes.choking_with_hits(),
    ),
    "Model: long jobs among hits leave late": (
        patch(variations, "LATE_SHARE", 0 * variations.LATE_SHARE),
        purposes.slow_dependency_with_hits(),
    ),
    "Model: slowdowns are unlikely while a limit rejects": (
        patch(capacity, "MIN_REJECTIONS", math.inf),
        CONTENTION,
    ),
    "Model: far slower jobs are unlikely": (
        patch(filtering, "SLOWDOWN_POWER", 0.0),
        CONTENTION,
    ),
    "Model: few servers are likelier at the start": (
        patch(filtering, "_START", 0 * filtering._START + 1),
        CONTENTION,
    ),
    "Model: higher numbers keep a chance at the start": (
        patch(filtering, "HIDDEN_SERVERS_CHANCE", 0.0),
        lasting("48 servers", "sizes in runs", 0.1),
    ),
    "Model: like jobs fake a rising throughput": (
        patch(filtering, "MAX_CHANCE_MISFIT", math.inf),
        purposes.load_test(),
    ),
    "Model: among runs, slower jobs are less likely": (
        patch(filtering, "USUAL_PULL", 0.0),
        CONTENTION,
    ),
    "Model: only curves with a usual service time return": (
        patch(filtering, "PLAUSIBLE_SERVICE_GAP", math.inf),
        CONTENTION,
    ),
    "Model: four priors together": (
        functools.partial(
            mock.patch.multiple,
            filtering,
            SLOWDOWN_POWER=0.0,
            _START=0 * filtering._START + 1,
            USUAL_PULL=0.0,
            PLAUSIBLE_SERVICE_GAP=math.inf,
        ),
        CONTENTION,
    ),
    "Model: surges": (patch(surge.Surge, "add", _zero), day("choking")),
    "Model: weights by hint": (
        patch(hint_weights, "_slot_of", lambda _: hint_weights.NO_SLOT),
        purposes.toll(),
    ),
    "Setting long jobs aside": (
        patch(Estimator, "assume_capacity", _without_set_aside),
        incident("every place leaks"),
    ),
    "Probes": (patch(probes.Probes, "plan", _nothing), incident("users beyond the limit")),
    "Signs of waiting users": (
        patch(closing, "reaction", lambda _: 0.0),
        incident("waiting users"),
    ),
    "Signs of hidden retries": (
        patch(findings, "MIN_CLEAR_ERRORS", math.inf),
        lasting("retries", "bellcore", 10, "events"),
    ),
}


def _days(families):
    return [day(family).measure(seed) for family in families for seed in SEEDS]


def _row(name):
    without, case = ABLATIONS.get(name, (contextlib.nullcontext, None))

    def on_case():
        return case.summary([case.measure(seed) for seed in CASE_SEEDS]) if case else ""

    first = on_case()
    with without():
        days = ratios(_days(BAD_DAYS)), shares(_days(HARMLESS_DAYS))
        return [name, case.name if case else "", first, on_case(), *days]


def ablations_table():
    yield ["Left out", "Its case", "With it", "Without", "All bad days", "All harmless days"]
    compile_kernels()
    with Pool() as pool:
        yield from pool.map(_row, ["Nothing", *ABLATIONS], 1)


TABLES = {"ablations": ablations_table}
