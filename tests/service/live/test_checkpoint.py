"""What a checkpoint brings back, in today's format and in every released one."""

import json
import math
import sqlite3
import zlib
from contextlib import closing
from pathlib import Path

import pytest

from queuetune.estimator import Settings
from queuetune.service.live import cache
from queuetune.service.live.checkpoint import BadCheckpoint, last_heard, pack, pack_controls, unpack
from queuetune.service.live.overrides import Overrides
from queuetune.service.live.record import FORMAT_VERSION, record_of
from queuetune.service.storage.store import FILE_NAME, Store
from tests.faults import Live
from tests.service.live.test_streams import SETTINGS, STREAM, shifted
from tests.sites import Site

FORMATS = Path(__file__).parent / "formats"
MODES = [
    {},
    {"shadow": True},
    {"total": 9, "optimiser": "users", "servers": 2},
    {"feedback": "multiplicative", "step": "decreasing", "step_size": 0.1},
    {"max_loss": 0.05, "lateness": 0.5},
    {"max_wait": 0.05, "window": "1s"},
]
NEWER_MODES = [{"admission": "toll"}, {"admission": "toll", "max_wait": 0.05, "shadow": True}]
# What release 0.2 itself read from each queue of each file, by "file queue".
FIGURES = json.loads((FORMATS / "figures.json").read_text())


def decided(live):
    return [(each["time"], each["thresholds"], each.get("feedback")) for each in live.commands]


def opened(checkpoint):
    return json.loads(zlib.decompress(checkpoint))


def without_cache(checkpoint):
    return zlib.compress(zlib.decompress(checkpoint))


def resumed(checkpoint, settings, commands=()):
    live = Live(settings)
    live.registry.resume("q", checkpoint, commands, events_missed=False)
    return live


def assert_the_rest_counts_once(live, queue):
    """The stream goes on from five messages before the checkpoint."""
    live.feed(STREAM[25:])
    live.intake.tick(math.inf)
    assert not live.intake.rejected
    assert queue.senders.duplicates == events_in(STREAM[25:30])
    assert not any(queue.controller.faults.values())
    assert counted(queue) == events_in(STREAM)


@pytest.mark.parametrize("mode", [*MODES, *NEWER_MODES], ids=str)
def test_a_resumed_queue_goes_on_as_an_undisturbed_one(mode):
    settings = Settings(drop_cost=0.5, **mode)
    stream = [*STREAM[:9], STREAM[10], STREAM[9], *STREAM[11:]]
    steady, live = Live(settings), Live(settings)
    steady.feed(stream)
    for start in range(0, len(stream), 5):
        live.feed(stream[start : start + 5])
        before, live = live, resumed(pack(live.queues["q"]), settings)
        live.commands, live.gradients = before.commands, before.gradients
        assert not before.intake.rejected
    assert [g["gradient"] for g in live.gradients] == [g["gradient"] for g in steady.gradients]
    assert decided(live) == decided(steady)
    controller = live.queues["q"].controller
    assert steady.commands or controller.advice not in ({}, controller.in_force)


def test_a_pin_before_the_first_event_can_be_read_back():
    live = Live(SETTINGS)
    live.feed([{"content": {"a": 1}}])
    live.registry.override("q", Overrides(pin={"a": 7}))
    assert decided(resumed(pack(live.queues["q"]), SETTINGS)) == [(0, {"a": 7}, None)]


def test_a_sender_that_has_sent_only_heartbeats_can_be_read_back():
    before = stored({}, [{"source": "s", "seq": 0, "content": {"a": 0}}])
    queue = unpack("q", without_cache(pack(before)))
    assert queue.senders.summary().places == {"": {"s": (0, -math.inf)}}


def events_in(messages):
    return sum(len(each["time"]) for each in messages)


def counted(queue):
    return sum(sum(each.values()) for each in queue.events.values())


def stored(mode, messages=STREAM[:30]):
    live = Live(Settings(drop_cost=0.5, **mode))
    live.feed(messages)
    return live.queues["q"]


