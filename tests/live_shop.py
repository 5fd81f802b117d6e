"""A real FastAPI shop on a real PostgreSQL, and its bad days as its clients see them."""

import asyncio
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

from tests.processes import Process, Serve, free_port, is_listening, program

CONNECTIONS, TIMEOUT = 6, 5.0
APP = """
import asyncio, contextlib
import asyncpg
from fastapi import FastAPI, HTTPException
from queuetune.adapters.client import AdmissionMiddleware, Gate

@contextlib.asynccontextmanager
async def lifespan(app):
    if {database}:
        size = dict(min_size={connections}, max_size={connections})
        url = "postgres://shop@127.0.0.1:{database}/postgres"
        app.pool = await asyncpg.create_pool(url, **size)
    yield

app, free = FastAPI(lifespan=lifespan), {semaphores}
if {gate} is not None:
    app.add_middleware(AdmissionMiddleware, gate=Gate("shop", **{gate}))

def add(name, work):
    async def handler(seconds: float):
        if free.get(name, 1) == 0:
            raise HTTPException(503)
        free[name] = free.get(name, 10**9) - 1
        try:
            await work(seconds)
        finally:
            free[name] += 1
    app.get("/" + name)(handler)

async def query(seconds):
    await app.pool.execute("SELECT pg_sleep($1)", seconds)

async def call_api(seconds):
    try:
        await asyncio.wait_for(asyncio.sleep(seconds), 10)
    except TimeoutError:
        raise HTTPException(504)

for name, work in dict(home=asyncio.sleep, item=query, report=query, pay=call_api).items():
    add(name, work)
"""
CALM = {"home": (30, 0.003), "item": (30, 0.04), "report": (0.7, 1.0), "pay": (8, 0.15)}
# For each day: the routes in trouble, with their new rates and seconds; and the routes that it must
# not touch. An item can be served beside a hammered report, but not by a slow database.
DAYS = {
    "an API hangs": ({"pay": (8, 1000)}, ("home", "item", "report")),
    "a report is hammered": ({"report": (14, 1.0)}, ("home", "item", "pay")),
    "the database is slow": ({"item": (30, 0.24), "report": (0.7, 6.0)}, ("home", "pay")),
}
SEMAPHORES = {"item": 12, "report": 2, "pay": 8}


class Answer(NamedTuple):
    due: float
    route: str
    status: int  # zero after a timeout
    seconds: float
    lag: float  # of the client


@contextmanager
def postgres():
    """Gives the port. As root it runs as nobody, since it refuses to run as root."""
    bin_ = max(Path("/usr/lib/postgresql").glob("*/bin"), default="")
    user = {"user": "nobody"} if os.geteuid() == 0 else {}
    with tempfile.TemporaryDirectory() as name:
        if user:
            shutil.chown(name, **user)
        data, port = Path(name) / "data", free_port()
        create = program("initdb", bin_), "--no-sync", "-A", "trust", "-U", "shop", data
        subprocess.run(create, check=True, capture_output=True, cwd=name, **user)
        command = program("postgres", bin_), "-D", data, "-h", "127.0.0.1", "-p", port, "-k", name
        with Process(Path(name) / "log", *command, cwd=name, **user) as server:
            server.wait_for(lambda: "ready to accept" in server.log.read_text())
            yield port
            server.process.send_signal(2)  # Its children each have a session of their own.
            server.process.wait(20)


@contextmanager
def shop(folder, limited_by, database=0):
    """Gives the port, the app and the service. It is limited by a gate, service or semaphores."""
    with ExitStack() as stack:
        gate, service = {"broker": None, "drop_cost": "1s"} if limited_by == "gate" else None, None
        if limited_by == "service":
            flags = "--embedded-port", (broker := free_port()), "--drop-cost", "1s"
            service = stack.enter_context(Serve(folder / "serve.log", *flags))
            service.wait_ready()
            gate = {"broker": f"mqtt://127.0.0.1:{broker}"}
        semaphores = SEMAPHORES if limited_by == "semaphores" else {}
        text = APP.format(
            database=database, connections=CONNECTIONS, gate=gate, semaphores=semaphores
        )
        (folder / "app.py").write_text(text)
        command = "-m", "uvicorn", "app:app", "--no-access-log", "--port", (port := free_port())
        app = stack.enter_context(Process(folder / "app.log", sys.executable, *command, cwd=folder))
        app.wait_for(lambda: is_listening(port))
        yield port, app, service


def traffic(seed, *spans):
    """Each request's time, route and seconds. A span has its length and its table of routes."""
    rng, requests, began = random.Random(seed), [], 0
    for length, routes in spans:
        for route, (rate, seconds) in routes.items():
            due = began
            while (due := due + rng.expovariate(rate)) < began + length:
                requests.append((due, route, seconds * rng.uniform(0.5, 1.5)))
        began += length
    return sorted(requests)


def answers_to(port, requests):
    """Requests go out on time whatever the answers do, over connections that are kept open."""
    idle, answers = [], []

    async def request(due, route, seconds, lag):
        began, status, writer = time.monotonic(), 0, None
        try:
            async with asyncio.timeout(TIMEOUT):
                while idle and idle[-1][0].at_eof():
                    idle.pop()[1].close()
                reader, writer = (
                    idle.pop() if idle else await asyncio.open_connection("127.0.0.1", port)
                )
                writer.write(
                    f"GET /{route}?seconds={seconds:f} HTTP/1.1\r\nHost: shop\r\n\r\n".encode()
                )
                head = await reader.readuntil(b"\r\n\r\n")
                await reader.readexactly(int(head.split(b"content-length: ")[1].split()[0]))
                status = int(head[9:12])
                idle.append((reader, writer))
        except (TimeoutError, OSError, asyncio.IncompleteReadError):
            if writer:
                writer.close()
        answers.append(Answer(due, route, status, time.monotonic() - began, lag))

    async def main():
        began = time.monotonic()
        async with asyncio.TaskGroup() as tasks:
            for due, route, seconds in requests:
                await asyncio.sleep(max(began + due - time.monotonic(), 0))
                tasks.create_task(request(due, route, seconds, time.monotonic() - began - due))
        for _, writer in idle:
            writer.close()

    asyncio.run(main())
    return sorted(answers)


def served(answers, routes, since=0):
    """The number of these routes' requests that were served, and their share."""
    statuses = [each.status for each in answers if each.route in routes and each.due >= since]
    return statuses.count(200), statuses.count(200) / len(statuses)
