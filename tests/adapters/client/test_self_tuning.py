"""A gate that tunes itself: alone, and while its service is away."""

import logging
import os
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress

import pytest
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.parser import text_string_to_metric_families

from queuetune.adapters.client import Gate, GateCollector, Refused
from queuetune.adapters.client.admission.commands import MAX_LIMIT
from queuetune.adapters.client.local import local_estimator, tuning_thread
from queuetune.adapters.client.transport import reporter
from queuetune.adapters.client.transport.pace import Pace
from queuetune.service.http.metrics import METRICS
from tests.drills import alone, draw
from tests.processes import eventually, free_port


@contextmanager
def overloaded(gate, seconds=0.01):
    """40 clients with short pauses, and 2 servers. Gives the clients' errors."""
    stop, servers, errors = threading.Event(), threading.Semaphore(2), []

    def client():
        while not stop.wait(0.05):
            try:
                with suppress(Refused), gate.job(), servers:
                    time.sleep(seconds)
            except Exception as error:
                errors.append(error)

    gate.workers = 2
    threads = [threading.Thread(target=client) for _ in range(40)]
    for each in threads:
        each.start()
    try:
        yield errors
    finally:
        stop.set()
        for each in threads:
            each.join()


def limit(gate):
    return gate.thresholds.get("default", 100)


def scrape():
    (registry := CollectorRegistry()).register(GateCollector())
    families = text_string_to_metric_families(generate_latest(registry).decode())
    return [sample for family in families for sample in family.samples]


def metric(name, **labels):
    wanted = f"queuetune_{name}"
    return sum(s.value for s in scrape() if s.name == wanted and labels.items() <= s.labels.items())


def test_it_cuts_a_costly_line_says_so_and_has_the_services_metrics(caplog):
    caplog.set_level(logging.INFO, "queuetune")
    with Gate("site", broker=None, drop_cost="30ms") as gate:
        with overloaded(gate):
            eventually(lambda: limit(gate) < 20)
            eventually(lambda: metric("events_total", event="drop") > 0)  # The cut comes first.
        assert "site: default 100 -> " in caplog.text
        eventually(lambda: metric("content") == 0 < metric("events_total", event="drop"))
        assert metric("drop_cost", queue="site") == 0.03
        for sample in scrape():
            labels = METRICS[sample.name.removeprefix("queuetune_")][0]
            assert sorted(sample.labels) == sorted(labels.split())
    assert scrape() == []


def test_in_shadow_mode_it_only_advises(caplog):
    caplog.set_level(logging.INFO, "queuetune")
    with Gate("site", None, drop_cost="30ms", shadow=True) as gate, overloaded(gate):
        eventually(lambda: 0 < metric("threshold") < 50 and "the advice is" in caplog.text)
        assert (limit(gate), metric("events_total", event="drop")) == (MAX_LIMIT, 0)


@pytest.mark.parametrize(
    ("keys", "error", "words"),
    [
        ({"drop_cost": "1 sec"}, ValueError, "drop_cost: the units of time"),
        ({"dropcost": 1}, TypeError, "unknown argument dropcost"),
        ({"deadline": 1, "max_p99": 1}, ValueError, "give one"),
        ({"username": "a"}, TypeError, "needs a broker"),
    ],
)
def test_a_wrong_key_is_refused_at_once(keys, error, words):
    with pytest.raises(error, match=words):
        Gate("site", None, **keys)


def test_a_fault_in_the_tuning_lifts_its_limit_and_reaches_no_request(monkeypatch, caplog):
    with Gate("site", None, drop_cost="30ms") as gate, overloaded(gate) as errors:
        eventually(lambda: limit(gate) < 20)
        with monkeypatch.context() as patch:
            patch.setattr(local_estimator.load().LocalTuner, "feed", lambda *_: 1 / 0)
            eventually(lambda: limit(gate) == 100)
        eventually(lambda: limit(gate) < 20)
    assert not errors
    assert "ZeroDivisionError" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("family", ["spike", "slow database", "choking", "bursts"])
def test_it_does_on_a_bad_day_what_the_service_does(family):
    drill = draw(family, 1)
    assert alone(drill).cost == pytest.approx(drill.tuned()[0].cost, rel=0.03)


@pytest.mark.parametrize(
    ("keys", "admitted"), [({}, 300), ({"threshold": 7}, 7), ({"max": 200}, 200)]
)
def test_shadow_mode_has_only_the_limit_that_was_stated(keys, admitted):
    with Gate("site", None, shadow=True, **keys) as gate:
        assert sum(gate.admit() for _ in range(300)) == admitted


def test_with_a_clock_it_has_no_thread_or_file_and_tunes_when_polled(tmp_path, monkeypatch):
    monkeypatch.setenv("PROMETHEUS_MULTIPROC_DIR", str(tmp_path))
    now, threads, inside = 0.0, set(threading.enumerate()), []
    with Gate("site", None, drop_cost="30ms", workers=1, clock=lambda: now) as gate:
        for n in range(3000):  # Jobs come twice as fast as they are served.
            inside += [n] * gate.admit(id=n)
            now += 0.005
            if n % 2:
                gate.done(id=inside.pop(0))
            if n == 1000:
                assert limit(gate) == 100
            if n > 1000 and n % 20 == 0:
                gate.poll()
        assert limit(gate) < 20
        assert set(threading.enumerate()) <= threads
    assert not list(tmp_path.iterdir())


