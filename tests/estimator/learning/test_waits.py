"""The watch of latency by itself, on queues whose latencies the clients have measured."""

import statistics
from dataclasses import replace

import numpy as np
import pytest

from queuetune.estimator import Batch
from queuetune.estimator.learning.waits import Waits
from tests.plants import Plant, Run, traffic

SEEDS = range(3)
WORK, CALM_SECONDS = 0.1, 60


def watched(jobs, servers, limit=10**6, ids=True):
    """The watch as the last job arrives, and the latencies of the jobs that came after the calm."""
    waits = Waits()

    def control(rows, run):
        if run.now <= jobs[-1].time:
            names = np.array([row[3] for row in rows]) if ids else None
            waits.add(replace(Batch.from_rows(row[:3] for row in rows), id=names))
            waits.look()

    queue = Plant({0: servers}, judged=(CALM_SECONDS + 5, np.inf))
    return waits, Run(queue, {"a": limit}, {"a": 1}, control).play(jobs).latencies


def calm_and_then(seed, rate, seconds=20, **shape):
    calm = traffic(seed, 30 * CALM_SECONDS, 30, WORK, **shape)
    more = traffic(seed + 100, rate * seconds, rate, WORK, **shape)
    return calm + [job._replace(time=job.time + CALM_SECONDS, id=job.id + 10**6) for job in more]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("ids", [True, False])
@pytest.mark.parametrize("spread", [0.0, 0.5, None])
def test_with_endless_servers_all_jobs_in_flight_are_demand(spread, ids, seed):
    """By Little's law, 1,000 jobs a second of 0.1 s each keep 100 in flight."""
    waits, _ = watched(calm_and_then(seed, 1000, 8, spread=spread), servers=10**6, ids=ids)
    assert waits.usual == pytest.approx(WORK, rel=0.15)
    assert waits.present.demand == pytest.approx(100, rel=0.3)
    assert waits.present.stretch == pytest.approx(1, abs=0.4)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("ids", [True, False])
def test_behind_a_full_pool_the_demand_is_its_servers_and_the_rest_wait(ids, seed):
    waits, latencies = watched(calm_and_then(seed, 160, spread=0.3), servers=8, limit=40, ids=ids)
    assert waits.usual == pytest.approx(WORK, rel=0.15)
    assert waits.present.demand == pytest.approx(8, rel=0.2)
    assert waits.present.stretch == pytest.approx(statistics.mean(latencies) / WORK, rel=0.2)
    assert waits.do_jobs_wait


def test_a_line_that_a_limit_holds_for_minutes_does_not_become_usual():
    waits, _ = watched(calm_and_then(0, 160, 300, spread=0.3), servers=8, limit=40)
    assert waits.usual < 2 * WORK
    assert waits.do_jobs_wait


@pytest.mark.parametrize("seed", SEEDS)
def test_latency_that_rises_with_every_crowd_shows_no_usual_time(seed):
    waits, _ = watched(traffic(seed, 1000, 30, WORK, spread=0.3), servers=1, limit=40)
    assert waits.usual == waits.present.demand == 0
    assert waits.do_jobs_wait


@pytest.mark.parametrize("seed", SEEDS)
def test_the_jobs_that_sat_out_a_stall_do_not_raise_the_usual_latency(seed):
    waits = Waits()

    def control(rows, _):
        batch = Batch.from_rows(row[:3] for row in rows)
        waits.add(replace(batch, id=np.array([row[3] for row in rows])))
        waits.look()

    queue = Plant({0: 100}, speed={6: 0.0, 16: 1.0})
    Run(queue, {"a": 30}, {"a": 1}, control).play(traffic(seed, 510, 30, WORK, spread=0.3))
    assert waits.lowest == pytest.approx(WORK, rel=0.15)


def test_jobs_that_have_left_unseen_do_not_count_as_waiting():
    waits = Waits()
    waits.add(Batch.from_rows([(0.0, "arrival", "a")] * 50))
    waits.add(replace(Batch.from_rows([(0.0, "arrival", "a")]), content={"a": 0}))
    for second in range(1, 300):
        waits.add(Batch.from_rows([(second, "arrival", "a"), (second + WORK, "departure", "a")]))
        waits.look()
    assert WORK < waits.lowest < WORK * (1 + 2.1 / 299**0.5)  # two standard errors above
    assert not waits.do_jobs_wait


@pytest.mark.parametrize("seed", SEEDS)
def test_a_process_that_stands_still_for_a_moment_has_no_line(seed):
    jobs, waits = traffic(seed, 3000, 500, WORK, spread=0.3), Waits()
    rows = [(job.time, "arrival", job.id) for job in jobs]
    rows += [(job.time + job.work, "departure", job.id) for job in jobs]
    stopped = [(at + 0.5 * (at > 4), event, name) for at, event, name in sorted(rows) if at < 5]
    for first in range(0, len(stopped), 50):
        part = stopped[first : first + 50]
        batch = Batch.from_rows((at, event, "a") for at, event, _ in part)
        waits.add(replace(batch, id=np.array([name for *_, name in part])))
        waits.look()
        assert not waits.do_jobs_wait
