"""`python -m benchmarks.cases` prints the cases.json for the traces in ../shared/traces/jobs."""

import json

import numpy as np

from .traffic import TRACES, best_fixed, read_jobs

PRICES = {0.8: 30, 0.95: 200}  # load: the first class's drop cost, in mean service times
DEARER = 4  # each further class, in order of name


def cases(trace):
    sizes = read_jobs(trace, None, 1.0)[1]
    for load, price in PRICES.items():
        rate = sizes.service.sum() / np.ptp(sizes.time) / load
        names, traffic = read_jobs(trace, None, rate)
        drop_cost = price * traffic.service.mean() * DEARER ** np.arange(len(names))
        best, cost = best_fixed(traffic, drop_cost)
        yield {
            "trace": trace,
            "load": load,
            "service_rate": rate,
            "drop_cost": dict(zip(names, drop_cost.tolist(), strict=True)),
            "best_thresholds": dict(zip(names, best, strict=True)),
            "best_cost": cost,
        }


if __name__ == "__main__":
    traces = sorted(path.stem for path in (TRACES / "jobs").glob("*.csv"))
    print(json.dumps([case for trace in traces for case in cases(trace)], indent=1))
