import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from queuetune.adapters.client.errors import InputError
from queuetune.adapters.client.transport.address import Broker
from queuetune.adapters.protocol.messages import BadMessage, decode_events, encode, events_message
from queuetune.estimator import Batch
from queuetune.estimator.core.events import EVENT_NAMES, NO_ID
from tests.support import message_of


def decode(message):
    return decode_events(message if isinstance(message, bytes) else json.dumps(message).encode())


@pytest.mark.parametrize(
    "message",
    [
        {"time": 1700000000.25, "event": "drop", "class": "a"},
        [{"time": "2023-11-14T22:13:20.25Z", "event": "drop", "class": "a", "id": 7, "size": 3}],
        {"time": "2023-11-14T23:13:20.25+01:00", "event": "drop", "class": "a", "extra": {}},
        {"time": ["2023-11-14 22:13:20.25"], "event": ["drop"], "class": ["a"], "id": ["x"]},
        {"time": [1700000000.25], "event": ["drop"], "class": "a"},
    ],
)
def test_every_form_means_the_same(message):
    expected = {"time": [1700000000.25], "event": ["drop"], "class": ["a"]}
    assert message_of(decode(message).batch) == expected


def test_a_missing_class_is_default():
    rows = [{"time": 1, "event": "drop"}, {"time": 1, "event": "drop", "class": 7}]
    assert message_of(decode(rows).batch)["class"] == ["default", "7"]


@pytest.mark.parametrize("message", [[], {}, {"time": [], "event": []}, {"source": "s", "seq": 4}])
def test_a_heartbeat_has_no_events(message):
    assert len(decode(message).batch) == 0


@pytest.mark.parametrize(
    ("message", "reason", "words"),
    [
        (b"", "not_json", "JSON"),
        (b"\xff\xfe", "not_json", "JSON"),
        (b"[" * 100_000, "not_json", "recursion"),
        (b" " * 2**25, "too_large", "MiB"),
        (b'{"time": NaN, "event": "drop"}', "invalid", "finite"),
        (b'{"time": [1e999], "event": ["drop"]}', "invalid", "finite"),
        (5, "invalid", "object"),
        ({"hello": 1}, "invalid", "neither"),
        ({"event": "drop"}, "invalid", "time: Field required"),
        ({"time": True, "event": "drop"}, "invalid", "time"),
        ({"time": "noon", "event": "drop"}, "invalid", "'noon'"),
        ({"time": 1, "event": "leave"}, "invalid", "'departure'"),
        ({"time": 1, "event": "drop", "size": -1}, "invalid", "size"),
        ({"time": [1, 2], "event": ["drop"]}, "invalid", "event has 1"),
        ({"time": [1]}, "invalid", "event has 0"),
        ({"time": [1], "event": ["drop"], "class": []}, "invalid", "class has 0"),
        ({"time": [1], "event": ["drop"], "id": [1, 2]}, "invalid", "id has 2"),
        ({"time": [1], "event": ["drop"], "route": []}, "invalid", "route has 0"),
        ({"time": [1], "event": ["drop"], "hint": "a"}, "invalid", "hint: .*array"),
        ({"time": [1], "event": ["drop"], "failed": [{}]}, "invalid", "failed.0: .*boolean"),
        ({"replica": 7}, "invalid", "replica: .*string"),
        ({"last": "soon"}, "invalid", "last: .*boolean"),
        ({"obeying": "nobody"}, "invalid", "obeying: .*admit_all"),
        ({"served": 7}, "invalid", "served: .*array"),
        ({"rejected_tenants": {"a": -1}}, "invalid", "rejected_tenants.a"),
        ({"rejected_tenants": dict.fromkeys("abcdefghijk", 1)}, "invalid", "at most 10"),
        ({"content": {"a": -1}}, "invalid", "content.a"),
        ({"content": {"a": 10**9}}, "too_large", "content"),
        ({"time": 1, "event": "drop", "class": "a\x1b[2J"}, "bad_name", "control"),
        ({"time": 1, "event": "drop", "class": "a" * 300}, "bad_name", "256"),
        ({"thresholds": {str(n): 1 for n in range(300)}}, "too_many_classes", "256"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_bad_message_is_refused_with_its_cause(message, reason, words):
    with pytest.raises(BadMessage, match=words) as caught:
        decode(message)
    assert caught.value.reason == reason


names = st.text(st.characters(exclude_categories=["C"]), min_size=1, max_size=8)


@given(st.lists(st.tuples(st.floats(-1e12, 1e12), st.sampled_from(EVENT_NAMES), names)))
def test_what_is_encoded_decodes(rows):
    batch = Batch.from_rows(rows)
    decoded = decode(events_message(batch, "s", 3))
    assert (message_of(decoded.batch), decoded.source, decoded.seq) == (message_of(batch), "s", 3)


def test_broker_addresses():
    assert Broker.parse("mqtt://[::1]:99") == Broker("::1", 99)
    assert Broker.parse("localhost") == Broker("localhost", 1883)
    for bad in ("http://localhost", "mqtt://localhost:99999", "mqtt://"):
        with pytest.raises(InputError, match="mqtt://HOST:PORT"):
            Broker.parse(bad)


def test_ids_of_any_kind_are_matched_and_unusable_ones_ignored():
    ids = [7, "7", "job-1", 2**70, None, {"a": 1}, "", 7, "job-1", 2**70]
    batch = decode({"time": [1] * 10, "event": ["drop"] * 10, "id": ids}).batch
    assert len(set(batch.id[:4])) == 4
    assert batch.id[4:].tolist() == [NO_ID] * 3 + batch.id[[0, 2, 3]].tolist()


@pytest.mark.parametrize("count", [1, 2000])  # A long batch is read another way.
def test_ids_and_servers_survive_being_written_again(count):
    message = {"time": [1.5] * count, "event": ["drop"] * count, "id": ["x"] * count, "servers": 8}
    batch = decode(message).batch
    again = decode(encode(events_message(batch, "s", 0))).batch
    assert (again.servers, again.id.tolist()) == (8, batch.id.tolist())
    assert NO_ID not in again.id
