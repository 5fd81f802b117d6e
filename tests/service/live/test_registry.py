"""What a queue takes over from the broker and from its checkpoint."""

import pytest

from queuetune.adapters.protocol.messages import encode, events_message
from queuetune.estimator import Settings
from queuetune.service.live.checkpoint import pack
from queuetune.service.live.overrides import Overrides
from tests.faults import Live
from tests.plants import Run, traffic
from tests.scenarios import Driver, plant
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


def test_pausing_during_a_probe_sends_the_limit_from_before_it_at_once():
    live, driver = Live(Settings(drop_cost=2)), Driver("ids")

    def control(rows, run):
        if not live.queues or not live.queues["q"].overrides.paused:
            live.feed([events_message(driver.batch(rows, run))])
            run.limits.update(live.commands[-1]["thresholds"] if live.commands else {})
            if live.commands and "a brief probe" in live.commands[-1]["reason"]:
                live.registry.override("q", Overrides(paused=True))

    Run(plant(6), {"a": 100}, {"a": 2}, control).play(traffic(1, 3000, 180, 0.05))
    before, probe, after = (each["thresholds"]["a"] for each in live.commands[-3:])
    assert before == after < probe


def test_a_queue_that_says_it_is_patient_has_five_times_the_default_price():
    def price(**more):
        live = Live(Settings())
        live.feed(message | more for message in STREAM)
        return live.queues["q"].timeline.latest.prices.drop[0]

    assert price(patient=True) == pytest.approx(5 * price(), rel=0.05)
