"""The gradient against finite differences with common random numbers."""

import numpy as np

from tests.reference import bursty, mmck, poisson
from tests.support import estimate, relative_error

SECONDS = 6e6  # mean service times, divided among the servers

BURSTY = {
    "2 classes": ([10, 10], {"loads": [0.45, 0.45]}),
    "2 unequal classes": ([12, 20], {"loads": [0.6, 0.3]}),
    "3 classes": ([10, 12, 15], {"loads": [0.3, 0.3, 0.3]}),
    "load 1.5": ([10, 15], {"loads": [0.8, 0.7]}),
    "small limits": ([2, 4], {"loads": [0.45, 0.45]}),
    "sizes 1 to 5": ([15, 10], {"loads": [0.45, 0.45], "sizes": [0.4, 2]}),
    "constant service": ([10, 10], {"loads": [0.45, 0.45], "spread": 0.0}),
    "heavy-tailed service": ([10, 10], {"loads": [0.45, 0.45], "spread": 1.3}),
    "8 servers": ([12, 15], {"loads": [0.45, 0.45], "servers": 8, "burst": 10}),
    "8 servers, sizes 1 to 4": (
        [12, 15],
        {"loads": [0.45, 0.45], "servers": 8, "burst": 10, "sizes": [0.5, 2]},
    ),
    "32 servers": ([30, 30], {"loads": [0.45, 0.45], "servers": 32, "burst": 5}),
}


def row(name, traffic, thresholds):
    estimated, true = estimate(traffic, thresholds), traffic.differences(thresholds)
    errors = [
        f"{relative_error(ours, theirs):.0%}" if theirs.any() else ""
        for ours, theirs in zip(estimated, true, strict=True)
    ]
    return [name, ", ".join(map(str, thresholds)), *errors]


def bursty_table():
    yield ["Traffic", "Limits", "Workload", "Loss", "Abandons"]
    for name, (thresholds, shape) in BURSTY.items():
        yield row(name, bursty(1, SECONDS / shape.get("servers", 1), **shape), thresholds)
    traffic = bursty(1, SECONDS, [0.55, 0.55])
    traffic.patience = np.random.default_rng(1).exponential(40, len(traffic.time))
    yield row("jobs give up at random", traffic, [10, 10])
    traffic.patience[:] = 15
    yield row("jobs time out", traffic, [10, 10])
    traffic = bursty(1, SECONDS, [0.55, 0.55], sizes=[0.4, 2])
    traffic.patience[:] = 20
    yield row("jobs time out, sizes 1 to 5", traffic, [15, 8])


def formula_table():
    yield ["Queue", "Load", "Workload", "Loss", "Workload, central", "Loss, central"]
    for load, servers, threshold in (0.9, 1, 2), (0.9, 1, 10), (0.9, 8, 12), (0.95, 32, 40):
        traffic = poisson(1, int(SECONDS), load, servers)
        ours = estimate(traffic, [threshold])[:2, 0, 0] / traffic.time[-1]
        below, at, above = (mmck(load, servers, threshold + step) for step in (-1, 0, 1))
        ratios = *(ours / (above - at)), *(2 * ours / (above - below))
        yield [f"M/M/{servers}/{threshold}", str(load), *(f"{each - 1:+.1%}" for each in ratios)]


TABLES = {"accuracy-bursty": bursty_table, "accuracy-formulas": formula_table}
