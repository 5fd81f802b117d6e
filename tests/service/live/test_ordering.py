"""When the wait for a missing batch ends."""

import math

import pytest

from queuetune.estimator import Batch, Settings
from queuetune.estimator.core.events import LostEvents
from queuetune.estimator.core.state import GAP, SOURCE_RESTART
from queuetune.service.live import ordering as module
from queuetune.service.live.ordering import Ordering


def push(ordering, seq, time, now=0.0):
    released = ordering.push(Batch.from_rows([(time, "drop", "a")]), "s", seq, now)
    return [each.time[0] if isinstance(each, Batch) else each for each in released]


@pytest.fixture
def ordering():
    ordering = Ordering(Settings())
    assert push(ordering, 0, 0) == [0]
    return ordering


def test_four_later_batches_that_span_the_lateness_end_it_though_no_time_passes(ordering):
    assert [push(ordering, seq, 10 * seq) for seq in (2, 3, 4)] == [[], [], []]
    assert push(ordering, 5, 50) == [LostEvents(GAP), 20, 30, 40, 50]


def test_many_later_batches_within_the_lateness_do_not(ordering):
    assert not any(push(ordering, seq, seq / 100) for seq in range(2, 50))
    assert push(ordering, 1, 0.01) == [seq / 100 for seq in range(1, 50)]


def test_the_lateness_ends_it_on_our_clock(ordering):
    assert push(ordering, 2, 0.2, now=100) == ordering.expire(101.9) == []
    assert ordering.expire(102)[0] == LostEvents(GAP)


def test_too_many_held_batches_end_it(ordering, monkeypatch):
    monkeypatch.setattr(module, "MAX_HELD_BATCHES", 5)
    assert [len(push(ordering, seq, 0.1)) for seq in range(2, 8)] == [0] * 5 + [7]


def test_endless_duplicates_are_a_source_that_counts_and_keeps_time_anew(ordering):
    for seq in range(1, 300):
        push(ordering, seq, seq)
    again = [push(ordering, seq, seq) for seq in range(200)]
    assert again[100] == [LostEvents(SOURCE_RESTART), 100]
    assert (any(again[:100]), all(again[100:])) == (False, True)


def test_many_sources_of_one_message_are_merged_with_work_in_proportion(monkeypatch):
    copied, real = [], module.concatenate
    monkeypatch.setattr(module, "concatenate", lambda held: copied.append(len(held)) or real(held))
    ordering, released = Ordering(Settings()), []
    for n in range(3000):
        released += ordering.push(Batch.from_rows([(n / 300, "drop", "a")]), f"s{n}", 0, n / 300)
    released += ordering.expire(math.inf)
    assert [time for batch in released for time in batch.time] == [n / 300 for n in range(3000)]
    assert sum(copied) < 8 * 3000
