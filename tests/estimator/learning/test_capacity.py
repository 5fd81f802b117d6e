"""The capacity model by itself, on blocks from a birth and death process."""

from dataclasses import replace

import numpy as np
import pytest

from queuetune.estimator import Batch
from queuetune.estimator.core.capacity import Claims
from queuetune.estimator.learning.blocks import IN_FLIGHT, Block
from queuetune.estimator.learning.capacity import CapacityModel
from queuetune.estimator.learning.claims import ClaimCheck
from queuetune.estimator.learning.curves import Fit
from queuetune.estimator.learning.surge import Surge
from queuetune.estimator.learning.usual import UsualTime
from queuetune.estimator.learning.waits import Waits

SEEDS = range(5)


class Queue:
    """`rates(jobs)` gives each replica's departures per second, from the jobs in flight in each."""

    def __init__(self, seed, replicas=1):
        self.rng, self.model, self.waits = np.random.default_rng(seed), CapacityModel(), Waits()
        self.jobs, self.peak, self.now = np.zeros(replicas, int), 0, 0.0

    def run(self, departures, offered, rates, limit=30, claims=Claims()):  # noqa: B008
        count = len(self.jobs)
        for _ in range(departures // 20):
            bins, rows = np.zeros((count, 2, len(IN_FLIGHT))), [[] for _ in range(count)]
            while bins[:, 1].sum() < 20:
                chances = np.r_[offered / count * (self.jobs < limit), rates(self.jobs)].cumsum()
                seconds = self.rng.exponential(1 / chances[-1])
                bins[range(count), 0, self.jobs - 1] += seconds * (self.jobs > 0)
                leaves, n = divmod(chances.searchsorted(self.rng.random() * chances[-1]), count)
                bins[n, 1, self.jobs[n] - 1] += leaves
                self.jobs[n] += 1 - 2 * leaves
                self.peak, self.now = max(self.peak, self.jobs[n]), self.now + seconds
                rows[n].append((self.now, "departure" if leaves else "arrival", "a"))
            for n, own in enumerate(rows):
                self.waits.add(replace(Batch.from_rows(own), replica=str(n)))
            self.waits.look()
            blocks = [Block(*each, 20 / count) for each in bins]
            found = self.model.update(blocks, 20 / offered, claims, count, self.peak, self.waits)
        return found


def pool(servers, seconds=0.1):
    return lambda jobs: np.minimum(jobs, servers) / seconds


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("servers", [1, 4, 12])
def test_the_knee_and_the_service_time_are_found(servers, seed):
    found = Queue(seed).run(4000, 8.5 * servers, pool(servers))
    assert found.has_knee
    assert found.median_servers == pytest.approx(servers, rel=0.2)
    assert found.throughput == pytest.approx(10 * servers, rel=0.2)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_queue_that_never_had_a_line_has_no_knee_and_is_not_sure(seed):
    found = Queue(seed).run(2000, 30, pool(1000))
    assert (found.has_knee, found.is_sure) == (False, False)
    assert found.service_time == pytest.approx(0.1, rel=0.1)


@pytest.mark.parametrize("seed", SEEDS)
def test_slower_jobs_are_told_from_a_line_and_do_not_move_the_usual_time(seed):
    slow, full = Queue(seed), Queue(seed)
    for queue, servers in ((slow, 1000), (full, 6)):
        queue.run(2000, 30, pool(servers))
    assert not slow.run(400, 30, pool(1000, 0.5)).has_knee
    assert full.run(400, 30, pool(6, 0.5)).has_knee
    assert full.model.capacity.throughput == pytest.approx(12, rel=0.3)
    for queue in (slow, full):
        assert queue.model.capacity.usual_service_time == pytest.approx(0.1, rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_contention_is_told_from_plain_sharing(seed):
    def choking(jobs):
        return pool(4)(jobs) * np.maximum(jobs / 4, 1) ** -0.4

    def contentions(offered, rates):
        queue = Queue(seed)
        return [queue.run(500, offered, rates, limit=12).contention for _ in range(12)][5:]

    assert np.median(contentions(30, choking)) > 0.15
    assert max(contentions(35, pool(4))) == 0


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_a_shared_bottleneck_is_told_from_servers_of_their_own(seed):
    def database(jobs):
        return jobs * pool(6)(jobs.sum()) / max(jobs.sum(), 1)

    shared, own = (Queue(seed, 3).run(4000, 52, each, limit=10) for each in (database, pool(2)))
    assert (shared.shared_by, own.shared_by) == (3, 1)
    assert (3 * shared.median_servers, own.median_servers) == pytest.approx((6, 2), rel=0.35)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("origin", ["stated", "configured", "ids"])
def test_a_true_claim_is_exact_and_a_false_one_is_overruled(origin, seed):
    true = Queue(seed).run(
        600 if origin == "ids" else 100, 250, pool(21), 60, Claims(**{origin: 21})
    )
    assert (true.servers, true.origin, true.is_sure) == (21, origin, True)
    false = Queue(seed).run(3000, 70, pool(8), claims=Claims(**{origin: 2}))
    assert (false.origin, false.median_servers) == ("events", pytest.approx(8, rel=0.3))


def test_a_flood_of_instant_jobs_does_not_become_usual_by_its_count():
    usual = UsualTime()
    usual.add(0.1, 1000, 100)
    usual.add(0.001, 1_000_000, 120)
    assert usual.seconds == pytest.approx(0.1)


def flow(offers, departures=0, job_seconds=0):
    return Fit(offers, departures, job_seconds, None, None)


@pytest.mark.parametrize(
    ("departures", "jobs", "is_refuted"),
    [(10, 5, True), (30, 5, False), (10, 15, False)],
    ids=["no line", "a line was cut", "the servers slow down"],
)
def test_a_limit_that_only_lowers_the_throughput_refutes_a_surge(departures, jobs, is_refuted):
    surge = Surge()
    for block in [flow(10, 10, 1)] * 100 + [flow(50, 30, 15)] * 10:
        surge.add(block, 1.0, 10_000)
    levels = [surge.add(flow(50, departures, jobs), 1.0, 10_000) for _ in range(15)]
    assert levels[-1] == (0 if is_refuted else 1)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_surge_is_seen_within_eighty_jobs_and_chance_is_none(seed):
    rng, surge = np.random.default_rng(seed), Surge()
    calm = [surge.add(flow(10), rng.gamma(10, 1 / 20), 10 * n) for n in range(1, 301)]
    assert calm[0] > 0.9  # The start counts as one.
    assert np.mean(calm[40:]) < 0.02
    assert [surge.add(flow(10), rng.gamma(10, 1 / 80), 3000) for _ in range(8)][-1] > 0.4


def test_the_surge_of_the_start_lasts_until_many_jobs_have_been_served():
    surge = Surge()
    assert [surge.add(flow(100), 1.0, served=10 * n) for n in range(1, 11)][-1] == pytest.approx(
        0.75
    )
    assert [surge.add(flow(100), 1.0, served=100 * n) for n in range(2, 5)][-1] == 0


def test_an_incident_becomes_the_usual_service_time_only_after_an_hour():
    usual = UsualTime()
    usual.add(0.1, 100_000, 1000)
    for _ in range(59):
        usual.add(1.0, 1000, 60)
    assert usual.seconds == pytest.approx(0.1)
    usual.add(1.0, 1000, 61)
    assert usual.seconds == pytest.approx(1.0)


def test_a_surge_lasts_through_a_spike_of_many_jobs_and_a_lasting_rise_becomes_usual():
    surge = Surge()
    for _ in range(100):
        surge.add(flow(100), 1.0, 10_000)
    levels = [surge.add(flow(100), 1 / 3, 10_000) for _ in range(2000)]
    assert levels[100] == 1
    assert levels[-1] == 0


def test_what_many_servers_did_does_not_refute_the_few_that_are_left():
    check = ClaimCheck()
    check.check(Claims(stated=16))
    check.add(10_000, 15.0)
    assert check.check(Claims(stated=2)).stated == 2
    check.add(10_000, 15.0)
    assert check.check(Claims(stated=2)).stated == 0
