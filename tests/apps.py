"""Real applications under load, and what their clients saw. For the tests and the benchmark."""

import asyncio
import json
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from tests.conftest import ROOT
from tests.guides import Guide
from tests.plants import Job, Outcome, routed
from tests.processes import Process, eventually, fetch, is_listening, program

SERVERS = {
    "uvicorn --workers 2": "uvicorn app:app --workers 2 --no-access-log --port {port}",
    "gunicorn --preload": (
        "gunicorn app:app --preload -w 2 -k uvicorn_worker.UvicornWorker -b 127.0.0.1:{port}"
    ),
}
# Each job brings its own length, so that every run of a case has the same.
WEB_APP = """
import asyncio
from fastapi import FastAPI
from queuetune.adapters.client import AdmissionMiddleware, Gate

app, database = FastAPI(), asyncio.Semaphore(4)
gate = Gate("site", "mqtt://127.0.0.1:{broker}", threshold={limit})
app.add_middleware(AdmissionMiddleware, gate=gate, workers={workers}, routes={{"/health": None}})

@app.get("/")
@app.get("/ping/{{item}}")
@app.get("/search/{{item}}")
@app.get("/export/{{item}}")
async def work(seconds: float):
    async with database:
        await asyncio.sleep(seconds)
"""
HEADERS = "Host: a\r\nConnection: close\r\n\r\n"
TASKS = """
import json, sys, time, dramatiq
from dramatiq.brokers.redis import RedisBroker
from queuetune.adapters.dramatiq import AdmissionMiddleware, JobRefused

broker = RedisBroker(url="redis://127.0.0.1:{redis}")
broker.add_middleware(AdmissionMiddleware(threshold={limit}))
dramatiq.set_broker(broker)

@dramatiq.actor
def work(sent, seconds):
    time.sleep(seconds)
    broker.client.rpush("latencies", time.time() - sent)

if __name__ == "__main__":
    jobs, began, refused = json.load(sys.stdin), time.time(), 0
    for due, seconds in jobs:
        time.sleep(max(began + due - time.time(), 0))
        try:
            work.send(time.time(), seconds)
        except JobRefused:
            refused += 1
    while broker.client.llen("latencies") < len(jobs) - refused:
        time.sleep(0.05)
    print(json.dumps([refused, list(map(float, broker.client.lrange("latencies", 0, -1)))]))
"""