# Today's format, as the next release will find it


@pytest.mark.parametrize("mode", [*MODES, *NEWER_MODES], ids=str)
def test_another_release_keeps_the_record_and_goes_on_tuning(monkeypatch, mode):
    before = stored(mode)
    checkpoint = pack(before)
    monkeypatch.setattr(cache, "CODE_DIGEST", bytes(32))
    live = resumed(checkpoint, before.controller.settings)
    queue = live.queues["q"]
    assert before.controller.so_far() != queue.controller.so_far() == (0, 0)  # The cache has gone.
    ours, theirs = (record_of(each).model_dump() for each in (queue, before))
    assert ours["loop"].pop("verdict") == pytest.approx(theirs["loop"].pop("verdict"))
    assert ours == theirs

    assert_the_rest_counts_once(live, queue)
    assert queue.counts["windows"] > before.counts["windows"]


def test_events_that_were_held_back_go_with_the_cache_and_count_as_a_gap():
    before = stored({"lateness": 0.5}, [each | {"seq": None} for each in STREAM[:30]])
    assert counted(before) < events_in(STREAM[:30])
    checkpoints = pack(before), without_cache(pack(before))
    assert [unpack("q", each).controller.faults["gap"] for each in checkpoints] == [0, 1]


def test_the_jobs_in_flight_outlive_the_cache_though_no_message_states_them():
    stream = [each | {"content": None} for each in STREAM]
    before = stored({}, stream[:31])
    live = resumed(without_cache(pack(before)), before.controller.settings)
    assert live.queues["q"].controller.content == {"a": 3, "b": 2}
    live.feed(stream[31:])
    assert not any(live.queues["q"].controller.faults.values())


def upgrade(site):
    checkpoint, settings = without_cache(pack(site.queue)), site.live.registry.config.defaults
    site.live = resumed(checkpoint, settings)


def test_a_saving_goes_on_from_the_same_own_limits_after_an_upgrade(monkeypatch):
    savings = []
    for upgrades in (False, True):
        site = Site(monkeypatch, threshold=60, drop_cost=0.8).run(50, 240).finish_probe(240)
        savings.append(site.queue.controller.saving)
        if upgrades:
            upgrade(site)
        savings.append(site.run(100, 240).queue.controller.saving)
    assert savings[1] > 2.5 * savings[0] > 0
    assert savings[3] == pytest.approx(savings[1], rel=0.1)


def test_a_saving_that_was_withheld_does_not_appear_after_an_upgrade(monkeypatch):
    site = Site(monkeypatch, drop_cost=0.8, no_probes=True).run(40, 240)
    assert site.queue.controller.saving is None
    assert site.queue.controller._replicas.verdict.saving > 1000
    upgrade(site)
    assert site.queue.controller._replicas.verdict.saved == 0


def test_the_advice_of_shadow_mode_outlives_an_upgrade_of_a_queue_with_replicas(monkeypatch):
    site = Site(monkeypatch, drop_cost=0.8, shadow=True).run(40, 120)
    advice = site.queue.controller.advice["a"]
    upgrade(site)
    later = [site.run(0.1, 120).queue.controller.advice["a"] for _ in range(100)]
    assert later[0] == advice
    assert max(later) < 50  # It errs high while the servers are learnt. The own limit is 100.
    assert advice - 2 <= later[-1] < 2 * advice


def test_an_upgrade_ends_a_probe(monkeypatch):
    site = Site(monkeypatch, drop_cost=0.8)
    while not (site.live.commands and "brief probe" in site.live.commands[-1]["reason"]):
        usual = site.limit if site.live.commands else None
        site.run(0.1, 120)
    upgrade(site)
    site.live.registry.send_due_commands()
    assert [each["thresholds"]["a"] for each in site.live.commands] == [site.limit, usual]
    assert site.limit > usual


