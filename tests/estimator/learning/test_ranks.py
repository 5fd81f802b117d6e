"""The servers that ids show, on queues that run with a fixed limit."""

from collections import Counter

import numpy as np
import pytest

from queuetune.estimator.core import jit
from queuetune.estimator.learning import ranks
from tests.drills import SIZES, Drill
from tests.plants import Plant

SEEDS = range(4)
JOBS = 3000


@jit.compiler().njit
def _shown_after_each(state, departures, shown):
    for n in range(len(departures)):
        ranks.add_rank(state[0], int(departures[n, 0]), int(departures[n, 1]), 1, departures[n, 2])
        shown[n] = ranks.servers_shown(state[0])


def shown(seed, plant, rate, sizes, limit=10**9, **more):
    """The number after each departure. A job takes a second on average.

    The learner believes a 1 only where it is also given.
    """
    inside, departures = {}, []

    def watch(rows, _):
        for time, event, _, name in rows:
            if event == "arrival":
                inside[name] = time
            elif event == "departure":
                rank, usual = list(inside).index(name) + 1, 1 / (1 + more.get("free_jobs", [0])[0])
                departures.append((rank, len(inside), (time - inside.pop(name)) / usual))

    Drill(seed, plant, 1.0, 1.0, sizes, ((JOBS / rate, rate, 1),), **more).play(watch, limit)
    numbers = np.zeros(len(departures), int)
    _shown_after_each(np.zeros(1, ranks.RANKS), np.array(departures), numbers)
    return numbers


@pytest.mark.parametrize("sizes", ["exponential", "long tail", "cheap or costly"])
@pytest.mark.parametrize("servers", [1, 2, 5, 12])
@pytest.mark.parametrize("bypassing", [0, 3])
def test_a_line_shows_its_servers_exactly(servers, sizes, bypassing):
    for seed in SEEDS:
        queue, limit = Plant({0: servers}), 4 * servers + 10
        numbers = shown(seed, queue, 1.3 * servers, sizes, limit, free_jobs=(bypassing, 0.02))
        assert np.mean(numbers == servers) > 0.85
        assert np.mean((numbers != servers) & (numbers > 1)) < 0.02


@pytest.mark.parametrize("sizes", SIZES)
@pytest.mark.parametrize("in_flight", [3, 10, 40])
def test_hardly_ever_is_a_number_shown_where_no_job_waits(in_flight, sizes):
    numbers = [shown(seed, Plant({0: 1000}), in_flight, sizes) for seed in SEEDS]
    assert np.mean(np.concatenate(numbers) > 1) < 0.01


@pytest.mark.parametrize("sizes", SIZES)
def test_hardly_ever_is_a_number_shown_where_jobs_share_the_servers(sizes):
    numbers = [shown(seed, Plant({0: 6}, "none"), 8, sizes, limit=30) for seed in SEEDS]
    assert np.mean(np.concatenate(numbers) > 1) < 0.01


@pytest.mark.parametrize("servers", [8, 24])
def test_jobs_of_like_length_do_not_pass_for_fewer_servers(servers):
    for seed in SEEDS:
        numbers = shown(seed, Plant({0: servers}), 1.3 * servers, "alike", 4 * servers)
        assert np.mean((numbers > 1) & (numbers < servers)) < 0.05


def test_a_number_is_given_up_when_servers_are_added_behind_a_tight_limit():
    state, numbers = np.zeros(1, ranks.RANKS), np.zeros(300, int)
    line = [(rank, 10, 5.0) for rank in (1, 2)] * 50
    tight = [(rank, 3, 1.5) for rank in (1, 2)] * 50  # The third job waits; and then it does not.
    _shown_after_each(state, np.array(line + tight + [(1, 3, 1.0), (3, 3, 1.0)] * 50), numbers)
    assert numbers[[99, 199, 299]].tolist() == [2, 2, 0]


def shown_after(departures):
    numbers = np.zeros(len(departures), int)
    _shown_after_each(np.zeros(1, ranks.RANKS), np.array(departures, float), numbers)
    return numbers[-1]


def test_only_a_quick_job_may_overtake_the_whole_line():
    line = [(rank, 10, 5.0) for rank in (1, 2)] * 50
    assert shown_after(line + [(10, 10, 0.01)] * 100) == 2
    assert shown_after(line + [(10, 10, 3.0)] * 5) == 0


def test_jobs_that_leave_in_order_beside_long_ones_show_no_number():
    assert shown_after([(20, 60, 5.0)] * 40) == 0
    assert shown_after([(20, 60, 5.0), (15, 60, 5.0)] * 20) == 20


@pytest.mark.parametrize(("before", "after"), [(4, 9), (9, 4)])
def test_a_change_of_the_servers_shows_within_some_hundred_jobs(before, after):
    for seed in SEEDS:
        numbers = shown(seed, Plant({0: before, 100: after}), 12, "exponential", limit=40)
        changed = 100 * before
        assert Counter(numbers[: changed - 50]).most_common(1)[0][0] == before
        assert set(numbers[changed + 400 :]) == {after}
