"""Follows a change of service times far sooner than old ones fade.

Each served job is compared with its kind's mean. When a kind's recent jobs differ clearly, and more
than the other kinds' do, its past times are scaled to fit them and then count for less. When all
kinds differ alike, as in a slowdown, all are scaled, even those that the toll has not let in
lately.
"""

import numpy as np
from numpy.typing import NDArray

from ..core.events import Floats
from ..core.state import Records
from .fit import variance_within

DRIFT = [("recent", "f8"), ("excess", "f8")]  # jobs, and their logarithms less the kind's mean

# A kind's recent jobs fade over KIND_MEMORY_JOBS of its own, or COMMON_MEMORY_JOBS of any kind.
KIND_MEMORY_JOBS, COMMON_MEMORY_JOBS = 30.0, 500.0
MIN_KNOWN_JOBS = 5.0  # jobs, that give a kind a mean to compare with
MIN_STANDARD_ERRORS = 4.5  # by which a change must be clear
# The least change in the logarithm of the service time that is followed, for one kind and for all.
MIN_OWN_CHANGE, MIN_COMMON_CHANGE = 0.4, 0.15
MAX_WEIGHT_JOBS = 20.0  # jobs; a kind with more has no more say in what is common


def follow_drift(rows: Records, new: Records) -> None:
    """Call this before the `new` tally is added to the rows."""
    served = rows["served"]
    compared = new["served"] * (served >= MIN_KNOWN_JOBS)
    kept = np.exp(-compared / KIND_MEMORY_JOBS - compared.sum() / COMMON_MEMORY_JOBS)
    excess = (new["logs"] - compared * rows["logs"] / np.maximum(served, MIN_KNOWN_JOBS)) * (
        compared > 0
    )
    rows["recent"] = rows["recent"] * kept + compared
    rows["excess"] = rows["excess"] * kept + excess

    recent, within = np.maximum(rows["recent"], 1e-9), variance_within(rows)
    drift, variance = (
        rows["excess"] / recent,
        within * (1 / recent + 1 / np.maximum(served, MIN_KNOWN_JOBS)),
    )
    votes = np.minimum(recent, MAX_WEIGHT_JOBS)
    others = np.maximum(votes.sum() - votes, 1e-9)
    apart = drift - (votes @ drift - votes * drift) / others
    own = _is_clear(apart, variance + within / others, MIN_OWN_CHANGE) & _is_clear(
        drift, variance, MIN_OWN_CHANGE
    )
    if own.any():
        _scale(rows, drift * own)
        lighter = np.where(own, np.minimum(recent / np.maximum(served, MIN_KNOWN_JOBS), 1.0), 1.0)
        for field in ("served", "seconds", "logs", "squares"):
            rows[field] *= lighter
        return
    common = votes @ drift / votes.sum()
    if _is_clear(common, votes**2 @ variance / votes.sum() ** 2, MIN_COMMON_CHANGE):
        _scale(rows, np.full(len(rows), common))


def _is_clear(change: Floats, variance: Floats, least: float) -> NDArray[np.bool_]:
    return np.abs(change) > np.maximum(MIN_STANDARD_ERRORS * np.sqrt(variance), least)


def _scale(rows: Records, logs: Floats) -> None:
    rows["squares"] += logs * (2 * rows["logs"] + rows["served"] * logs)
    rows["logs"] += rows["served"] * logs
    rows["seconds"] *= np.exp(logs)
    rows["recent"] *= logs == 0
    rows["excess"] *= logs == 0
