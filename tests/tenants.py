"""A real line and tuner in front of simulated servers, which several tenants share."""

import heapq
from typing import NamedTuple

import numpy as np
from pydantic_core import to_json

from queuetune.adapters.client.admission.commands import CommandFilter
from queuetune.adapters.client.admission.line import Line
from queuetune.estimator.local import LocalTuner

WORK, TICK = 0.1, 0.1


class Shared(NamedTuple):
    time: np.ndarray
    tenant: np.ndarray
    latency: np.ndarray  # NaN if rejected
    tuner: LocalTuner

    def loss(self, which=slice(None)):
        return np.isnan(self.latency[which]).mean()

    def cost(self, drop_cost):
        return np.where(np.isnan(self.latency), drop_cost, self.latency).sum()


def offers(seed, servers, seconds, loads, begin=0.0):
    """Rows of time, tenant and work. Each tenant's load is a share of the capacity."""
    rng, loads = np.random.default_rng(seed), np.asarray(loads, float)
    count = rng.poisson(loads.sum() * servers / WORK * seconds)
    time = begin + np.sort(rng.uniform(0.001, seconds, count))
    return np.c_[
        time, rng.choice(len(loads), count, p=loads / loads.sum()), rng.exponential(WORK, count)
    ]


def share(rows, servers, by_tenant=True, limit=100, tuner=None, **keys):
    commands = CommandFilter(1, None)
    line, tuner = Line(limit, commands, False, 10**5), tuner or LocalTuner(keys)
    free, ends, latencies, tick = [0.0] * servers, [], [], TICK
    for n, (time, tenant, work) in enumerate(rows.tolist()):
        while ends and ends[0][0] < time:
            at, job = heapq.heappop(ends)
            line.leave("departure", "a", 1, job, None, at)
        if time > tick:
            tick = time + TICK
            for command in tuner.feed(line.take()):
                line.obey(commands.accept(to_json(command)))
        if line.offer("a", 1, n, None, True, tenant if by_tenant else None, time) is False:
            latencies.append(np.nan)
        else:
            heapq.heappush(free, end := max(heapq.heappop(free), time) + work)
            heapq.heappush(ends, (end, n))
            latencies.append(end - time)
    return Shared(rows[:, 0], rows[:, 1], np.array(latencies), tuner)
