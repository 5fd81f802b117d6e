"""Routes and failures on their way through messages, batches, recordings and commands."""

import json

import pytest

from queuetune.adapters.protocol.messages import Command, decode_events, encode, shorten_command
from queuetune.adapters.protocol.recording import Recorder
from queuetune.adapters.traces.formats.recorded import Recorded
from queuetune.adapters.traces.reading import Notes
from queuetune.estimator import Batch
from queuetune.estimator.core.events import DEPARTURE, concatenate

MESSAGE = {
    "time": [1, 2, 3, 4],
    "event": ["arrival", "departure", "abandon", "abandon"],
    "id": [1, 1, 2, 3],
    "served": [2],
    "route": ["a", "a", None, "b"],
    "failed": [False, True, True, True],
}
COLUMNS = ["a", "a", None, "b"], [False, True, True, False], [False, False, True, False]


def decode(message):
    return decode_events(encode(message)).batch


def columns(batch):
    return batch.route.values(), batch.failed.tolist(), batch.timed_out.tolist()


def test_only_a_job_that_was_served_can_fail_or_time_out():
    batch = decode(MESSAGE)
    assert (columns(batch), batch.event[2]) == (COLUMNS, DEPARTURE)


def test_one_route_may_stand_for_all_and_rows_have_both_fields():
    assert decode(MESSAGE | {"route": "a"}).route.values() == ["a"] * 4
    row = {"time": 1, "event": "departure", "route": "a", "failed": True}
    for batch in (decode(row), decode([row])):
        assert (batch.route.values(), batch.failed.tolist()) == (["a"], [True])


@pytest.mark.parametrize("rubbish", [None, 7, {}, [1, {}, "\n", "x" * 257]])
def test_what_cannot_be_a_route_counts_as_none(rubbish):
    batch = decode(MESSAGE | {"route": rubbish})
    assert (len(batch), batch.route) == (4, None)


def test_parts_and_joins_of_batches_keep_the_columns():
    batch, plain = decode(MESSAGE), Batch.from_rows([(5, "drop", "default")])
    joined = concatenate([batch[:2], batch.take(batch.time > 2), plain])
    assert columns(joined[:4]) == COLUMNS
    assert columns(joined[4:]) == ([None], [False], [False])
    given = Batch([1], [2], [0], ("c",), route=["a"], failed=[1])
    assert (given.route.names, given.route.index.dtype, given.failed.dtype) == (("a",), "i4", bool)
    with pytest.raises(ValueError, match="time and route"):
        Batch([1], [2], [0], ("c",), route=["a", "b"])


def test_a_recording_keeps_them(tmp_path):
    (recorder := Recorder(tmp_path, 10**6)).add("q", decode(MESSAGE), {})
    recorder.flush()
    recorded = Recorded()
    list(recorded.read((each.read_bytes() for each in tmp_path.iterdir()), Notes()))
    assert columns(list(recorded.batches())[-1]) == COLUMNS
    recorded.close()


def test_a_command_that_is_too_large_loses_its_reasons_before_its_routes():
    routes = {"GET /pay": {"limits": {"a": 2}, "why": "it hangs " * 50}}
    payload = Command(version=1, thresholds={"a": 9}, reason="x" * 999, routes=routes).encode()
    whole, terse, bare = (json.loads(shorten_command(payload, n)[0]) for n in (900, 200, 90))
    assert whole["routes"] == routes
    assert terse["routes"] == {"GET /pay": {"limits": {"a": 2}, "why": ""}}
    assert (bare["thresholds"], bare.get("routes")) == ({"a": 9}, None)
