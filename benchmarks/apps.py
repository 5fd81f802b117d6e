"""Real applications, told only the price, beside the same ones under fixed limits."""

import functools
import tempfile
import time
from multiprocessing import Barrier, Pool
from pathlib import Path

import numpy as np

from tests import apps

SECONDS, WORK, DROP_COST = 60, 0.1, 1.0
LIMITS = 5, 7, 10, 14, 20


def _web(server, workers, folder, ready, **how):
    with apps.web_app(folder, server, workers, **how) as guide:
        ready()
        jobs = apps.load(1, SECONDS, [120, 50, 90], WORK)  # It can serve 80 per second.
        return apps.request_all(guide.ports[8000], jobs, DROP_COST)


def _routes(folder, ready, **how):
    with apps.web_app(folder, "uvicorn --workers 2", **how) as guide:
        ready()
        jobs = apps.with_routes(apps.load(1, SECONDS, [120, 50, 90], WORK))
        return apps.request_all(guide.ports[8000], jobs, DROP_COST)


def _dramatiq(folder, ready, **how):
    def scale():
        time.sleep(SECONDS / 3)
        more = apps.start_worker(guide, 3, processes=2)
        time.sleep(SECONDS / 3)
        more.stop()

    with apps.job_queue(folder, **how) as guide:
        apps.start_worker(guide, 1, processes=2)
        ready()
        jobs = apps.load(1, SECONDS, [30, 15, 25, 30, 60, 100, 70, 90, 25, 15, 30, 20], WORK)
        return apps.send_all(guide, jobs, DROP_COST, scale)


CASES = {
    f"FastAPI, `{server}`, `workers={workers}`": functools.partial(_web, server, workers)
    for server in apps.SERVERS
    for workers in (None, 4)
} | {"Dramatiq, scaled from 2 to 8 threads and back": _dramatiq}
TOLL = "FastAPI with cheap and costly routes, `workers=None`, `--admission toll`"
CASES[TOLL] = _routes
_READY = Barrier(len(LIMITS) + 1)


def _run(case, how):
    with tempfile.TemporaryDirectory() as folder:
        return CASES[case](Path(folder), functools.partial(_READY.wait, 300), **how)


def _cells(outcome):
    p99 = np.quantile(outcome.latencies, 0.99)
    return f"{len(outcome.latencies) / SECONDS:.1f}, {outcome.loss:.0%}, {p99:.2f} s"


def apps_table():
    """The runs of a case share the machine, so that its speed is the same for all."""
    measures = "goodput, refused, p99"
    yield [
        "Application",
        "Best fixed limit",
        f"Its {measures}",
        f"Our {measures}",
        "Our cost / its",
    ]
    for case in CASES:
        flags = {"flags": ("--admission", "toll")} if case == TOLL else {}
        hows = [{"drop_cost": DROP_COST} | flags, *({"limit": limit} for limit in LIMITS)]
        with Pool(len(hows)) as pool:
            ours, *fixed = pool.starmap(_run, [(case, how) for how in hows], 1)
        limit, best = min(zip(LIMITS, fixed, strict=True), key=lambda each: each[1].cost)
        yield [case, str(limit), _cells(best), _cells(ours), f"{ours.cost / best.cost:.2f}"]


TABLES = {"apps": apps_table}
