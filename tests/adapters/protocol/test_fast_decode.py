"""The compiled short cut must never read a message otherwise than pydantic does."""

import json
import math
import random
from fractions import Fraction

import numpy as np
import pytest

from queuetune.adapters.protocol import messages
from queuetune.adapters.protocol.fast_decode import lift_arrays
from queuetune.adapters.protocol.messages import BadMessage, decode_events, events_message

SOUND = (
    '{"source":"s","seq":7,"time":[0,-1.5, 1700000000.1234567],"size":[2,null,0.25],\n'
    '"event" : [ "drop","departure","drop" ],"class":["é","ab","a"],"content":{"a":1}}'
).encode()
PIECES = [*(bytes([each]) for each in b'"\\,:[]{}-+.0159en \t\0\x0b\xff'), b"null", b'"time"', b""]


def outcome(monkeypatch, payload, short_cut):
    monkeypatch.setattr(messages, "SHORT", 0 if short_cut else math.inf)
    try:
        events = decode_events(payload, sized=True)
    except BadMessage as error:
        return error.reason
    return events_message(events.batch, events.source, events.seq)


def read_numbers(texts):
    return lift_arrays(f'{{"time": [{",".join(texts)}]}}'.encode())[1]["time"].tolist()


def test_numbers_are_read_to_the_last_bit():
    rng = random.Random(1)
    texts = [repr(rng.choice([1, 1e3, 1.7e9, -1e14]) * rng.uniform(0.01, 1)) for _ in range(50_000)]
    for _ in range(50_000):
        digits = str(rng.randrange(10 ** rng.randint(1, 18))).zfill(21)
        point = rng.randint(1, 20)
        texts.append(f"{int(digits[:point])}.{digits[point:]}")
    assert read_numbers(texts) == list(map(float, texts))


def test_numbers_on_and_beside_the_middle_of_two_floats():
    rng, texts = random.Random(2), []
    for _ in range(20_000):
        value = 2.0 ** rng.uniform(0, 56)
        middle = (Fraction(value) + Fraction(np.nextafter(value, np.inf))) / 2
        decimals = 18 - len(str(int(value)))
        for digits in (str(int(middle * 10**decimals) + more) for more in (-1, 0, 1)):
            texts.append(f"{digits[:-decimals]}.{digits[-decimals:]}")
    assert read_numbers(texts) == list(map(float, texts))


def test_a_sound_batch_takes_the_short_cut(monkeypatch):
    expected = outcome(monkeypatch, SOUND, short_cut=False)
    assert expected["time"] == json.loads(SOUND)["time"]
    monkeypatch.delattr(messages, "_as_columns")
    assert outcome(monkeypatch, SOUND, short_cut=True) == expected


@pytest.mark.parametrize(
    "payload",
    [
        '{"more":{"time":[1]},"event":["departure"]}',
        '{"more":{"time":[1]},"time":[],"event":["departure"]}',
        '{"more":{"time":[1]},"\\u0074ime":[],"event":["departure"]}',
        '{"more":{"class":["a"]},"time":[1],"event":["departure"]}',
        '{"time":[1],"time":[2],"event":["departure"]}',
        '{"time":[1],"event":["departure"],"class":["a"],"class":"b"}',
        '{"time":[1],"event":["departure"],"class":["\\u00e9"]}',
        '{"time":[1],"event":["departure"],"class":[""]}',
        '{"time":[1e3],"event":["departure"]}',
        '{"time":[18446744073709551617],"event":["departure"]}',
        '{"time":[1],"event":["drop"],"size":[-1]}',
        '{"time":[null],"event":["departure"]}',
        '[{"time":[1],"event":["departure"]}]',
        json.dumps(
            {"time": [1] * 300, "event": ["abandon"] * 300, "class": [*map(str, range(300))]}
        ),
    ],
    ids=range(14),
)
def test_odd_spellings_mean_the_same(monkeypatch, payload):
    both = [outcome(monkeypatch, payload.encode(), short_cut) for short_cut in (False, True)]
    assert both[0] == both[1]


def test_damaged_batches_mean_the_same(monkeypatch):
    rng, accepted = random.Random(3), 0
    cuts = [SOUND[:length] for length in range(len(SOUND))]
    for number in range(10_000):
        payload = bytearray(cuts[number] if number < len(cuts) else SOUND)
        for _ in range(rng.randint(1, 2) * (number >= len(cuts))):
            place = rng.randrange(len(payload))
            payload[place : place + rng.randint(0, 2)] = rng.choice(PIECES)
        expected = outcome(monkeypatch, bytes(payload), short_cut=False)
        assert outcome(monkeypatch, bytes(payload), short_cut=True) == expected, payload
        accepted += isinstance(expected, dict)
    assert accepted > 500
