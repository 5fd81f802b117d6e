"""What each larger mechanism of the control loop buys, when it is left out of whole suites."""

import contextlib
import functools
import math
from multiprocessing import Pool
from unittest import mock

from queuetune.estimator import control_loop
from queuetune.estimator.ipa import learner
from queuetune.estimator.ipa.estimator import Estimator
from queuetune.estimator.learning import capacity, surge
from queuetune.estimator.learning import filter as filtering
from queuetune.estimator.tuning.safeguards import bounds, probes
from queuetune.estimator.tuning.steps import auto_step

from . import purposes
from .purposes import SUITES


def _nothing(*_, **__):
    return None


def _zero(*_, **__):
    return 0.0


def _without_set_aside(self, model, *more, assume=Estimator.assume_capacity):
    """No job gets old beside an endless usual service time. Only the scan is told that."""
    assume(self, model._replace(usual_service_time=1e100), *more)
    self.capacity = model


def _without_ids(claims=learner.Claims, **given):
    return claims(**given | {"ids": 0})


def _any_knee(self, claims, replicas, peak, surge, _):
    possible = capacity.prior_for(claims, replicas).is_possible
    return self._estimate(possible, claims, replicas, peak, surge)


def _where_it_is(now):
    return bounds.Bound("", low=now.limit)


patch = functools.partial(functools.partial, mock.patch.object)
ABLATIONS = {
    "Nothing": contextlib.nullcontext,
    "The step (IPA)": patch(auto_step, "_step", _nothing),
    "Floor: usual latency": patch(bounds, "usual_latency", _nothing),
    "Floor: ahead of the load": patch(bounds, "ahead_of_load", _where_it_is),
    "Ceiling: costly wait": patch(bounds, "costly_wait", _nothing),
    "Ceiling: overload": patch(bounds, "overload", _nothing),
    "Model: a knee needs a wait": patch(capacity.CapacityModel, "_believed", _any_knee),
    "Model: servers from ids": patch(learner, "Claims", _without_ids),
    "Model: shared bottleneck": patch(capacity, "MIN_SHARED_CHANCE", math.inf),
    "Model: contention": patch(capacity, "CONTENTIONS", 0 * capacity.CONTENTIONS),
    "Model: surges": patch(surge.Surge, "add", _zero),
    "Model: slowdowns are likely while it is calm": patch(filtering, "CALM_SLOWDOWN_ODDS", 1.0),
    "Setting long jobs aside": patch(Estimator, "assume_capacity", _without_set_aside),
    "Probes": patch(probes.Probes, "plan", _nothing),
}
# These mechanisms stay because they prevent a disaster that no suite has.
DISASTERS = {
    "Floor: ahead of the load": purposes.LEAP,
    "Model: a knee needs a wait": purposes.LEAP,
    "Probes": purposes.WAITING_USERS,
}


def _row(name):
    disaster = DISASTERS.get(name)
    before = disaster and disaster.figure()
    with ABLATIONS[name]():
        after = f"{disaster.name}: {disaster.figure()}, for {before}" if disaster else ""
        return [name, *(suite.figure() for suite in SUITES), after]


def ablations_table():
    yield ["Left out", *(suite.name for suite in SUITES), "The disaster that it prevents"]
    control_loop.compile_kernels()
    with Pool() as pool:
        yield from pool.map(_row, ABLATIONS, 1)


TABLES = {"ablations": ablations_table}
