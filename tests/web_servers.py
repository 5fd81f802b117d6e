"""Apps with the README's line on Python's real web servers, and their bad days at the client."""

import asyncio
import itertools
import ssl
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

from tests.live_shop import TIMEOUT, Answer, traffic
from tests.processes import Process, fetch, free_port, program

FASTAPI = """
import asyncio, logging, time
from fastapi import Depends, FastAPI, Request
from pydantic import BaseModel
from sqlalchemy import create_engine, text
from sqlalchemy.orm import Session
from queuetune.adapters.client import AdmissionMiddleware

logging.basicConfig(level=logging.INFO, format="%(process)d %(message)s")
app, slots = FastAPI(), asyncio.Semaphore(4)
if (keys := {keys}) is not None:
    app.add_middleware(AdmissionMiddleware, **keys)

def compute(seconds):
    until = time.monotonic() + seconds
    while time.monotonic() < until:
        pass

@app.get("/health")
async def health(): ...

@app.get("/compute")
async def around_an_await(seconds: float):
    compute(seconds / 2)
    await asyncio.sleep(0)
    compute(seconds / 2)

@app.get("/block")
async def with_no_await(seconds: float):
    time.sleep(seconds)

@app.api_route("/item", methods=["GET", "POST"])
async def item(request: Request, seconds: float):
    await request.body()
    async with slots:
        await asyncio.sleep(seconds)

@app.get("/query")
async def query(seconds: float):
    reader, writer = await asyncio.open_connection("127.0.0.1", {database})
    writer.write(b"GET /?seconds=%f HTTP/1.1\\r\\nConnection: close\\r\\n\\r\\n" % seconds)
    await reader.read()
    writer.close()

engine = create_engine("sqlite:///shop.db")  # The default pool has 15 connections.

def session():
    with Session(engine) as each:
        yield each

class Row(BaseModel):
    number: int

@app.get("/row", response_model=Row)
def row(seconds: float, database: Session = Depends(session)):
    number = database.scalar(text("SELECT 1"))
    time.sleep(seconds)
    return dict(number=number)
"""
FLASK = """
import logging, os, time
from flask import Flask, request, send_file
from queuetune.adapters.client import WsgiAdmissionMiddleware

logging.basicConfig(level=logging.INFO, format="%(process)d %(message)s")
app = Flask(__name__)
if (keys := {keys}) is not None:
    app.wsgi_app = WsgiAdmissionMiddleware(app.wsgi_app, **keys)

def work():
    request.get_data()
    time.sleep(min(float(request.args.get("seconds", 0)), 10))
    return str(os.getpid())

for name in ("health", "home", "item", "pay"):
    app.add_url_rule("/" + name, name, work, methods=["GET", "POST"])
app.add_url_rule("/file", "file", lambda: send_file(__file__))
"""
_UVICORN = "uvicorn app:app --no-access-log --port {port}"
_GUNICORN = "gunicorn app:app --bind 127.0.0.1:{port}"
_UWSGI = (
    "uwsgi --http-socket 127.0.0.1:{port} --module app:app --master --disable-logging --home {home}"
)
SERVERS = {
    "uvicorn": f"{_UVICORN} --loop asyncio",
    "uvicorn, uvloop": f"{_UVICORN} --loop uvloop",
    "uvicorn, 4 workers": f"{_UVICORN} --workers 4",
    "gunicorn, 8 sync workers": f"{_GUNICORN} --workers 8",
    "gunicorn, 8 threads": f"{_GUNICORN} --threads 8",
    "gunicorn, 2 workers of 4 threads": f"{_GUNICORN} --workers 2 --threads 4",
    "gunicorn, gevent": f"{_GUNICORN} --workers 2 --worker-class gevent --preload",
    "uWSGI, 8 processes": f"{_UWSGI} --processes 8",
}
THE_LINE = {"drop_cost": "1s"}


CALM = {"home": (20, 0.003), "item": (30, 0.05), "pay": (10, 0.15), "health": (2, 0)}
HANG = CALM | {"pay": (10, 1000)}


def busy_loop(rate, route="compute", seconds=0.015):
    return {route: (rate, seconds), "health": (10, 0)}


def slow_senders(seed, length, sending=10):
    """A route at 40% of its capacity, to which 12 more clients a second send slowly."""
    slow = traffic(seed + 1, (length, {"item": (12, 0.04)}))
    sizes = itertools.cycle([2000, 2000, 400_000])
    ordinary = traffic(seed, (length, {"item": (40, 0.04)}))
    return ordinary + [(*each, next(sizes), sending) for each in slow]


def is_healthy(port):
    return fetch(f"http://127.0.0.1:{port}/health")[0] == 200


@contextmanager
def serving(folder, server, keys=THE_LINE, flags="", database=0, is_up=None, first=""):
    """Gives the port and the process. With None for the middleware's `keys`, there is no gate."""
    source = FASTAPI if server.startswith("uvicorn") else FLASK
    (folder / "app.py").write_text(first + source.format(keys=keys, database=database))
    port, home = free_port(), Path(sys.executable).parent
    name, *rest = f"{SERVERS.get(server, server)} {flags}".format(
        port=port, home=sys.prefix
    ).split()
    with Process(folder / f"app-{port}.log", home / name, *rest, cwd=folder) as app:
        app.wait_for(lambda: (is_up or is_healthy)(port))
        yield port, app


def certificate(folder):
    """gunicorn's flags for a new one."""
    command = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=app"
    files = "-keyout", folder / "key.pem", "-out", folder / "cert.pem"
    subprocess.run([program("openssl"), *command.split(), *files], check=True, capture_output=True)
    return "--certfile cert.pem --keyfile key.pem"


def over_tls(port):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return lambda: asyncio.open_connection("127.0.0.1", port, ssl=context)


def answers_to(to, requests):
    """Each goes out on time, on a connection of its own. `to` is a port, or opens a connection.

    A request has its time, route and seconds, and perhaps a body's bytes and the seconds for those.
    """
    connect = to if callable(to) else lambda: asyncio.open_connection("127.0.0.1", to)

    async def request(lag, due, route, seconds, size=0, sending=0.0):
        began, status, writer = time.monotonic(), 0, None
        head = f"/{route}?seconds={seconds:f} HTTP/1.1\r\nHost: a\r\nConnection: close\r\n"
        head = f"POST {head}Content-Length: {size}\r\n" if size else f"GET {head}"
        with suppress(TimeoutError, OSError, IndexError):
            async with asyncio.timeout(TIMEOUT + sending):
                reader, writer = await connect()
                writer.write(f"{head}\r\n".encode())
                for _ in range(10 if size else 0):
                    await asyncio.sleep(sending / 10)
                    if not reader.at_eof():
                        writer.write(bytes(size // 10))
                status = int((await reader.readline()).split()[1])
        if writer:
            writer.close()
        return Answer(due, route, status, time.monotonic() - began - sending, lag)

    async def main():
        began, tasks = time.monotonic(), []
        for each in sorted(requests):
            await asyncio.sleep(max(began + each[0] - time.monotonic(), 0))
            tasks.append(asyncio.create_task(request(time.monotonic() - began - each[0], *each)))
        return await asyncio.gather(*tasks)

    return asyncio.run(main())


def share(answers, *statuses, routes=None, since=0.0):
    """Of the requests to these routes, the share that got one of the statuses."""
    some = [a.status for a in answers if a.due >= since and (not routes or a.route in routes)]
    return sum(each in statuses for each in some) / len(some)


def cost_of(answers, since=0.0):
    """At a price of one second, which a timeout costs too."""
    return sum(each.seconds + (each.status != 200) for each in answers if each.due >= since)
