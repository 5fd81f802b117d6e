"""What a queue takes over from the broker and from its checkpoint."""

import pytest

from queuetune.adapters.protocol.messages import encode
from queuetune.service.live.checkpoint import pack
from tests.faults import Live
from tests.service.live.test_streams import SETTINGS, STREAM


def test_the_newest_retained_command_is_built_on_and_its_other_classes_stay():
    live = Live(SETTINGS)
    for version, threshold in ((70, 5), (60, 9)):
        live.intake.on_command("q", encode({"version": version, "thresholds": {"c": threshold}}))
    live.feed(STREAM)
    assert (live.commands[0]["version"], live.commands[-1]["thresholds"]["c"]) == (71, 5)


@pytest.fixture(scope="module")
def checkpoint():
    live = Live(SETTINGS)
    live.feed(STREAM[:30])
    return pack(live.queues["q"])


@pytest.mark.parametrize("shadow", [False, True])
def test_a_stored_command_is_sent_again_unless_in_shadow_mode(checkpoint, shadow):
    live = Live(SETTINGS.model_copy(update={"shadow": shadow}))
    live.registry.resume("q", checkpoint, events_missed=True)
    assert len(live.commands) == (not shadow)


@pytest.mark.parametrize("numbered", [False, True])
def test_a_restart_is_a_gap_unless_the_numbers_show_none(checkpoint, numbered):
    live = Live(SETTINGS)
    live.registry.resume("q", checkpoint, events_missed=True)
    live.feed([each if numbered else each | {"seq": None} for each in STREAM[30:33]])
    assert live.queues["q"].controller.faults["gap"] == (not numbered)


def test_at_the_limit_the_longest_silent_queue_makes_room_and_loses_nothing(monkeypatch):
    monkeypatch.setattr("queuetune.adapters.client.limits.QUEUES", 2)
    steady, live = Live(SETTINGS), Live(SETTINGS)
    steady.feed(STREAM)
    live.feed(STREAM[:30])
    for name in ("x", "q", "y", "z"):
        live.feed([{"source": "s"}], name)
        assert name != "y" or set(live.queues) == {"q", "y"}
    assert set(live.queues) == {"y", "z"}
    live.feed(STREAM[30:])
    ours, theirs = (each.queues["q"].controller for each in (live, steady))
    assert (ours.events, ours.thresholds) == (theirs.events, theirs.thresholds)
    assert not live.intake.rejected


def test_a_heartbeat_may_name_as_many_classes_as_a_batch():
    live, table = Live(SETTINGS), {f"c{n}": 1 for n in range(256)}
    live.feed([{"content": table, "thresholds": table}])
    assert len(live.queues["q"].controller.classes) == 256
    live.feed([{"content": {"another": 1}}])
    assert live.intake.rejected == {("q", "too_many_classes"): 1}
