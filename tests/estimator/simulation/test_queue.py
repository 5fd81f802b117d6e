import ciw
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from queuetune.estimator import Event, Settings
from queuetune.estimator.simulation.queue import SimulatedQueue
from tests.reference import Traffic, bursty, poisson
from tests.support import jobs_of


def simulate(traffic, thresholds):
    queue = SimulatedQueue(
        Settings(servers=traffic.servers, threshold=dict(zip("ab", thresholds, strict=True)))
    )
    return queue, queue.offer(jobs_of(traffic), until=np.inf)


def run_ciw(traffic, thresholds):
    """Ciw numbers its customers from 1 in order of arrival, also those who baulk."""

    class ServiceTime(ciw.dists.Distribution):
        def sample(self, t=None, ind=None):
            return float(traffic.service[ind.id_number - 1])

    def gaps(klass):
        return [*np.diff(traffic.time[traffic.klass == klass], prepend=0).tolist(), float("inf")]

    def baulk(name, threshold):
        def chance(n, Q, next_ind, next_node):
            held = sum(each.customer_class == name for each in next_node.all_individuals)
            return float(held >= threshold)

        return chance

    classes = list(enumerate(traffic.names))
    network = ciw.create_network(
        arrival_distributions={name: [ciw.dists.Sequential(gaps(k))] for k, name in classes},
        service_distributions={name: [ServiceTime()] for _, name in classes},
        baulking_functions={name: [baulk(name, thresholds[k])] for k, name in classes},
        number_of_servers=[traffic.servers],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(traffic.time[-1] + 1000)
    return simulation.get_all_records()


@pytest.mark.parametrize("servers", [1, 4])
def test_agrees_with_ciw_job_by_job(servers):
    traffic = bursty(1, 3000 / servers, [0.6, 0.5], servers)
    queue, events = simulate(traffic, [4, 7])
    records = run_ciw(traffic, [4, 7])
    for kind, event in (("service", Event.DEPARTURE), ("baulk", Event.DROP)):
        theirs = sorted((r.exit_date, r.customer_class) for r in records if r.record_type == kind)
        ours = events.event == event
        assert len(theirs) > 100
        assert events.time[ours] == pytest.approx([time for time, _ in theirs])
        assert [events.classes[k] for k in events.class_index[ours]] == [c for _, c in theirs]
    waits = sum(record.exit_date - record.arrival_date for record in records)
    assert queue.outcome["job_seconds"].sum() == pytest.approx(waits)


@given(st.integers(0, 10**6), st.integers(1, 9), st.tuples(*[st.integers(1, 40)] * 2))
def test_agrees_with_the_reference_also_with_ties(seed, servers, thresholds):
    traffic = poisson(seed, 400, 1.2, servers, classes=2)
    traffic.time, traffic.service = traffic.time.round(), traffic.service.round()
    outcome = simulate(traffic, thresholds)[0].outcome
    assert np.array_equal(
        [outcome["job_seconds"], outcome["dropped"]], traffic.measures(thresholds)[:2]
    )


@given(
    st.integers(0, 10**6), st.integers(1, 9), st.tuples(*[st.integers(1, 40)] * 2), st.booleans()
)
def test_jobs_give_up_as_in_the_reference(seed, servers, thresholds, ties):
    traffic = poisson(seed, 400, 1.5, servers, classes=2)
    traffic.patience = np.random.default_rng(seed).exponential(3, 400)
    for column in (traffic.time, traffic.service, traffic.patience) if ties else ():
        column.round(out=column)
    queue, events = simulate(traffic, thresholds)
    measures = [queue.outcome[key] for key in ("job_seconds", "dropped", "abandoned")]
    assert np.array(measures) == pytest.approx(traffic.measures(thresholds))
    assert events.time == pytest.approx(traffic.events(thresholds)[0])


def test_tells_nothing_of_the_future():
    queue = SimulatedQueue(Settings())
    jobs = jobs_of(Traffic(np.array([0.0, 1.0]), np.zeros(2, int), np.array([9.0, 9.0])))
    assert queue.offer(jobs).event.tolist() == [Event.ARRIVAL, Event.ARRIVAL]
    assert queue.run_until(10).time.tolist() == [9]
