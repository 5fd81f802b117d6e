"""A queue simulator and queueing formulas that share no code with the product."""

import math

import numba
import numpy as np

ARRIVAL, DROP, DEPARTURE, ABANDON = range(4)


@numba.njit(cache=True)
def fates(time, klass, service, patience, thresholds, servers):
    """When each job leaves, and as which event, by the Kiefer-Wolfowitz recursion."""
    leaves, how = time.copy(), np.full(len(time), DROP, np.uint8)
    free_at = np.zeros(servers)
    # A place for each job that a class may hold, marked with the time when it is vacated.
    places = np.zeros((len(thresholds), thresholds.max()))
    for n in range(len(time)):
        mine = places[klass[n], : thresholds[klass[n]]]
        place, server = mine.argmin(), free_at.argmin()
        if mine[place] > time[n]:
            continue
        start = max(time[n], free_at[server])
        if start - time[n] > patience[n]:
            leaves[n], how[n] = time[n] + patience[n], ABANDON
        else:
            leaves[n], how[n] = start + service[n], DEPARTURE
            free_at[server] = leaves[n]
        mine[place] = leaves[n]
    return leaves, how


class Traffic:
    """Offered jobs, fixed once, so that runs under different thresholds share random numbers."""

    def __init__(self, time, klass, service, servers=1, patience=None):
        self.time, self.klass, self.service, self.servers = time, klass, service, servers
        self.patience = np.full(len(time), np.inf) if patience is None else patience
        self.names = tuple("abcdefgh"[: klass.max() + 1])

    def run(self, thresholds):
        thresholds = np.array(thresholds)
        return fates(self.time, self.klass, self.service, self.patience, thresholds, self.servers)

    def measures(self, thresholds):
        """Job-seconds, drops and abandons: a row each, with a column for each class."""
        leaves, how = self.run(thresholds)
        amounts = leaves - self.time, how == DROP, how == ABANDON
        return np.array([np.bincount(self.klass, each, len(self.names)) for each in amounts])

    def differences(self, thresholds):
        """[measure, class, threshold]: what raising each threshold by one changes."""
        base = self.measures(thresholds)
        raised = np.array(thresholds) + np.eye(len(thresholds), dtype=int)
        return np.stack([self.measures(each) - base for each in raised], axis=-1)

    def events(self, thresholds):
        """The columns of the queue's record: time, event and class."""
        leaves, how = self.run(thresholds)
        admitted = how != DROP
        time = np.concatenate([leaves[admitted], self.time])
        event = np.concatenate([how[admitted], np.where(admitted, ARRIVAL, DROP).astype(np.uint8)])
        klass = np.concatenate([self.klass[admitted], self.klass]).astype(np.int32)
        order = np.argsort(time, kind="stable")
        return time[order], event[order], klass[order]


def poisson(seed, jobs, load, servers=1, classes=1):
    rng = np.random.default_rng(seed)
    time = np.cumsum(rng.exponential(1 / (load * servers), jobs))
    return Traffic(time, rng.integers(classes, size=jobs), rng.exponential(1, jobs), servers)


def bursty(seed, seconds, loads, servers=1, sizes=None, spread=None, burst=50.0):
    """Each class switches by itself between 0.4 and 1.6 times its load.

    Service times are exponential, or log-normal with sigma `spread`, with the means in `sizes`.
    """
    rng = np.random.default_rng(seed)
    sizes = np.array(sizes or [1.0] * len(loads))
    times = []
    for load, size in zip(loads, sizes, strict=True):
        spells = rng.exponential(burst, int(2 * seconds / burst) + 20)
        rates = np.resize([0.4, 1.6], len(spells)) * load * servers / size
        counts = rng.poisson(rates * spells)
        ends = np.repeat(np.cumsum(spells), counts)
        time = ends - rng.random(len(ends)) * np.repeat(spells, counts)
        times.append(time[time < seconds])
    time = np.concatenate(times)
    klass = np.repeat(np.arange(len(loads)), [len(each) for each in times])
    order = np.argsort(time)
    if spread is None:
        service = rng.exponential(1, len(time))
    else:
        service = rng.lognormal(-(spread**2) / 2, spread, len(time))
    return Traffic(time[order], klass[order], service * sizes[klass[order]], servers)


def mmck(load, servers, threshold, impatience=0.0):
    """Mean content and drops per second of M/M/c/K, with a mean service time of 1."""
    rate = load * servers
    leaving = [min(n, servers) + impatience * max(n - servers, 0) for n in range(1, threshold + 1)]
    weights = np.array([rate**n / math.prod(leaving[:n]) for n in range(threshold + 1)])
    chance = weights / weights.sum()
    return np.array([chance @ np.arange(threshold + 1), rate * chance[-1]])
