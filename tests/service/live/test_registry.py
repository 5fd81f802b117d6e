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
