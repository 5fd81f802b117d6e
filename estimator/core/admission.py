"""Feedback: below its threshold, a class admits a job with a chance that falls with its content.

    multiplicative    1 below `level`, and `gain` from there on
    linear            1 - `slope` * content

The simulated queue and the estimator both keep these fields for each class.
"""

import numpy as np

from .jit import Record, inline

FEEDBACK = [("gain", "f8"), ("level", "i8"), ("slope", "f8")]


@inline
def admission(klass: Record, content: int) -> float:
    """The chance of admission at this content, were there no threshold."""
    gain: float = klass.gain if content >= klass.level else 1.0
    return gain * max(1.0 - float(klass.slope * content), 0.0)


@inline
def is_at_an_edge(klass: Record) -> bool:
    """Whether the job just admitted could have been rejected, had the queue held one more."""
    steeper = admission(klass, klass.jobs) < admission(klass, klass.jobs - 1)
    return bool(steeper or klass.jobs >= klass.in_force)


@inline
def coin(job: int) -> float:
    """A number in [0, 1) that depends only on the job, so that compared runs toss the same coins.

    This is the SplitMix64 generator's output function.
    """
    bits = np.uint64(np.int64(job)) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) / 2.0**53
