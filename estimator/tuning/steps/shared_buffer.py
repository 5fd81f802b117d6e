"""A buffer of fixed size, shared among the classes."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ...core.events import Floats
from .step import Signal


def along_total(signal: Signal, free: NDArray[np.bool_]) -> Signal:
    """A place for one class is taken from the others: charge its worth to those `free`."""
    gradient = signal.harm - signal.saving
    worth = -(gradient[free] if free.any() else gradient).mean()
    return replace(signal, harm=signal.harm + worth)


def project(targets: Floats, low: Floats, high: Floats, total: float) -> Floats:
    """The nearest point within the bounds that sums to the total. There must be one."""
    high = np.minimum(high, total)
    # Shifting all targets alike changes the sum piecewise linearly, with a bend at each bound.
    bends = np.sort(np.concatenate([low - targets, high - targets]))
    sums = np.clip(targets + bends[:, np.newaxis], low, high).sum(axis=1)
    return np.clip(targets + np.interp(total, sums, bends), low, high)


def whole_places(targets: Floats, total: int) -> Floats:
    """Round so that the sum stays: the largest remainders round up."""
    places = np.floor(targets + 1e-9)
    places[np.argsort(places - targets, kind="stable")[: total - int(places.sum())]] += 1
    return places
