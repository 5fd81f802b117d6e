"""A first bound on the servers, for a queue that meets a line before the others have learnt much.

Jobs that found the queue all but empty show how long a job takes without waiting. Once latencies
are well beyond that, there is a line, and by Little's law the servers are the throughput times that
time. It needs ids.

The jobs may instead have become slower. Then throughput falls as the threshold is cut, which behind
a line it would not, and the bound is dropped. It is dropped after a while in any case.
"""

import numpy as np

from queuetune.estimator.core.jit import Record, inline

FEW = 3  # jobs inside, or as many as there surely are servers
FADING = 0.8  # of the longest latency among so few; we err toward more servers
MEMORY = 16.0  # departures
WAITING = 2.0  # times that latency
MARGIN = 1.25
FALLEN = 0.55  # of the throughput
EARLY = 1000  # departures

FIRST_LINE = np.dtype(
    [
        ("departures", "i8"),
        ("unloaded", "f8"),  # a latency
        ("latency", "f8"),  # fading means, of all jobs
        ("content", "f8"),
        ("throughput", "f8"),  # the highest since there has been a bound
        ("most", "i8"),  # servers; zero if there is no bound
    ]
)


@inline
def add_job(first: Record, latency: float, found: int, surely: int) -> bool:
    """It `found` so many jobs inside. Returns whether the bound has changed."""
    before, first.departures = first.most, first.departures + 1
    if first.departures > EARLY:
        first.most = 0
        return bool(before)
    if found < max(surely, FEW):
        first.unloaded = max(latency, FADING * first.unloaded)
    weight = 1 / min(first.departures, MEMORY)
    first.latency += weight * (latency - first.latency)
    first.content += weight * (found + 1 - first.content)
    if first.departures < MEMORY or min(first.unloaded, first.latency) <= 0:
        return False
    throughput, waiting = first.content / first.latency, first.latency > WAITING * first.unloaded
    servers = int(MARGIN * first.unloaded * throughput) + 1
    if waiting and throughput < FALLEN * first.throughput:
        first.departures, first.most = EARLY, 0
    elif waiting or 0 < first.most < servers / MARGIN:
        first.most = servers
        first.throughput = max(first.throughput, throughput) if waiting else first.throughput
    return bool(first.most != before)
