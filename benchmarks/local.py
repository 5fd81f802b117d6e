"""What a gate that tunes itself costs the app that it is in."""

import subprocess
import sys
import threading
import time
from collections import deque

import numpy as np

from queuetune.adapters.client import Gate

RATE, IN_FLIGHT, SECONDS, TOGETHER = 1000, 5, 30, 50  # Requests come in groups of the last.
FIRST_LIMIT = """
import time
began = time.monotonic()
from queuetune.adapters.client import Gate
gate = Gate("site", None, drop_cost="10ms", workers=1)
while gate.thresholds.get("default", 100) == 100:
    gate.admit(), gate.admit(), time.sleep(0.002), gate.done()
print(time.monotonic() - began)
"""


def _span(new_job, wait):
    """Microseconds for each request, in its own path and with all that other threads do."""
    jobs, own = deque(), []
    others = time.process_time() - time.thread_time()
    for due in (time.perf_counter() + np.arange(0, SECONDS, TOGETHER / RATE)).tolist():
        wait(due)
        began = time.perf_counter()
        for _ in range(TOGETHER):
            jobs.append(job := new_job())
            job.__enter__()
            if len(jobs) > IN_FLIGHT:
                jobs.popleft().__exit__(None, None, None)
        own.append((time.perf_counter() - began) / TOGETHER)
    others = time.process_time() - time.thread_time() - others
    for job in jobs:
        job.__exit__(None, None, None)
    return 1e6 * np.median(own), 1e6 * (np.median(own) + others / (RATE * SECONDS))


def _sleep(until):
    time.sleep(max(until - time.perf_counter(), 0))


def _longest_hold_up(new_job):
    """In milliseconds, of a thread that never sleeps, as an event loop under load does not."""
    gaps = [0.0]

    def spin(until):
        last = time.perf_counter()
        while last < until:
            now = time.perf_counter()
            gaps[0], last = max(gaps[0], now - last), now

    _span(new_job, spin)
    return 1e3 * gaps[0]


def local_table():
    costs = "In its own path, µs", "Times the peer", "With the tuning, µs", "Times the peer"
    yield ["For each request", *costs, "Longest hold-up, ms"]
    semaphore, peer = threading.BoundedSemaphore(100), None
    for name in ("`threading.BoundedSemaphore`", "`with gate.job()`"):
        with Gate("bench", None, drop_cost="1s") as gate:
            new_job = gate.job if peer else lambda: semaphore
            longest, (own, whole) = _longest_hold_up(new_job), _span(new_job, _sleep)
        peer = peer or own
        yield [name, *(f"{each:.1f}" for each in (own, own / peer, whole, whole / peer, longest))]


def start_table():
    yield ["", "Seconds"]
    runs = [float(subprocess.check_output([sys.executable, "-c", FIRST_LIMIT])) for _ in range(5)]
    yield ["From the import to a first cut, under overload", f"{np.median(runs):.2f}"]


TABLES = {"speed-alone": local_table, "speed-start": start_table}
