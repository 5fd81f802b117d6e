"""The expected service time of each kind of one class, from the few jobs that it has had served.

A kind starts from what its class suggests. That is the class's mean time or, if the hint is a
number, a power of that number fitted to the class's jobs. The kind then moves toward its own mean
as far as the kinds are seen to differ beyond chance. So hints that say nothing leave all kinds
alike. Differences are judged on logarithms, since times have long tails.
"""

import numpy as np

from ..core.events import Floats
from ..core.state import Records

# The fitted power, and the differences among all kinds, must exceed this many standard errors.
MIN_COMMON_ERRORS = 3.0
# A single kind needs more, since among many kinds some stand out by chance.
MIN_SINGLE_ERRORS = 4.0
PRIOR_JOBS = 2.0  # The variance within a kind starts at 1, as if this many jobs had shown that.
MIN_VARIANCE = 0.01  # so that a few equal jobs do not make a kind's time seem certain


def variance_within(rows: Records) -> float:
    """The variance of the logarithm of a service time, among jobs of one kind."""
    served = rows["served"]
    squares = (rows["squares"] - rows["logs"] ** 2 / np.maximum(served, 1e-300)).sum()
    degrees = np.maximum(served - 1, 0).sum()
    return float(max((squares + PRIOR_JOBS) / (degrees + PRIOR_JOBS), MIN_VARIANCE))


def expected_times(rows: Records, steps: Floats) -> Floats:
    """Some job must have been served. `steps` is NaN for a kind whose hint is no number."""
    served, within, is_number = rows["served"], variance_within(rows), ~np.isnan(steps)
    count, jobs = served.sum(), np.maximum(served, 1e-300)
    above = np.where(served > 0, rows["logs"] / jobs - rows["logs"].sum() / count, 0.0)

    middle = served[is_number] @ steps[is_number] / max(served[is_number].sum(), 1e-300)
    offset = np.where(is_number, steps - middle, 0.0)
    spread = max(served @ offset**2, 1e-300)
    slope = served @ (offset * above) / spread
    slope *= _beyond_chance(slope**2 * spread / within, MIN_COMMON_ERRORS)
    shape = np.exp(np.clip(slope * offset, -30, 30))
    prior = shape * rows["seconds"].sum() / (served @ shape)

    squares, degrees = served * (above - slope * offset) ** 2, np.minimum(served, 1).sum() - 1
    excess = squares.sum() - within * (degrees + MIN_COMMON_ERRORS * np.sqrt(2 * max(degrees, 1)))
    between = max(excess, 0.0) / max(count - served @ served / count, 1.0)
    trust = np.maximum(
        served * between / (served * between + within),
        _beyond_chance(squares / within, MIN_SINGLE_ERRORS),
    )
    expected: Floats = prior ** (1 - trust) * (rows["seconds"] / jobs).clip(1e-4 * prior) ** trust

    # A label with no served job gets the mean time of the offered jobs. The mean of the served jobs
    # could be too low, since the toll favours quick ones.
    offered = rows["offered"] * (served > 0) + served * 1e-9
    return np.where((served > 0) | is_number, expected, offered @ expected / offered.sum())


def _beyond_chance(errors_squared: Floats, least: float) -> Floats:
    """The part of an effect that is kept: none up to `least` standard errors, then most."""
    return np.maximum(1 - least**2 / np.maximum(errors_squared, 1e-300), 0.0)
