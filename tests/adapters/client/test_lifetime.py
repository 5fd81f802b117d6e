"""A gate's threads and locks, under the garbage collector, forks and the program's exit."""

import gc
import subprocess
import sys
import threading

import pytest

from queuetune.adapters.client import AdmissionMiddleware, Gate, WsgiAdmissionMiddleware
from queuetune.adapters.client.admission import line
from tests.processes import Client, eventually, free_port


def test_the_collector_may_end_a_job_while_the_gate_holds_its_lock(monkeypatch):
    def generator():
        with gate.job():
            yield

    def collecting(log, reader, read=line.EventLog.read):
        batch = read(log, reader)
        gc.collect()
        return batch

    gate, cycle = Gate("site", None, clock=lambda: 0.0), []
    cycle += cycle, generator()
    next(cycle[1])
    del cycle
    with monkeypatch.context() as patch:
        patch.setattr(line.EventLog, "read", collecting)
        first = gate._line.take()
    second = gate._line.take()
    assert (first["event"], first["content"]) == (["arrival"], {"default": 1})
    assert (second["event"], second["content"]) == (["departure"], {"default": 0})


@pytest.mark.parametrize("has_broker", [False, True])
def test_dropped_gates_end_their_threads_unless_a_job_still_needs_them(has_broker):
    before = set(threading.enumerate())
    broker = f"mqtt://127.0.0.1:{free_port()}" if has_broker else None
    (decorated := Gate("kept", broker).job()(lambda: None))()
    kept = set(threading.enumerate()) - before
    for _ in range(5):
        assert Gate("dropped", broker).admit()
    eventually(lambda: gc.collect() >= 0 and set(threading.enumerate()) - before == kept != set())
    del decorated
    eventually(lambda: gc.collect() >= 0 and set(threading.enumerate()) <= before)


def run(script, *arguments):
    command = [sys.executable, "-c", f"from queuetune.adapters.client import Gate\n{script}"]
    return subprocess.check_output([*command, *arguments], timeout=90, text=True)


@pytest.mark.system
def test_an_exit_sends_the_last_events(mosquitto):
    with Client(mosquitto.port, topic := "queuetune/q/events") as client:
        run("import sys\ngate = Gate('q', sys.argv[1])\nwith gate.job(): pass", mosquitto.url)
        eventually(lambda: any(each.get("last") for each in client.on(topic)))
        assert [e for each in client.on(topic) for e in each["event"]] == ["arrival", "departure"]


FORK = """
import os, sys, threading
sys.setswitchinterval = None
gates = Gate("alone", None), Gate("served", sys.argv[1])
if os.fork() == 0:
    os._exit(not all(each.admit() for each in gates))
print(threading.active_count(), os.wait()[1], all(each.admit() for each in gates))
"""


def test_a_gate_that_has_had_no_job_has_no_thread_at_a_fork():
    """Python warns of a fork in a process that has any."""
    assert run(FORK, f"mqtt://127.0.0.1:{free_port()}") == "1 0 True\n"


@pytest.mark.parametrize("middleware", [AdmissionMiddleware, WsgiAdmissionMiddleware])
def test_a_middleware_makes_its_own_gate_from_its_keys(middleware, alone):
    with middleware(None, drop_cost="1s", threshold=2, retry_after=3).gate as gate:
        assert [gate.admit() for _ in range(3)] == [True, True, False]
        assert not gate.connected
    with pytest.raises(TypeError, match="unknown argument dropcost"):
        middleware(None, dropcost="1s")
    with pytest.raises(TypeError, match="give that its keys"):
        middleware(None, alone, drop_cost="1s")
