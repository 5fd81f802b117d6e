import pickle

import numpy as np
import pytest

from queuetune.adapters.client import Gate, Refused, limits
from queuetune.adapters.client.admission.commands import CommandFilter
from queuetune.adapters.client.admission.line import Line
from queuetune.estimator.local import LocalTuner
from tests.tenants import offers, share

OTHERS = {"one": [0.5], "five": [0.1] * 5, "10,000": [0.5e-4] * 10_000, "most of it": [0.16] * 5}


@pytest.mark.slow
@pytest.mark.parametrize("servers", [4, 16])
@pytest.mark.parametrize("others", OTHERS)
def test_a_noisy_tenant_costs_the_others_little_from_its_first_minute(others, servers):
    loads = OTHERS[others]
    rows = np.r_[offers(1, servers, 20, [1e-9, *loads]), offers(2, servers, 60, [2, *loads], 20)]
    fair, plain = (share(rows, servers, by_tenant, drop_cost=1) for by_tenant in (True, False))
    light = (fair.tenant > 0) & (fair.time > 20)
    assert fair.loss(light) < 0.02 < 0.5 < plain.loss(light)
    assert fair.cost(1) < 1.05 * plain.cost(1)


def test_yesterdays_noisy_tenant_is_forgiven():
    days = (
        offers(1, 4, 60, [2, 0.3]),
        offers(2, 4, 600, [0.2, 0.2], 60),
        offers(3, 4, 60, [0.3, 2], 660),
    )
    run = share(np.concatenate(days), 4, drop_cost=1)
    assert run.loss((run.tenant == 0) & (run.time > 660)) < 0.03


@pytest.mark.parametrize("loads", [[2], [0.2] * 10, [2e-4] * 10_000], ids=len)
def test_a_lone_tenant_and_equal_ones_are_served_as_without_tenants(loads):
    rows = offers(1, 4, 60, loads)
    fair, plain = (share(rows, 4, by_tenant, 6, fixed=True) for by_tenant in (True, False))
    assert fair.cost(1) == pytest.approx(plain.cost(1), rel=0.005)
    assert np.nanmean(fair.latency) == pytest.approx(np.nanmean(plain.latency), rel=0.02)


class Summing(LocalTuner):
    def __init__(self):
        super().__init__({"drop_cost": 1, "fixed": True, "servers": 4, "window": 10**9})

    def gradient(self):
        report = self._controller.flush()
        return report.gradient[0] * report.window.duration


@pytest.mark.slow
@pytest.mark.parametrize(("loads", "limit"), [([0.9, 0.15, 0.15], 4), ([2, 0.25, 0.25], 10)])
def test_the_gradient_is_the_finite_difference(loads, limit):
    rows = offers(1, 4, 1500, loads)
    at, above = share(rows, 4, True, limit, Summing()), share(rows, 4, True, limit + 1, fixed=True)
    assert at.tuner.gradient() == pytest.approx(above.cost(1) - at.cost(1), rel=0.15)


def test_memory_and_messages_stay_small_among_endless_tenants():
    line = Line(1, CommandFilter(1, None), False, 10)
    for n in range(60_000):
        line.offer("a", 1, None, None, False, "noisy\n" + "x" * 999 if n % 2 else n)
    assert len(pickle.dumps((line.classes["a"].tenants, line._rejections))) < 50_000
    named = line.take()["rejected_tenants"]
    assert len(named) == limits.TENANTS
    assert next(iter(named.items())) == ("noisy?" + "x" * 58, 30_000)


def test_a_light_tenant_never_passes_the_gates_max():
    with Gate("q", None, threshold=2, max=3, fixed=True) as gate:
        assert sum(gate.admit(tenant="noisy") for _ in range(50)) == 2
        with gate.job(tenant=b"light"), pytest.raises(Refused), gate.job(tenant=7):
            pass
        with pytest.raises(TypeError, match="unhashable"):
            gate.admit("other", tenant=[])
