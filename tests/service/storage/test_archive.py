"""A day of history: thinned, bounded, and there after a restart."""

import re
import sqlite3
from contextlib import closing

import pytest

from queuetune.service.live.checkpoint import pack
from queuetune.service.storage import archive
from queuetune.service.storage.archive import FILE_NAME, Archive
from tests.conftest import ROOT
from tests.faults import Live
from tests.sites import Site

DAY = 86_400


def test_an_incident_can_be_found_a_day_later_with_what_was_done(monkeypatch, tmp_path):
    site = Site(monkeypatch, drop_cost=1).run(30, 20).run(30, 160)
    rejected, began = site.refused, site.now - 30
    site.control(pin={"a": 6})
    with closing(Archive(tmp_path)) as kept:
        kept.take([site.run(3, 0).queue])
        assert len(kept.samples("q", 300)) > 50
        sample = site.queue.timeline.open_sample._replace(rate=0.0)
        for _ in range(DAY // 20 - 50):
            site.now += 20
            site.queue.timeline.unsaved.append(sample._replace(at=site.now, seconds=20))
            kept.take([site.queue])
    with closing(Archive(tmp_path)) as kept:
        day, actions = kept.samples("q", DAY), kept.actions("q", DAY, 1000, None, None)
        assert len(day) <= DAY / 300 + 1
        found = sum(each.rate * each.seconds * (each.refused or 0) for each in day)
        assert found == pytest.approx(rejected, rel=0.03)
        assert len(actions) == len(site.live.commands) + 1
        ((_, pinned),) = kept.actions("q", DAY, 9, None, "operator")
        assert (pinned.text, pinned.at > began) == ("a pinned at 6", True)
        assert (pinned.refused, pinned.median) == pytest.approx((0.5, 0.09), rel=0.5)
        assert kept.actions("q", DAY, 2, actions[1][0], None) == actions[2:4]
        assert kept.actions("q", 3600, 9, None, None) == []
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as db:
        assert db.execute("SELECT count(*) FROM samples").fetchone()[0] < 750


def test_decisions_are_bounded_and_an_operators_actions_are_kept(monkeypatch):
    monkeypatch.setattr(archive, "MAX_DECISIONS", 5)
    site = Site(monkeypatch).run(1, 20)
    for by in ["operator", *["queuetune"] * 20]:
        site.queue.add_action(by, "text")
    with closing(Archive(None)) as kept:
        kept.take([site.queue])
        assert len(kept.actions("q", 60, 99, None, None)) == 6
        kept.delete("q")
        assert (kept.actions("q", 60, 99, None, None), kept.samples("q", 60)) == ([], [])


@pytest.mark.parametrize("script", [None, "PRAGMA user_version = 99", "CREATE TABLE theirs (a)"])
def test_a_file_that_cannot_be_used_is_left_alone(monkeypatch, tmp_path, script):
    path = tmp_path / FILE_NAME
    if script:
        with closing(sqlite3.connect(path)) as db:
            db.executescript(script)
    else:
        path.write_bytes(b"rubbish" * 1000)
    before, site = path.read_bytes(), Site(monkeypatch).run(3, 20)
    with closing(Archive(tmp_path)) as kept:
        kept.take([site.queue])
        assert kept.failing
        assert kept.samples("q", 60)
    assert path.read_bytes() == before


def test_format_1_opens(monkeypatch, tmp_path):
    Site(monkeypatch).now += 60
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as db:
        db.executescript((ROOT / "tests/service/storage/history-1.sql").read_text())
    with closing(Archive(tmp_path)) as kept:
        assert [each.in_force for each in kept.samples("q", 300)][-1] == [6]
        assert kept.actions("q", 300, 9, None, "operator")[0][1].text == "a pinned at 6"
    for name, version in {FILE_NAME: 2, "history.format-1.sqlite": 1}.items():
        with closing(sqlite3.connect(tmp_path / name)) as db:
            assert db.execute("PRAGMA user_version").fetchone() == (version,)


def test_a_restart_leaves_a_row_for_its_gap_and_the_events_of_the_gap_are_not_the_present(
    monkeypatch,
):
    site = Site(monkeypatch, drop_cost=1).run(20, 20)
    with closing(Archive(None)) as kept:
        kept.take([site.queue])
        checkpoint, settings = pack(site.queue), site.live.registry.config.defaults
        with monkeypatch.context() as away:  # The gate keeps its events meanwhile.
            away.setattr(site, "_report", lambda: None)
            site.run(40, 160)
        site.live = Live(settings)
        site.live.registry.resume("q", checkpoint, events_missed=True)
        assert site.run(4, 160).shown["span"] < 4
        kept.take([site.queue])
        *later, gap = [each for _, each in kept.actions("q", 10, 99, None, None)]
    assert re.match(r"no figures for 4[01] s", gap.text)
    assert later and all(each.median and each.refused is not None for each in later)
