import asyncio
import os
import random
import select
import signal
import socket
import socketserver
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import pytest

from queuetune.adapters.client import Gate, Refused, WorkQueue
from tests.processes import Client, Process, eventually

EVENTS, THRESHOLDS = "queuetune/q/events", "queuetune/q/thresholds"
PUBLISH, SUBSCRIBE = 0x32, 0x82  # the first bytes of MQTT packets


def test_imports_neither_numpy_nor_numba():
    script = (
        "import sys, queuetune.adapters.client, queuetune.adapters.dramatiq; print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "paho" in loaded
    assert not {"numpy", "numba"} & set(loaded)


@pytest.mark.system
def test_many_threads_give_one_consistent_stream(mosquitto, serve):
    service = serve("--broker", mosquitto.url, "--servers", 8, "--fixed")

    def work(_):
        if not gate.admit("a"):
            return 0
        time.sleep(0.0001)
        gate.done("a")
        return 1

    with Gate("q", mosquitto.url, threshold=3) as gate, ThreadPoolExecutor(8) as threads:
        eventually(lambda: gate.connected)
        admitted = sum(threads.map(work, range(20_000)))
    eventually(lambda: service.metric("events_total") == 20_000 + admitted)
    assert service.metric("events_total", event="departure") == admitted < 20_000
    assert service.metric("stream_faults_total") == service.metric("content") == 0


@pytest.mark.system
def test_commands_are_clamped_and_old_or_bad_ones_ignored(mosquitto):
    with Client(mosquitto.port) as client, Gate("q", mosquitto.url, min=2, max={"a": 9}) as gate:
        client.send(THRESHOLDS, {"version": 5, "thresholds": {"a": 50, "b": 0}}, retain=True)
        eventually(lambda: gate.thresholds == {"a": 9, "b": 2})
        for ignored in (
            {"version": 5, "thresholds": {"a": 4}},
            {"version": 9, "thresholds": {"a": 4.5}},
            {"version": 9, "thresholds": {"a": 4}, "feedback": {"gain": {"a": "x"}}},
            b"[",
        ):
            client.send(THRESHOLDS, ignored)
        feedback = {"gain": {"c": 0.25}, "level": {"c": 10}}
        client.send(THRESHOLDS, {"version": 6, "thresholds": {"c": 9999}, "feedback": feedback})
        eventually(lambda: gate.thresholds == {"a": 9, "b": 2, "c": 9999})
        random.seed(1)
        assert all(gate.admit("c") for _ in range(10))
        assert sum(gate.admit("c") for _ in range(4000)) == pytest.approx(1000, rel=0.1)


@pytest.mark.system
def test_with_unit_size_the_content_is_the_sum_of_the_sizes(mosquitto):
    with Client(mosquitto.port, EVENTS) as client:
        with Gate("q", mosquitto.url, threshold=1000, unit="size") as gate:
            assert [gate.admit(size=size) for size in (600, 300, 250, 1)] == [True] * 3 + [False]
            gate.done(size=600)
            assert gate.content == {"default": 550}
            eventually(lambda: gate.connected)
        eventually(lambda: any("last" in each for each in client.on(EVENTS)))
    sizes = [size for each in client.on(EVENTS) for size in each.get("size", ())]
    assert sizes == [600, 300, 250, 1, 600]


def test_with_unit_jobs_a_size_counts_as_one(alone):
    assert [alone.admit(size=500) for _ in range(4)] == [True] * 3 + [False]


@pytest.mark.system
@pytest.mark.parametrize("content", [0, 3, 8])
def test_linear_feedback_refuses_in_proportion_to_the_content(mosquitto, content):
    command = {"version": 1, "thresholds": {"a": 99}, "feedback": {"slope": {"a": 0.1}}}
    with Client(mosquitto.port) as client, Gate("q", mosquitto.url) as gate:
        client.send(THRESHOLDS, command, retain=True)
        eventually(lambda: gate.thresholds == {"a": 99})
        random.seed(1)
        while gate.content["a"] < content:
            gate.admit("a")
        admitted = [gate.admit("a") and not gate.done("a") for _ in range(4000)]
    assert sum(admitted) / 4000 == pytest.approx(1 - 0.1 * content, abs=0.03)


@pytest.mark.system
def test_without_a_broker_it_keeps_its_thresholds_and_a_bounded_buffer(mosquitto):
    with Gate("q", mosquitto.url, buffer=100) as gate:
        with Client(mosquitto.port) as client:
            client.send(THRESHOLDS, {"version": 1, "thresholds": {"a": 2}}, retain=True)
        eventually(lambda: gate.thresholds == {"a": 2})
        mosquitto.kill()
        eventually(lambda: not gate.connected)
        assert sum(gate.admit("a") for _ in range(1000)) == 2
        mosquitto.start()
        with Client(mosquitto.port, EVENTS) as client:
            (batch,) = eventually(lambda: [each for each in client.on(EVENTS) if each["time"]])
    assert (batch["seq"], len(batch["time"]), batch["content"]) == (900, 100, {"a": 2})


@contextmanager
def intercepting(port, first_byte, answer=lambda _: b""):
    """A relay to the broker. It keeps the first packet of one kind, and answers in its place."""
    kept = []

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            with socket.create_connection(("127.0.0.1", port)) as broker, suppress(OSError):
                peers = {self.request: broker, broker: self.request}
                while data := (ready := select.select(peers, [], [])[0][0]).recv(2**16):
                    if data[0] == first_byte and not kept:
                        kept.append(data)
                        ready.sendall(answer(data))
                    else:
                        peers[ready].sendall(data)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as relay:
        threading.Thread(target=relay.serve_forever).start()
        try:
            yield f"mqtt://127.0.0.1:{relay.server_address[1]}", kept
        finally:
            relay.shutdown()


@pytest.mark.system
def test_a_batch_that_is_never_acknowledged_is_sent_again(mosquitto):
    with (
        Client(mosquitto.port, EVENTS) as client,
        intercepting(mosquitto.port, PUBLISH) as (url, swallowed),
        Gate("q", url) as gate,
    ):
        gate.admit()
        eventually(lambda: swallowed)
        gate.done()
        eventually(lambda: any("departure" in each["event"] for each in client.on(EVENTS)))
    assert [event for each in client.on(EVENTS) for event in each["event"]] == [
        "arrival",
        "departure",
    ]


@pytest.mark.system
def test_a_refused_subscription_is_asked_for_again(mosquitto, caplog):
    def refusal(request):
        return b"\x90\x03" + request[2:4] + b"\x80"

    with Client(mosquitto.port) as client:
        client.send(THRESHOLDS, {"version": 1, "thresholds": {"a": 7}}, retain=True)
    with intercepting(mosquitto.port, SUBSCRIBE, refusal) as (url, _), Gate("q", url) as gate:
        eventually(lambda: gate.thresholds == {"a": 7})
    assert "subscription to thresholds is refused" in caplog.text


def test_misuse_is_an_error(alone):
    with pytest.raises(ValueError, match="no such job"):
        alone.done()
    with pytest.raises(ValueError, match="control character"):
        alone.admit("\n")
    with pytest.raises(ValueError, match="holds one of"):
        Gate("a/b")


def test_the_work_queue_is_fair_bounded_and_leaks_no_place(alone):
    async def main():
        queue, order = WorkQueue(alone), []

        async def job(number):
            await asyncio.sleep(0.01)
            order.append(number)
            return 1 / number

        tasks = [queue.submit(lambda n=n: job(n)) for n in range(3)]
        with pytest.raises(Refused):
            queue.submit(lambda: job(3))
        tasks[1].cancel()
        with pytest.raises(ZeroDivisionError):
            await tasks[0]
        with pytest.raises(TimeoutError):
            async with asyncio.timeout(0), queue.turn():
                order.append("too early")
        await queue.join()
        return order, tasks[2].result()

    assert asyncio.run(main()) == ([0, 2], 0.5)
    assert alone.content == {"default": 0}


def test_a_job_leaves_however_its_code_ends(alone):
    @alone.job("a")
    def fails():
        raise KeyError(alone.content["a"])

    @alone.job("a")
    async def waits():
        await asyncio.sleep(9)

    async def main():
        tasks = [asyncio.create_task(waits()) for _ in range(3)]
        await asyncio.sleep(0)
        with pytest.raises(Refused):
            async with alone.job("a"):
                raise AssertionError
        for task in tasks:
            task.cancel()

    with pytest.raises(KeyError, match="1"):
        fails()
    asyncio.run(main())
    job = alone.job("a")
    with job, job:
        assert alone.content == {"a": 2}
    assert (alone.content, fails.__name__) == ({"a": 0}, "fails")
    with pytest.raises(TypeError, match="brackets"):
        alone.job(fails)
    with pytest.raises(TypeError, match="generator"):
        alone.job()(lambda: (yield))


@pytest.mark.system
def test_the_gate_sends_ids_and_its_workers(mosquitto):
    with Client(mosquitto.port, EVENTS) as client, Gate("q", mosquitto.url) as gate:
        _queues = WorkQueue(gate, 3), WorkQueue(gate, 2)
        with gate.job(), gate.job(id="order-7"):
            gate.admit()
        (batch,) = eventually(lambda: [each for each in client.on(EVENTS) if each["time"]])
    first = batch["id"][0]
    assert (type(first), batch["id"]) == (int, [first, "order-7", None, "order-7", first])
    assert batch["servers"] == 5


FORKS = """
import os, sys, time
from queuetune.adapters.client import Gate

gate = Gate("q", sys.argv[1], workers=2)
while gate.thresholds != {"a": 5}:
    time.sleep(0.01)
with gate.job("a"):
    with gate._line.lock:  # as another thread may hold it
        in_child = os.fork() == 0
    if in_child:
        print(os.getpid(), flush=True)
        assert gate.content == {"a": 0}
        assert sum(gate.admit("a") for _ in range(7)) == 5
    time.sleep(60)
"""


@pytest.mark.system
def test_after_a_fork_each_process_is_a_replica_until_it_dies(mosquitto, serve, tmp_path):
    with Client(mosquitto.port) as client:
        client.send(THRESHOLDS, {"version": 1, "thresholds": {"a": 5}}, retain=True)
    service = serve("--broker", mosquitto.url, "--fixed")

    def shown():
        return [service.metric(name) for name in ("queues", "replicas", "servers", "content")]

    with Process(tmp_path / "log", sys.executable, "-c", FORKS, mosquitto.url) as parent:
        parent.wait_for(lambda: shown() == [1, 2, 4, 6])
        child = int(parent.log.read_text().split()[0])
        try:
            parent.process.kill()
            eventually(lambda: shown() == [1, 1, 2, 5], 10)
        finally:
            os.kill(child, signal.SIGKILL)
        eventually(lambda: service.metric("replicas") == service.metric("content") == 0, 10)
    assert service.metric("events_total", event="arrival") == 6
    assert service.metric("stream_faults_total") == 0


def test_one_job_entered_by_several_tasks_or_threads_keeps_their_ids_apart(alone):
    job = alone.job()

    async def enter(steps):
        async with job:
            for _ in range(steps):
                await asyncio.sleep(0)

    async def main():
        await asyncio.gather(enter(2), enter(6), enter(4))

    asyncio.run(main())
    ids = alone._line.take()["id"]
    assert ids[3:] == [ids[0], ids[2], ids[1]]

    entered, first_left = threading.Event(), threading.Event()

    def second():
        with job:
            entered.set()
            first_left.wait()

    with job:
        (thread := threading.Thread(target=second)).start()
        entered.wait()
    first_left.set()
    thread.join()
    ids = alone._line.take()["id"]
    assert ids[2:] == ids[:2]


CHILDREN = """
import os, sys
from queuetune.adapters.client import Gate

gate = Gate("q", sys.argv[1])
for _ in range(10):
    if os.fork() == 0:
        for _ in range(25):
            with gate.job():
                pass
        gate.close()
        os._exit(0)
    os.wait()
"""


@pytest.mark.system
def test_a_child_that_closes_right_after_its_jobs_sends_them_all(mosquitto):
    with Client(mosquitto.port, EVENTS) as client:
        subprocess.run([sys.executable, "-c", CHILDREN, mosquitto.url], check=True)
        eventually(lambda: sum(len(each["time"]) for each in client.on(EVENTS)) == 500, 5)
