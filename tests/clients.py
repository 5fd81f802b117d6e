"""A load test as people run one: a fixed number of clients, steady pauses, and equal jobs."""

import heapq
import itertools
import random
from dataclasses import replace

import numpy as np

from queuetune.estimator import Batch, Settings
from queuetune.estimator.control_loop import ControlLoop

JOB_SECONDS, BATCH_EVENTS, BATCHES = 0.01, 40, 200


def events(seed, clients, servers, pause):
    """Endless (time, event, class, id) rows of a line that all clients join at once."""
    rng, ids = random.Random(seed), itertools.count()
    coming = sorted((rng.uniform(0, 0.001), "arrival", "a", next(ids)) for _ in range(clients))
    free_at = [0.0] * servers
    while True:
        yield (row := heapq.heappop(coming))
        time, event, _, job = row
        if event == "arrival":
            end = max(time, free_at[0]) + JOB_SECONDS * rng.uniform(1, 1.02)
            heapq.heapreplace(free_at, end)
            heapq.heappush(coming, (end, "departure", "a", job))
        else:
            heapq.heappush(coming, (time + pause, "arrival", "a", next(ids)))


def watching(seed, clients, servers, pause, stated=None):
    """A controller that only watches such a test, after each batch."""
    controller = ControlLoop(Settings(drop_cost=0.03, fixed=True), simulates=False)
    rows = events(seed, clients, servers, pause)
    for _ in range(BATCHES):
        some = list(itertools.islice(rows, BATCH_EVENTS))
        ids = np.array([row[3] for row in some])
        controller.feed(replace(Batch.from_rows(row[:3] for row in some), id=ids, servers=stated))
        yield controller


def share_overruled(seed, clients=40, servers=2, pause=0.05):
    """The share of the time for which the true number of servers is stated, and not believed."""
    states = watching(seed, clients, servers, pause, stated=servers)
    return sum(each.findings.servers != servers for each in states) / BATCHES