@pytest.mark.parametrize("damage", [lambda data: data[:-10], lambda data: data[:-1] + b"?"])
def test_a_damaged_cache_is_dropped(damage):
    before = stored({})
    queue = unpack("q", damage(pack(before)))
    assert (queue.events, queue.controller.so_far()) == (before.events, (0, 0))


def test_an_object_that_cannot_be_cached_does_not_keep_the_record_from_being_stored():
    before = stored({})
    before.controller.callback = lambda: None
    assert unpack("q", pack(before)).command == before.command


def test_the_small_checkpoint_keeps_the_limits_and_controls():
    before = stored({})
    before.overrides = Overrides(paused=True)
    queue = unpack("q", small := pack_controls(before))
    assert len(small) < 1000
    assert (queue.overrides, queue.untuned) == (before.overrides, before.untuned)
    assert queue.controller.settings.threshold == before.command.thresholds


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda saved: saved.pop("overrides"), "overrides"),
        (lambda saved: saved.update(cost="much"), "cost"),
        (lambda saved: saved["loop"]["events"].pop("a"), "'a'"),
        (lambda saved: saved.update(format=FORMAT_VERSION + 1), "needs a newer queuetune"),
    ],
)
def test_a_record_that_is_not_whole_is_refused(damage, words):
    damage(saved := opened(pack(stored({}))))
    with pytest.raises(BadCheckpoint, match=words):
        unpack("q", zlib.compress(json.dumps(saved).encode()))


def test_a_record_without_its_checksum_is_refused():
    with pytest.raises(BadCheckpoint, match="checksum"):
        unpack("q", without_cache(pack(stored({})))[:-2])


def test_no_field_of_format_4_has_changed_its_name():
    """If this fails, read the top of service/live/record.py."""

    def holds(whole, part):
        if not isinstance(part, dict):
            return whole == part
        return all(key in whole and holds(whole[key], each) for key, each in part.items())

    text = (FORMATS / "record-4.json").read_bytes()
    record, then = record_of(unpack("q", zlib.compress(text))), json.loads(text)
    assert then["loop"]["usual_service_time"] > 0
    assert holds(json.loads(record.model_dump_json()), then)


# The formats of earlier releases


def fetched(tmp_path, fixture, name):
    """The .sql files in formats/ were written by releases. They never change."""
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as db:
        db.executescript((FORMATS / fixture).read_text())
    with closing(Store(tmp_path)) as store:
        return store.fetch(name)


def released(tmp_path, fixture, name):
    return fetched(tmp_path, fixture, name)[0]


@pytest.mark.parametrize("which", FIGURES)
def test_a_released_format_opens_with_the_figures_that_release_0_2_found(tmp_path, which):
    checkpoint, commands = fetched(tmp_path, *which.split())
    queue, then, expected = (
        unpack("q", checkpoint, commands),
        opened(checkpoint),
        {**FIGURES[which]},
    )
    controller, saved, doubts = queue.controller, expected.pop("saved"), expected.pop("doubts")
    del expected["saving"]
    if which.endswith("probing"):  # The advice is what the probe has replaced.
        expected["advice"] = {"a": int(queue.command.reason.split()[1])}
    assert expected == {
        "classes": list(controller.classes),
        "advice": controller.advice,
        "in_force": controller.in_force,
        "feedback": controller.feedback,
        "untuned": queue.untuned,
        "overrides": queue.overrides.model_dump(exclude_defaults=True),
        "version": queue.command and queue.command.version,
        "decisions": len(queue.decisions),
        "events": queue.events,
        "flow_events": controller.flow_events,
        "faults": controller.faults,
        "retries": controller.findings.retries,
        "duplicates": queue.senders.duplicates,
        "counts": queue.counts,
        "cost": queue.cost,
    }
    assert list(queue.decisions)[: len(then["decisions"])] == then["decisions"]
    kept = min(saved, 0) if "unchecked" in doubts else saved
    assert controller._replicas.verdict.saved == pytest.approx(kept)
    assert last_heard(checkpoint) == then.get("senders", {}).get("latest", 0)


