"""The bad days of Python's web servers, with no gate and with the README's line."""

import tempfile
from multiprocessing import Pool
from pathlib import Path

from tests import apps
from tests.live_shop import traffic
from tests.processes import free_port
from tests.web_servers import (
    CALM,
    HANG,
    THE_LINE,
    answers_to,
    busy_loop,
    cost_of,
    serving,
    share,
    slow_senders,
)

CALM_SECONDS, BAD_SECONDS = 10, 20
LOOP_SECONDS = 0.015  # of a handler


def _day(calm, bad):
    return traffic(1, (CALM_SECONDS, calm), (BAD_SECONDS, bad))


def _answers(server, requests, keys):
    with (
        tempfile.TemporaryDirectory() as folder,
        apps.start_backend(Path(folder), database := free_port(), servers={0: 4}),
        serving(Path(folder), server, keys, database=database) as (port, _),
    ):
        return [each for each in answers_to(port, requests) if each.due >= CALM_SECONDS]


def _served(answers, route):
    return sum(each.status == 200 and each.route == route for each in answers)


def _of_loop(route):
    def figure(answers):
        used = _served(answers, route) * LOOP_SECONDS / BAD_SECONDS
        return f"{share(answers, 200, 503):.0%} answered in time, {used:.0%} of the capacity served"

    return _day(busy_loop(20, route), busy_loop(115, route)), figure


POOL = _day({"row": (20, 0.2)}, {"row": (150, 0.2)}), lambda a: f"{share(a, 200):.0%} served"
SLOW = slow_senders(1, CALM_SECONDS + BAD_SECONDS), lambda a: f"{share(a, 503):.1%} rejected"
OTHERS = ["home", "item", "health"]
HANGS = _day(CALM, HANG), lambda a: f"{share(a, 200, routes=OTHERS):.0%} of the others served"
SPIKE = _day({"query": (16, 0.1)}, {"query": (80, 0.1)}), lambda a: f"a cost of {cost_of(a):,.0f}"
# Each has its words, its server, its requests, its figure, and the keys of the rival's gate.
DAYS = [
    ("Handlers compute", "uvicorn", *_of_loop("compute"), None),
    ("Handlers compute", "uvicorn, uvloop", *_of_loop("compute"), None),
    ("Handlers never await", "uvicorn", *_of_loop("block"), None),
    ("Handlers never await", "uvicorn, uvloop", *_of_loop("block"), None),
    ("A spike on SQLAlchemy's pool", "uvicorn", *POOL, {"fixed": True, "threshold": 20}),
    ("Slow senders", "uvicorn", *SLOW, None),
    ("Slow senders", "gunicorn, gevent", *SLOW, None),
    ("An API hangs", "gunicorn, 8 sync workers", *HANGS, None),
    ("An API hangs", "gunicorn, 2 workers of 4 threads", *HANGS, None),
    ("An API hangs", "uWSGI, 8 processes", *HANGS, None),
    ("A spike on one database", "uvicorn, uvloop", *SPIKE, {"fixed": True, "threshold": 7}),
    ("A spike on one database", "uvicorn, 4 workers", *SPIKE, {"fixed": True, "threshold": 2}),
]


def table():
    yield ["Day", "Server", "With the one line", "Without it"]
    for words, server, requests, figure, rival in DAYS:
        with Pool(1 if "compute" in words else 2) as pool:
            runs = pool.starmap(_answers, [(server, requests, k) for k in (THE_LINE, rival)], 1)
        limit = f", under a fixed limit of {rival['threshold']}" if rival else ""
        yield [words, server, figure(runs[0]), figure(runs[1]) + limit]


TABLES = {"web-servers": table}
