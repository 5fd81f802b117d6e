"""One small site as FastAPI and as Django, in front of a database, and its clients' view of it."""

import asyncio
import sys
import time
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from tests import apps
from tests.guides import Guide
from tests.processes import free_port

QUERY = r'b"GET /?seconds=%f HTTP/1.1\r\nConnection: close\r\n\r\n" % seconds'
FASTAPI = """
import asyncio
from fastapi import FastAPI
from queuetune.adapters.client import AdmissionMiddleware

app = FastAPI()
app.add_middleware(AdmissionMiddleware, **{keys})

@app.get("/")
async def work(seconds: float):
    reader, writer = await asyncio.open_connection("127.0.0.1", {database})
    writer.write({query})
    await reader.read()
    writer.close()

print("app is ready", flush=True)
"""
DJANGO = """
import socket
from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.http import HttpResponse
from django.urls import path

settings.configure(
    ROOT_URLCONF="app",
    ALLOWED_HOSTS=["*"],
    MIDDLEWARE=["queuetune.adapters.client.DjangoAdmissionMiddleware"],
    QUEUETUNE={keys},
)

def work(request):
    seconds = float(request.GET["seconds"])
    with socket.create_connection(("127.0.0.1", {database})) as database:
        database.sendall({query})
        database.recv(1000)
    return HttpResponse()

urlpatterns = [path("", work)]
app = get_wsgi_application()
print("app is ready", flush=True)
"""


class WebApp(NamedTuple):
    """With `threads` it is Django under gunicorn, and otherwise FastAPI under uvicorn."""

    processes: int = 1
    threads: int = 0
    tuned_by: str = "gate"  # or "service"; or "nobody", and then the `limit` stays
    drop_cost: str | None = None
    limit: int = 100

    @contextmanager
    def running(self, folder, slots, python=(sys.executable,)):
        """Gives the port, and the guide that holds the processes."""
        with Guide("guides/python.md", folder) as guide:
            database, port = free_port(), guide.ports[8000]
            keys = self._keys(guide)
            source = DJANGO if self.threads else FASTAPI
            text = source.format(keys=keys, database=database, query=QUERY)
            (folder / "app.py").write_text(text)
            command = f"uvicorn app:app --no-access-log --port {port}"
            if self.threads:
                command = f"gunicorn app:app --threads {self.threads} --bind 127.0.0.1:{port}"
            app = guide.start(*python, "-m", *command.split(), "--workers", self.processes)
            app.wait_for(lambda: app.log.read_text().count("app is ready") == self.processes)
            app.wait_for(lambda: apps.is_listening(port))
            with apps.start_backend(folder, database, servers={0: slots}):
                yield port, guide

    def _keys(self, guide):
        keys = {"broker": None}
        if self.tuned_by == "nobody":
            return keys | {"threshold": self.limit, "fixed": True}
        if self.tuned_by != "service":
            return keys | ({"drop_cost": self.drop_cost} if self.drop_cost else {})
        ports = "--embedded-port", guide.ports[1883], "--metrics-port", guide.ports[9817]
        price = ("--drop-cost", self.drop_cost) if self.drop_cost else ()
        service = guide.start("queuetune", "serve", *ports, *price)
        service.wait_for(lambda: guide.service.get("/readyz")[0] == 200)
        return keys | {"broker": f"mqtt://127.0.0.1:{guide.ports[1883]}"}


def spans_of(seed, work, *spans):
    """Each request's time and length. A span has its seconds, its rate and a factor on the work."""
    jobs, began = [], 0
    for seconds, rate, factor in spans:
        jobs += [(began + due, s) for due, s in apps.load(seed, seconds, [rate], work * factor)]
        began, seed = began + seconds, seed + 1
    return jobs


def answers_to(port, jobs):
    """For each request: when it was due, whether it was served, its seconds, the client's lag."""

    async def request(due, seconds):
        due_at = time.monotonic() + due
        await asyncio.sleep(due)
        began = time.monotonic()
        is_served = await apps.is_served(port, seconds, "/")
        return due, is_served, time.monotonic() - began, began - due_at

    async def main():
        return await asyncio.gather(*(request(*job) for job in jobs))

    return np.rec.fromrecords(asyncio.run(main()), names="sent,served,seconds,lag")


def cost_of(answers, drop_cost):
    """The wait for a rejection counts too."""
    return answers.seconds.sum() + drop_cost * (~answers.served).sum()