@pytest.mark.parametrize(
    ("version", "number"),
    [(v, n) for v in (1, 2, 3) for n in range(len(MODES) + len(NEWER_MODES) * (v > 1))],
)
def test_tuning_goes_on_from_a_released_format(tmp_path, version, number):
    """These were written after STREAM[:30]. From format 2 on, STREAM[31] waited for its turn."""
    checkpoint = released(tmp_path, f"state-{version}.sql", str(number))
    settings = Settings(drop_cost=0.5, **[*MODES, *NEWER_MODES][number])
    live, figures = resumed(checkpoint, settings), FIGURES[f"state-{version}.sql {number}"]
    queue = live.queues["q"]
    assert queue.controller.thresholds == figures["in_force"] | figures["advice"]
    assert [each["version"] for each in live.commands] == [figures["version"]] * (
        not settings.shadow
    )

    assert_the_rest_counts_once(live, queue)
    assert queue.counts["windows"] > figures["counts"]["windows"]
    if not settings.shadow:
        queue.reconfigure(settings.model_copy(update={"max": {"a": 0}, "min": {"a": 0}}))
        live.feed(shifted(shifted(STREAM, 100_000, "seq"), 16))
        live.intake.tick(math.inf)
        assert live.commands[-1]["thresholds"]["a"] == 0
        versions = [each["version"] - figures["version"] for each in live.commands]
        assert versions == list(range(len(versions)))


@pytest.mark.parametrize(("fixture", "price"), [("state-2.sql", 1), ("state-3.sql", 0.8)])
def test_a_probe_that_a_released_format_was_in_ends(tmp_path, fixture, price):
    live = resumed(released(tmp_path, fixture, "probing"), Settings(drop_cost=price))
    live.registry.send_due_commands()
    probe, end = live.commands
    assert end["reason"] == "the probe is over"
    assert end["thresholds"] == {"a": int(probe["reason"].split()[1])}


def test_the_saving_of_format_3_is_shown_again_once_the_servers_are_known(tmp_path, monkeypatch):
    site = Site(monkeypatch, threshold=8, drop_cost=0.8)
    site.now += 1000
    site.live = resumed(released(tmp_path, "state-3.sql", "saving"), Settings(drop_cost=0.8))
    assert site.run(60, 240).queue.controller.saving > FIGURES["state-3.sql saving"]["saving"]


def test_a_service_starts_from_a_whole_file_of_format_3_and_still_admits_all(tmp_path):
    fetched(tmp_path, "state-3.sql", "0")
    with closing(Store(tmp_path)) as store:
        live = Live(Settings(drop_cost=0.5), store)
        assert {f"state-3.sql {name}" for name in live.queues} == {
            which for which in FIGURES if which.startswith("state-3")
        }
        live.registry.send_due_commands()
        assert all(queue.command.admit_all for queue in live.queues.values())


@pytest.mark.parametrize("version", [1, 2, 3])
def test_the_limits_from_before_the_first_command_can_be_restored(tmp_path, version):
    live = resumed(released(tmp_path, f"state-{version}.sql", "0"), Settings(drop_cost=0.5))
    live.registry.override("q", Overrides(shadow=True))
    assert (live.commands[-1]["restore"], live.commands[-1]["thresholds"]["b"]) == (True, 4)


def test_the_controls_of_format_1_come_back(tmp_path):
    live = resumed(released(tmp_path, "state-1-controls.sql", "q"), SETTINGS)
    assert live.queues["q"].overrides == Overrides(paused=True, pin={"a": 7})
    live.feed(STREAM[30:60])
    assert [command["thresholds"]["a"] for command in live.commands] == [7]
    live.registry.override("q", Overrides(paused=False, pin={"b": 1}))
    live.feed(STREAM[60:])
    assert live.commands[-1]["thresholds"] == {"a": 7, "b": 1}
