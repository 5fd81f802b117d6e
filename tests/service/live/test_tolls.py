"""A toll from the service to the real gate's rule, by messages, and across restarts."""

import heapq
import json

import pytest

from queuetune.adapters.client.admission import line as client
from queuetune.adapters.client.admission.commands import CommandFilter
from queuetune.adapters.client.admission.toll import hint_of, key_of
from queuetune.adapters.protocol.messages import shorten_command
from queuetune.estimator import Settings
from queuetune.estimator.core.hints import Hints
from queuetune.estimator.core.hints import hint_of as name_of
from queuetune.estimator.simulation.queue import SimulatedQueue
from queuetune.service.live.checkpoint import pack
from queuetune.service.live.overrides import Overrides
from tests.faults import Live
from tests.reference import bursty
from tests.support import decisions_of, hinted, tolled

SETTINGS = Settings(admission="toll", drop_cost=30)


class Line:
    """One server behind the gate's rule."""

    def __init__(self, seed, name=None, knows_toll=True, high=None):
        self.jobs = hinted(bursty(seed, 6000, [1.1], spread=1.2), "noisy")
        self.name = name
        self.knows_toll = knows_toll
        self.commands = CommandFilter(1, high)
        self.gate, self.inside = client.Line(100, self.commands, False, 10), []
        self.seq, self.cost, self.fates = 0, 0.0, []

    def obey(self, command):
        if orders := self.commands.accept(json.dumps(command).encode()):
            self.gate.obey(orders if self.knows_toll else orders._replace(toll=None))

    def message(self, start, count=40):
        jobs, rows = self.jobs[start : start + count], []
        for n, (time, size, hint) in enumerate(
            zip(jobs.time, jobs.size, jobs.hint.values(), strict=True), start
        ):
            while self.inside and self.inside[0][0] <= time:
                leaves, other, key = heapq.heappop(self.inside)
                self.gate.leave("departure", "a", 1, None, key)
                rows.append((leaves, "departure", other, None))
            event = "arrival" if self.gate.offer("a", 1, "id", key_of(hint), False) else "drop"
            rows.append((time, event, n, hint))
            self.fates.append(event)
            if event == "arrival":
                leaves = max([time, *(each[0] for each in self.inside)]) + size
                heapq.heappush(self.inside, (leaves, n, key_of(hint)))
            self.cost += leaves - time if event == "arrival" else 30
        columns = dict(zip(("time", "event", "id", "hint"), zip(*rows, strict=True), strict=True))
        stated = {"source": "s", "seq": self.seq, "class": "a", "servers": 1, "replica": self.name}
        self.seq += len(rows)
        thresholds = {"a": self.gate.classes["a"].threshold}
        return columns | stated | {"tolled": "tolled" in self.gate.take(), "thresholds": thresholds}


def play(lines, settings=SETTINGS, restarts=False, jobs=5000):
    live, commands = Live(settings), []
    for start in range(0, jobs, 40):
        live.feed([line.message(start) for line in lines])
        assert not live.intake.rejected
        commands += live.commands
        for line in lines if live.commands else ():
            line.obey(commands[-1])
        if restarts:
            checkpoint, live = pack(live.queues["q"]), Live(settings)
            live.registry.resume("q", checkpoint, events_missed=False)
        live.commands = []
    return live, commands


def test_the_gate_and_the_simulated_queue_apply_a_toll_alike():
    line = Line(1)
    toll = decisions_of(tolled(line.jobs, drop_cost=30, max=25)[0])[-1].toll
    (queue := SimulatedQueue(Settings())).obey({}, None, toll)
    line.obey({"version": 1, "thresholds": {"a": 1}, "toll": toll})
    line.message(0, len(line.jobs))
    events = queue.offer(line.jobs).event
    assert line.fates == [("arrival", "drop")[code] for code in events[events < 2]]
    assert 0.02 < line.fates.count("drop") / len(line.fates) < 0.2


@pytest.mark.parametrize("hint", [0, 1e-9, 0.7, 1, 2, 1448, 10**15, "a", "", "\0", None, -2, b"x"])
def test_the_gate_and_the_service_read_a_hint_alike(hint):
    assert key_of(hint) == name_of(hint) == Hints.of([hint_of(key_of(hint))]).names[0]


@pytest.mark.parametrize("more", [{}, {"max_wait": 8, "lateness": 5}], ids=str)
def test_a_restart_after_every_message_changes_no_command(more):
    settings = Settings(admission="toll", drop_cost=30, **more)
    steady, restarted = (play([Line(1)], settings, each, 2000)[1] for each in (False, True))
    assert [(c["thresholds"], c.get("toll")) for c in restarted] == [
        (c["thresholds"], c.get("toll")) for c in steady
    ]
    assert steady[-1]["toll"] and steady[-1]["mode"]["admission"] == "toll"


def test_a_replica_that_knows_only_thresholds_stays_well_tuned_beside_one_that_knows_the_toll():
    old, new, alone = Line(1, "old", knows_toll=False), Line(1, "new"), Line(1)
    play([old, new])
    play([alone], Settings(drop_cost=30))
    assert old.cost < 1.05 * alone.cost
    assert new.cost < 0.75 * alone.cost


def test_the_gate_keeps_its_own_max_and_a_pin_holds():
    live, commands = play([line := Line(1, high=4)], jobs=1000)
    assert line.gate.classes["a"].class_rules.max == 4 < commands[-1]["toll"]["classes"]["a"]["max"]
    live.registry.override("q", Overrides(pin={"a": 3}))
    live.feed([line.message(start) for start in range(1000, 1400, 40)])
    class_rules = live.commands[-1]["toll"]["classes"]["a"]
    assert (class_rules["min"], class_rules["max"], live.commands[0].get("toll")) == (3, 3, None)


def test_a_command_that_is_too_large_loses_its_toll_and_a_bad_toll_is_ignored():
    command = play([Line(1)], jobs=1000)[1][-1]
    (short,) = map(json.loads, shorten_command(json.dumps(command).encode(), 200))
    assert (short["thresholds"], short.get("toll")) == (command["thresholds"], None)
    class_rules = command["toll"]["classes"]["a"]
    for bad in ({"usual": [1, -1]}, {"steps": 5}, {"max": "9"}, {"first_step": 1e999}):
        toll = {"free": 1, "classes": {"a": class_rules | bad}}
        assert CommandFilter(1, None).accept(json.dumps(command | {"toll": toll}).encode()) is None
