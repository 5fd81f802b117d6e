"""The metrics of gates that tune themselves, in one process and in several."""

import subprocess
import sys
import time
from contextlib import ExitStack, suppress

import pytest
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.multiprocess import MultiProcessCollector
from prometheus_client.parser import text_string_to_metric_families

from queuetune.adapters.client import Gate, GateCollector
from queuetune.adapters.client.local import collector
from queuetune.adapters.client.local.collector import SharedFile
from tests import shops
from tests.processes import eventually

# The first is prometheus-client's own recipe for several processes.
RECIPES = {
    "theirs": lambda: [MultiProcessCollector(None)],
    "ours": lambda: [GateCollector()],
    "both": lambda: [MultiProcessCollector(None), GateCollector()],
}


def values(name, recipe="theirs", **labels):
    registry = CollectorRegistry()
    for each in RECIPES[recipe]():
        registry.register(each)
    families = text_string_to_metric_families(generate_latest(registry).decode())
    return [
        sample.value
        for family in families
        for sample in family.samples
        if sample.name == f"queuetune_{name}" and labels.items() <= sample.labels.items()
    ]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("PROMETHEUS_MULTIPROC_DIR", str(tmp_path))
    return tmp_path


def figures(**named):
    return lambda: [(name, "A test", {"queue": "q"}, value) for name, value in named.items()]


TUNER = """
import sys
from queuetune.adapters.client.local.collector import SharedFile

named = dict(zip(("health", "content", "failed_total"), map(float, sys.argv[1:])))
SharedFile().write(lambda: [(name, "A test", {"queue": "q"}, n) for name, n in named.items()])
print(flush=True)
sys.stdin.read()
"""


def test_workers_are_merged_and_a_dead_one_leaves_only_its_counts(folder, monkeypatch):
    monkeypatch.setattr(collector, "MAX_AGE", 600)
    command, file = [sys.executable, "-c", TUNER, "2", "5", "30"], SharedFile()

    def merged(recipe):
        return [values(name, recipe) for name in ("health", "content", "failed_total")]

    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        file.write(figures(health=0, content=1, failed_total=2))
        assert list(map(merged, RECIPES)) == [[[2], [6], [32]]] * 3
        other.kill()
    file.write(figures(health=0, content=1, failed_total=3))
    assert list(map(merged, RECIPES)) == [[[0], [1], [33]]] * 3
    file.write(figures(health=0, content=1, failed_total=1), is_last=True)  # It began anew.
    assert list(map(merged, RECIPES)) == [[[], [], [34]]] * 3


def test_gauges_go_when_their_tuner_stops_though_nobody_else_writes(folder, monkeypatch):
    monkeypatch.setattr(collector, "MAX_AGE", 0.5)
    SharedFile().write(figures(health=2, failed_total=1))
    eventually(lambda: not values("health"))
    assert values("failed_total") == [1]


def test_the_recipe_for_several_processes_shows_a_gate_whose_jobs_fail(folder):
    with ExitStack() as stack:
        gate = stack.enter_context(Gate("site", None))

        def health_after_a_failure():
            with suppress(ZeroDivisionError), gate.job(route="GET /pay"):
                raise ZeroDivisionError
            return values("health", queue="site")

        eventually(lambda: health_after_a_failure() == [2])
        assert values("route_health", route="GET /pay") in ([1], [2])
        assert values("failed_total")[0] >= 3
    eventually(lambda: not values("health"))


def test_a_gate_has_the_verdict_of_a_hanging_route_and_of_its_repair(monkeypatch):
    day, seen = shops.Day(fails_after={"pay": 8}, begin=15, end=25, over=45), {}

    class Scraped(Gate):
        def poll(self):
            super().poll()
            if (second := int(time.monotonic())) not in seen:
                seen[second] = [
                    max(values("health", "ours", queue="scraped"), default=0),
                    *values("route_health", "ours", queue="scraped", route="POST /pay"),
                ]

    def make(clock):
        monkeypatch.setattr(time, "monotonic", clock)
        return stack.enter_context(Scraped("scraped", None, clock=clock, drop_cost=day.price))

    with ExitStack() as stack:
        shops.play(day, 1, make)
    assert [seen[second] for second in (8, 14, 20, 24, 44)] == [
        *[[0, 0]] * 2,
        *[[2, 2]] * 2,
        [0, 0],
    ]
