"""A real app behind a database, quiet for a minute and then overloaded, as its clients saw it."""

import functools
import tempfile
import time
from multiprocessing import Barrier, Pool
from pathlib import Path

import numpy as np

from tests.web_apps import WebApp, answers_to, cost_of, spans_of

SLOTS, WORK, DROP_COST, TIMEOUT = 4, 0.1, 1.0, 5.0  # The database can serve 40 queries a second.
QUIET, SPIKE, AFTER = (60, 16, 1), (30, 80, 1), (10, 16, 1)  # seconds, and requests in each
SEED = 10
LIMITS = {1: (5, 7, 10), 3: (2, 3, 4)}  # by the number of processes
SERVERS = {
    "FastAPI, 1 process": (1, 0),
    "FastAPI, 3 processes": (3, 0),
    "Django, 4 sync workers": (4, 1),
    "Django, 4 threads": (1, 4),
    "Django, 2 workers of 8 threads": (2, 8),
}
TUNINGS = ("gate", "1s"), ("service", "1s"), ("gate", None)
AT_ONCE = 3  # spikes, so that the machine has time to spare. Meanwhile other runs are quiet.

_FIXED = [WebApp(n, 0, "nobody", None, limit) for n, each in LIMITS.items() for limit in each]
_TUNED = [WebApp(*server, *tuning) for server in SERVERS.values() for tuning in TUNINGS]
_READY = Barrier(len(_FIXED + _TUNED))


def _run(app, delay):
    """A fixed limit needs no quiet minute."""
    with tempfile.TemporaryDirectory() as name, app.running(Path(name), SLOTS) as (port, _):
        _READY.wait(600)
        time.sleep(delay)
        judged = spans_of(SEED, WORK, SPIKE, AFTER)
        is_fixed = app.tuned_by == "nobody"
        jobs = judged if is_fixed else spans_of(SEED - 1, WORK, QUIET, SPIKE, AFTER)
        return answers_to(port, jobs)[-len(judged) :]


@functools.cache
def all_answers():
    runs = [
        (app, n // AT_ONCE * SPIKE[0]) for each in (_FIXED, _TUNED) for n, app in enumerate(each)
    ]
    with Pool(len(runs)) as pool:
        return dict(zip(_FIXED + _TUNED, pool.starmap(_run, runs, 1), strict=True))


def spike_table():
    yield ["App", "Limit", "Price", "Rejected", "p99", "Timed out", "Cost / best fixed"]
    answers = all_answers()
    costs = {app: cost_of(each, DROP_COST) for app, each in answers.items()}
    for name, (processes, threads) in SERVERS.items():
        peers = (app for app in _FIXED if app.processes == (1 if threads else processes))
        best = min(peers, key=costs.get)
        for app in [best] * (not threads) + [WebApp(processes, threads, *each) for each in TUNINGS]:
            latencies = answers[app].seconds[answers[app].served]
            yield [
                name,
                f"Best fixed: {app.limit}" if app == best else f"By the {app.tuned_by}",
                app.drop_cost or ("" if app == best else "None"),
                f"{1 - answers[app].served.mean():.0%}",
                f"{np.quantile(latencies, 0.99):.2f} s",
                str((answers[app].seconds > TIMEOUT).sum()),
                f"{costs[app] / costs[best]:.2f}",
            ]


TABLES = {"first-spike": spike_table}
