"""What is claimed of the number of servers, and what that means for each curve.

A number that the queue states, or that is configured, is an upper bound. The throughput cannot
raise it: when all jobs take about the same time, as in a load test, they finish in waves, which
looks like a throughput that rises beyond the servers. The throughput can lower it, since the
bottleneck may lie behind the workers. A number that job ids show is taken as exact.

Only latency can refute a claim as too low, by showing that far more jobs are in flight while none
of them waits.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..core.capacity import Claims
from .curves import CONTENTIONS, OWN, SERVERS, SHARED, Grid

CONTENTION_ODDS = 0.2  # the prior odds of a curve with contention, against one without
CLAIM_ODDS = 100.0  # the prior odds of a claimed number, against all others together
# A job may stay in flight for a while after its service, so jobs that do not wait can outnumber a
# true claim. They refute it only if they are over MAX_UNHINDERED_FACTOR times the claim, and also
# exceed it by over MAX_UNHINDERED_EXCESS jobs.
MAX_UNHINDERED_FACTOR, MAX_UNHINDERED_EXCESS = 1.75, 1.5
# Their number is averaged over MIN_UNHINDERED_MEMORY departures at first, and UNHINDERED_MEMORY
# later.
MIN_UNHINDERED_MEMORY, UNHINDERED_MEMORY = 100.0, 500.0

# Without a claim, every doubling of the servers is as likely as any other.
_WIDTHS = np.diff(np.log(np.r_[SERVERS[:-1], 1.2 * SERVERS[-2], 2 * SERVERS[-2]]))
_UNCLAIMED = _WIDTHS / _WIDTHS.sum()
_BY_CONTENTION = np.where(CONTENTIONS, CONTENTION_ODDS, 1.0)[:, np.newaxis]


class ClaimCheck:
    """Refutes a claim if far more jobs than it allows are in flight without waiting."""

    def __init__(self) -> None:
        self.credible = Claims()
        self._unhindered, self._given = 0.0, 0
        self._memory = MIN_UNHINDERED_MEMORY
        self._refuted = 0  # a given number, which stays refuted until another is given

    def add(self, departures: float, unhindered: float) -> None:
        weight = -math.expm1(-departures / self._memory)
        self._memory = min(self._memory + departures, UNHINDERED_MEMORY)
        self._unhindered += weight * (unhindered - self._unhindered)

    def check(self, claims: Claims) -> Claims:
        # If the given number has fallen, the jobs that we counted had more servers than there are
        # now. We scale the count down, so that it does not refute the new number.
        if 0 < claims.given < self._given:
            self._unhindered *= claims.given / self._given
        self._given = claims.given or self._given
        least = min(
            self._unhindered / MAX_UNHINDERED_FACTOR, self._unhindered - MAX_UNHINDERED_EXCESS
        )
        is_refuted = claims.given < least or claims.given == self._refuted
        self._refuted = claims.given * (is_refuted and not claims.is_exact)
        if self._refuted:
            claims = claims._replace(stated=0, configured=0)
        self.credible = claims._replace(ids=0) if claims.ids < least else claims
        return self.credible


class Prior(NamedTuple):
    chances: Grid
    has_fewer: Grid  # whether the curve has fewer servers than are claimed
    is_possible: Grid


@functools.lru_cache(256)
def prior_for(claims: Claims, replicas: int) -> Prior:
    """The chance of each curve under these claims, before any block is seen.

    A claim is about one replica's servers. Only a configured number may also mean a shared pool.
    """
    shape = min(replicas, 2), 1, 1, len(SERVERS)
    odds, has_fewer, is_possible = np.zeros(shape), np.zeros(shape, bool), np.ones(shape, bool)
    for claim in filter(None, (claims.given, claims.ids)):
        odds[OWN, ..., _nearest(claim)] = CLAIM_ODDS
        has_fewer[..., : _nearest(claim)] = True
    # Ids that show a number speak against a smaller shared pool, since behind such a pool one
    # replica's ranks would thin out and show no number at all.
    if claims.ids:
        has_fewer[SHARED:, ..., : _nearest(claims.ids * replicas)] = True
    if claims.configured and not claims.stated:
        odds[SHARED:, ..., _nearest(claims.configured)] = CLAIM_ODDS
    if most := claims.given or claims.ids:
        is_possible[OWN, ..., _nearest(most) + 1 :] = False
        is_possible[SHARED:, ..., _nearest(most * replicas) + 1 :] = False
    if 0 < claims.ids <= most:
        is_possible[..., : _nearest(claims.ids)] = False
    chances = (_BY_CONTENTION * (_UNCLAIMED + odds)).astype("f4")
    return Prior(chances / chances.sum(), has_fewer, is_possible)


def _nearest(servers: int) -> int:
    return int(np.abs(np.log(SERVERS / servers)).argmin())
