import asyncio
import random
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from queuetune.adapters.client import AdmissionMiddleware, Gate, Refused, WorkQueue
from tests.guides import Guide
from tests.processes import HTTP, Client, eventually, fetch, free_port, is_listening

EVENTS, THRESHOLDS = "queuetune/q/events", "queuetune/q/thresholds"


@pytest.fixture
def alone():
    with Gate("q", f"mqtt://127.0.0.1:{free_port()}", threshold=3) as gate:
        yield gate


def test_imports_neither_numpy_nor_numba():
    script = (
        "import sys, queuetune.adapters.client, queuetune.adapters.dramatiq; print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "paho" in loaded
    assert not {"numpy", "numba"} & set(loaded)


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


def test_classes_come_from_the_route_or_a_listed_header(alone):
    held = []

    async def app(*_):
        held.append([name for name, content in alone.content.items() if content])

    routes = {"/a": "short", "/a/b": "long", "/health": None}
    middleware = AdmissionMiddleware(app, alone, routes=routes, header="X-Tier", classes=["gold"])
    for path, tier in (
        ("/a/b/c", b""),
        ("/a", b"gold"),
        ("/ab", b"gold"),
        ("/", b"?"),
        ("/health", b""),
    ):
        scope = {"type": "http", "path": path, "headers": [(b"x-tier", tier)]}
        asyncio.run(middleware(scope, None, None))
    assert held == [["long"], ["short"], ["gold"], ["default"], []]


def test_the_guide_under_uvicorn(tmp_path):
    with Guide("guides/python.md", tmp_path) as guide:
        app, other = guide.blocks("python")
        (tmp_path / "app.py").write_text(app)
        guide.run(guide.blocks("sh")[0])
        url, service = f"http://127.0.0.1:{guide.ports[8000]}", guide.service
        eventually(lambda: is_listening(guide.ports[8000]) and service.metric("queues"), 90)

        def request(_):
            try:
                return HTTP.open(url, timeout=30).status, None
            except OSError as error:
                time.sleep(0.2)
                return error.code, error.headers["Retry-After"]

        with ThreadPoolExecutor(40) as users:
            answers = set(users.map(request, range(800)))
        assert answers == {(200, None), (503, "1")}
        assert service.metric("threshold_in_force", klass="default") < 20
        assert fetch(f"{url}/health") == (200, "hello\n")
    assert subprocess.check_output([sys.executable, "-c", other], text=True) == "refused 2\n"