def test_the_clock_gives_all_times_and_a_poll_raises_the_tunings_error(monkeypatch, alone):
    gate, fed = Gate("site", None, clock=lambda: 0.0), []
    feed = local_estimator.load().LocalTuner, "feed"
    monkeypatch.setattr(*feed, lambda _, message: fed.append(message["time"]) or 1 / 0)
    with gate, gate.job(), pytest.raises(ZeroDivisionError):
        gate.poll()
    assert fed == [[0.0]]
    with pytest.raises(TypeError, match="needs broker=None"):
        Gate("site", clock=time.time)
    with pytest.raises(RuntimeError, match="only a gate with a clock"):
        alone.poll()


def test_a_class_that_passes_half_its_limit_is_looked_at_at_once(monkeypatch):
    monkeypatch.setattr(tuning_thread, "INTERVAL", 600)
    contents = []

    def feed(_, message):
        contents.append(message["content"]["default"])
        return [{"version": 1, "thresholds": {"default": 20}, "reason": "a test"}]

    with Gate("site", None, threshold=10) as gate:
        monkeypatch.setattr(local_estimator.load().LocalTuner, "feed", feed)
        for _ in range(11):
            gate.admit()
            time.sleep(0.03)
            if gate.content["default"] == 6:
                eventually(lambda: limit(gate) == 20, 9)
        eventually(lambda: contents == [6, 11], 9)


COLD_START = """
import sys, time
from queuetune.adapters.client import Gate

with Gate("site", None) as gate:
    loaded = set(sys.modules)
    assert all(gate.admit(id=n, route="r") for n in range(60))
    while not gate._control._tuning.is_active:
        time.sleep(0.01)
print(sorted(sys.modules.keys() - loaded))
"""


def test_the_first_look_at_a_cold_start_has_nothing_left_to_load():
    assert subprocess.check_output([sys.executable, "-c", COLD_START], timeout=60) == b"[]\n"


def test_a_hurried_thread_still_pauses_between_its_rounds():
    pace, began = Pace(600), time.monotonic()
    for _ in range(6):
        pace.hurry()
        pace.wait()
    assert time.monotonic() - began > 0.045


@pytest.mark.system
def test_a_class_that_passes_half_its_limit_is_reported_at_once(mosquitto, monkeypatch):
    monkeypatch.setattr(reporter, "INTERVAL", 600)
    with Gate("a", mosquitto.url, threshold=10, fixed=True) as gate:
        eventually(lambda: gate.connected)
        assert all(gate.admit() for _ in range(6))
        eventually(lambda: gate._control.reporter._sent, 9)


@pytest.mark.system
def test_a_service_in_shadow_mode_lifts_the_limit_that_nobody_stated(mosquitto, serve):
    serve("--broker", mosquitto.url, "--shadow")
    with Gate("a", mosquitto.url) as gate, Gate("b", mosquitto.url, threshold=7) as stated:
        for each in (gate, stated):
            with each.job():
                pass
        eventually(lambda: limit(gate) == MAX_LIMIT and stated._control.reporter.receipts.settings)
        assert [sum(each.admit() for _ in range(300)) for each in (gate, stated)] == [300, 7]


WORKERS = """
import os, sys, time
from queuetune.adapters.client import Gate

gate = Gate("site", None)
with gate.job():
    for n in range(3):
        if os.fork() == 0:
            assert gate.content == {"default": 0}
            for _ in range(20):
                with gate.job():
                    time.sleep(0.001)
            gate.admit()
            while not n and sys.stdin.read():
                pass
            gate.close()
            os._exit(0)
assert "numba" not in sys.modules
gate.close()
assert [os.wait()[1] for _ in range(3)] == [0] * 3
"""


def test_forked_workers_share_their_figures(tmp_path, monkeypatch):
    monkeypatch.setenv("PROMETHEUS_MULTIPROC_DIR", str(tmp_path))
    (tmp_path / "queuetune_1_0.json").write_text("{")
    command = [sys.executable, "-c", WORKERS]
    with subprocess.Popen(command, stdin=subprocess.PIPE, env=os.environ) as app:
        eventually(lambda: metric("events_total", event="departure") == 61)
        assert (metric("replicas"), metric("content"), metric("threshold")) == (1, 1, 100)
    assert app.returncode == 0


@pytest.mark.slow
def test_it_takes_over_from_a_service_that_is_away_and_hands_back(serve, caplog):
    caplog.set_level(logging.INFO, "queuetune")
    port = free_port()
    with Gate("site", f"mqtt://127.0.0.1:{port}", drop_cost="30ms") as gate, overloaded(gate):
        eventually(lambda: limit(gate) < 20)
        service = serve("--embedded-port", port, "--min", 30, "--max", 33, "--drop-cost", "20ms")
        eventually(lambda: "in charge again" in caplog.text and 30 <= limit(gate) <= 33)
        assert not scrape()
        assert service.metric("stream_faults_total", kind="gap") == 0
        service.kill()
        eventually(lambda: metric("drop_cost") == 0.02)
        assert 30 <= limit(gate) <= 33


@pytest.mark.system
def test_it_does_not_take_over_from_a_service_in_shadow_mode(mosquitto, serve):
    service = serve("--broker", mosquitto.url, "--shadow", "--drop-cost", "30ms")
    with Gate("a", mosquitto.url) as gate, overloaded(gate):
        eventually(lambda: gate._control.reporter.receipts.settings)
        service.kill()
        eventually(lambda: gate.unheard)
        with Gate("b", mosquitto.url, drop_cost="30ms") as later, overloaded(later):
            eventually(lambda: limit(later) < 20)
        assert (limit(gate), metric("windows_total", queue="a")) == (MAX_LIMIT, 0)