def load(seed, seconds, rates, work):
    """Each job's time and length. The rate takes the given values by turns, for 5 s each."""
    rng = np.random.default_rng(seed)
    times = rng.exponential(1 / max(rates), int(1.2 * seconds * max(rates))).cumsum()
    rate = np.take(rates, (times // 5).astype(int), mode="wrap")
    times = times[(rng.random(len(times)) * max(rates) < rate) & (times < seconds)]
    return np.c_[times, rng.exponential(work, len(times))].tolist()


def with_routes(jobs):
    """Each job of `load` gets a path with an id in it, and the length that goes with its route."""
    hinted = routed([Job(time, n, work) for n, (time, work) in enumerate(jobs)])
    return [(job.time, job.work, f"{job.hint}/{job.id}") for job in hinted]


def outcome_of(refused, latencies, drop_cost):
    return Outcome(sum(latencies) + refused * drop_cost, refused, latencies)


def serve(guide, drop_cost, *flags):
    ports = "--embedded-port", guide.ports[1883], "--metrics-port", guide.ports[9817]
    service = guide.start("queuetune", "serve", *ports, "--drop-cost", drop_cost, *flags)
    service.wait_for(lambda: guide.service.get("/readyz")[0] == 200)


@contextmanager
def web_app(folder, server, workers=None, limit=100, drop_cost=None, flags=()):
    """Without a drop cost there is no service, so the limit stays."""
    with Guide("guides/python.md", folder) as guide:
        if drop_cost:
            serve(guide, drop_cost, *flags)
        source = WEB_APP.format(broker=guide.ports[1883], limit=limit, workers=workers)
        (folder / "app.py").write_text(source)
        app = guide.start(*SERVERS[server].format(port=guide.ports[8000]).split())
        app.wait_for(lambda: app.log.read_text().count("startup complete") == 2)
        assert fetch(f"http://127.0.0.1:{guide.ports[8000]}/health")[0] == 404
        yield guide


async def is_served(port, seconds, path):
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    writer.write(f"GET {path}?seconds={seconds:f} HTTP/1.1\r\n{HEADERS}".encode())
    status = int((await reader.read()).split()[1])
    writer.close()
    assert status in (200, 503)
    return status == 200


def request_all(port, jobs, drop_cost):
    """Each on a connection of its own, and on time however slow the answers are."""

    async def request(due, seconds, path="/"):
        await asyncio.sleep(due)
        began = time.monotonic()
        return time.monotonic() - began if await is_served(port, seconds, path) else None

    async def main():
        return await asyncio.gather(*(request(*job) for job in jobs))

    answers = asyncio.run(main())
    return outcome_of(answers.count(None), list(filter(None, answers)), drop_cost)


def start_backend(folder, *ports, **plant):
    command = sys.executable, "-m", "tests.backend", json.dumps(plant), *ports
    backend = Process(folder / f"backend-{ports[0]}.log", *command, cwd=ROOT)
    backend.wait_for(lambda: is_listening(ports[-1]))
    return backend


HAPROXY = """
global
    nbthread 2
{0}
defaults
    mode http
    option httplog
    timeout connect 5s
    timeout client 60s
    timeout server 60s
    timeout queue 60s
{1}
frontend web
    bind 127.0.0.1:{port}
    log stdout format raw local0
    default_backend app
{2}
backend app
{servers}
{3}
{4}
"""


def start_haproxy(guide, printed, servers, *flags, edit=str):
    """Pastes each part of what the agent has printed where it belongs. `edit` changes the whole."""
    lines = "".join(f"    server s{n} 127.0.0.1:{each}\n" for n, each in enumerate(servers))
    config = guide.options["cwd"] / "haproxy.cfg"
    parts = printed.split("\n\n")
    config.write_text(edit(HAPROXY.format(*parts, port=guide.ports[8000], servers=lines)))
    haproxy = guide.start(program("haproxy"), "-db", "-f", config, *flags)
    haproxy.wait_for(lambda: is_listening(guide.ports[8000]) and Path(guide.socket).exists())
    return haproxy


def start_redis(guide, port, *flags):
    server = guide.start(
        program("redis-server"), *flags, "--port", port, "--bind", "127.0.0.1", "--save", ""
    )
    server.wait_for(lambda: is_listening(port))
    return server


def start_worker(guide, threads, module="tasks", processes=1):
    worker = guide.start("dramatiq", module, "--processes", processes, "--threads", threads)
    worker.wait_for(lambda: worker.log.read_text().count("ready for action") >= processes)
    return worker


@contextmanager
def job_queue(folder, limit=100, drop_cost=None):
    with Guide("guides/dramatiq.md", folder) as guide:
        start_redis(guide, port := guide.ports[6379])
        (folder / "tasks.py").write_text(TASKS.format(redis=port, limit=limit))
        if drop_cost:
            serve(guide, drop_cost)
            flags = (
                f"--redis redis://127.0.0.1:{port} --broker mqtt://127.0.0.1:{guide.ports[1883]}"
            )
            guide.start("queuetune", "agent", "dramatiq", *flags.split())
            eventually(lambda: guide.service.metric("queues"), 90)
        yield guide


def send_all(guide, jobs, drop_cost, meanwhile=lambda: None):
    command, pipe = [sys.executable, "tasks.py"], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, **guide.options) as producer:
        with producer.stdin:
            producer.stdin.write(json.dumps(jobs).encode())
        meanwhile()
        return outcome_of(*json.load(producer.stdout), drop_cost)
