"""Generated traffic, for the demo and the experiments."""

from collections.abc import Mapping

import numpy as np

from queuetune.estimator.core.events import Floats, Jobs


def modulated_arrivals(rng: np.random.Generator, rates: Floats, spells: Floats) -> Floats:
    """Poisson arrivals whose rate is rates[k] for the next spells[k] seconds."""
    counts = rng.poisson(rates * spells)
    ends, lengths = np.repeat(np.cumsum(spells), counts), np.repeat(spells, counts)
    return np.sort(ends - rng.random(len(ends)) * lengths)


def merge(arrivals: Mapping[str, Floats], until: float) -> Jobs:
    """The classes' arrivals before `until` as one stream of jobs, each of size 1."""
    kept = [times[times < until] for times in arrivals.values()]
    time = np.concatenate(kept)
    class_index = np.repeat(np.arange(len(kept), dtype=np.int32), [len(each) for each in kept])
    order = np.argsort(time, kind="stable")
    return Jobs(time[order], np.ones(len(time)), class_index[order], tuple(arrivals))
