"""A broker that hangs up on what it will not take."""

from queuetune.adapters.brokers import outbox as module
from queuetune.adapters.brokers.outbox import Letter, Outbox


def drain(outbox, refuses):
    """What arrives, and the connections that are lost."""
    arrived, lost = [], 0
    while letters := outbox.take(10):
        while letters and not refuses(letters[0]):
            arrived.append(letters.pop(0))
            outbox.delivered(arrived[-1])
        lost += bool(letters)
        outbox.settled(letters)
        assert lost < 50
    return [(each.topic, len(each.payload)) for each in arrived], lost


def test_a_forbidden_topic_is_set_aside_and_its_retained_message_tried_again_later(monkeypatch):
    outbox = Outbox(None)
    for topic in "abbc":
        outbox.add(Letter(topic, b"x", topic == "b", None))
    assert drain(outbox, lambda letter: letter.topic == "b") == ([("a", 1), ("c", 1)], 3)
    later = module.time.monotonic() + module.SET_ASIDE + 1
    monkeypatch.setattr(module.time, "monotonic", lambda: later)
    assert drain(outbox, lambda _: False) == ([("b", 1)], 0)


def test_the_limit_falls_until_a_message_fits_and_stays_there():
    outbox = Outbox(None)
    for _ in range(3):
        outbox.add(Letter("wide", bytes(100_000), False, lambda payload, room: [payload[:room]]))
        outbox.add(Letter("calm", b"x", False, None))
    arrived, lost = drain(outbox, lambda letter: len(letter.payload) > 20_000)
    assert [topic for topic, _ in arrived] == ["wide", "calm"] * 3
    assert 10_000 < arrived[0][1] <= 20_000
    assert lost <= 10


def test_a_connection_that_is_merely_lost_changes_nothing():
    outbox, failures = Outbox(None), [True, True]
    outbox.add(Letter("a", bytes(50_000), False, None))
    assert drain(outbox, lambda _: failures and failures.pop()) == ([("a", 50_000)], 2)
