"""Derivatives by the service times."""

import numpy as np
import pytest

from queuetune.estimator import Batch, Controller, Settings, busy_period_derivatives
from tests.reference import Traffic, bursty, poisson
from tests.support import batch_of, watch


def scaled(traffic, factor):
    return Traffic(traffic.time, traffic.klass, traffic.service * factor, traffic.servers)


def test_the_discrete_form_is_the_paths_own_derivative():
    traffic, limits = bursty(1, 5000, [0.4, 0.4], spread=0.8), [999, 999]
    true = (scaled(traffic, 1 + 1e-9).measures(limits) - traffic.measures(limits))[0].sum() / 1e-9
    window = watch(batch_of(traffic, limits))[1]
    assert window.tally["slower_job_seconds"].sum() == pytest.approx(true, rel=1e-3)


def test_one_busy_period_against_finite_differences_and_the_stream():
    service = np.random.default_rng(1).uniform(1, 2, 7)
    traffic = Traffic(np.arange(7) * 0.5, np.zeros(7, int), service)
    result = busy_period_derivatives(service, service)
    later = (scaled(traffic, 1 + 1e-6).run([9])[0] - traffic.run([9])[0]) / 1e-6
    assert (result.discrete_workload, result.discrete_end) == pytest.approx(
        (later.sum(), later[-1])
    )
    fluid = watch(batch_of(traffic, [9]), model="fluid")[1].tally["slower_job_seconds"][0]
    assert result.fluid_workload == pytest.approx(fluid)
    assert result.fluid_end == pytest.approx(7 * service[-1])


@pytest.mark.parametrize("jobs", [1, 4, 50])
def test_constant_service_gives_the_two_closed_forms(jobs):
    result = busy_period_derivatives([0.3] * jobs, 1)
    assert result.discrete_workload == pytest.approx(jobs * (jobs + 1) / 2)
    assert result.fluid_workload == pytest.approx(jobs**2 / 2)
    assert result.fluid_end == pytest.approx(jobs) == result.discrete_end


@pytest.mark.slow
@pytest.mark.parametrize(
    ("traffic", "thresholds"),
    [
        (poisson(1, 500_000, 0.8), [999]),
        (poisson(1, 500_000, 0.95), [12]),
        (poisson(1, 500_000, 1.5), [8]),
        (bursty(1, 500_000, [0.5, 0.4]), [15, 5]),
        (bursty(1, 500_000, [0.9], spread=0.0), [10]),
    ],
)
def test_the_saving_of_10_percent_more_capacity(traffic, thresholds):
    costs = [
        scaled(traffic, f).measures(thresholds)[:2].sum(axis=1) @ [1, 50] for f in (1, 1 / 1.1)
    ]
    controller = Controller(Settings(drop_cost=50, fixed=True))
    report = controller.feed(batch_of(traffic, thresholds))[-1]
    true = (costs[0] - costs[1]) / traffic.time[-1]
    assert report.capacity_saving == pytest.approx(true, rel=0.2)


@pytest.mark.parametrize("model", ["discrete", "fluid"])
@pytest.mark.parametrize(("load", "threshold"), [(0.95, 12), (1.5, 8)])
def test_slower_service_drops_more_jobs(model, load, threshold):
    traffic = poisson(1, 500_000, load)
    slower, faster = (scaled(traffic, f).measures([threshold])[1, 0] for f in (1.02, 0.98))
    window = watch(batch_of(traffic, [threshold]), model=model)[1]
    assert window.tally["slower_drops"][0] == pytest.approx((slower - faster) / 0.04, rel=0.2)


@pytest.mark.parametrize(("servers", "leaves"), [(2, "departure"), (1, "abandon")])
def test_no_saving_is_stated_where_the_estimator_does_not_hold(servers, leaves):
    events = ["arrival", "departure", "arrival", leaves] * 50
    batch = Batch.from_rows((time, event, "a") for time, event in enumerate(events))
    assert Controller(Settings(servers=servers)).feed(batch)[-1].capacity_saving is None
