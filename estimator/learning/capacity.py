"""The capacity model: throughput by jobs in flight, the service time, and how sure we are.

    blocks.py   time and departures, by the jobs in flight  -----+
    surge.py    whether far more jobs come than usual  ----------+--> filter.py --> Capacity
    claims.py   servers that are stated, or that ids show  ------+

The filter weighs the curves of curves.py against each block. This file reads one answer from them.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..core.capacity import CLAIMED, MAX_LIKE_FACTOR, Capacity, Claims
from . import curves
from .blocks import Block
from .claims import ClaimCheck, prior_for
from .curves import CONTENTIONS, SERVERS, SHARED, Fit, Grid
from .filter import Filter
from .surge import Surge
from .usual import UsualTime
from .waits import Waits

# We assume the number of servers at this quantile of the filter's belief. It errs high, since too
# low a number rejects jobs for nothing. In a surge it errs less, since too high a number then lets
# a long line form.
CALM_QUANTILE, SURGE_QUANTILE = 0.8, 0.55
# A long job that holds up a line lowers the throughput just as contention does. So we believe in
# contention only if its chance is over MIN_CONTENTION_CHANCE and the jobs are of similar size, with
# a dispersion under MAX_TELLING_DISPERSION. If ids show that jobs do not wait in a line, a chance
# of over a half is enough.
MIN_CONTENTION_CHANCE, MAX_TELLING_DISPERSION = 0.9, 1.5
# Replicas count as sharing their servers only above this chance. In doubt we assume that each has
# its own, which admits more.
MIN_SHARED_CHANCE = 0.6
# If the service time wanders more than this, the throughput alone never makes us sure of the
# servers.
MAX_SURE_WANDER = 0.1


class CapacityModel:
    def __init__(self) -> None:
        self.capacity = Capacity()
        self._filter, self._claims = Filter(), ClaimCheck()
        self.usual, self._surge = UsualTime(), Surge()
        self._waited_at = 0.0  # Latency has confirmed a line with up to this many in flight.

    def update(
        self,
        blocks: Sequence[Block],
        seconds: float,
        claims: Claims,
        replicas: int,
        peak: float,
        waits: Waits,
    ) -> Capacity:
        """Update the estimate from one block of each replica, which cover `seconds`, or from none.

        `peak` is the most jobs that a replica has lately had in flight.
        """
        before, fit = self.capacity, curves.fit(blocks) if blocks else None
        departures, surge = 0.0, before.surge
        if not self._filter.departures:
            self._claims.check(claims)
        if fit and fit.work.any():  # A block has no work if the clock stood still.
            departures, surge = fit.departures, self._weigh(blocks, fit, seconds, waits)
        if not self._filter.departures:
            guess = _first_guess(claims, replicas, peak)
            self.capacity = guess._replace(usual_service_time=self.usual.seconds)
        elif fit or (claims, replicas) != (before.claims, before.replicas):
            found = self._believed(self._follow(claims, replicas), replicas, peak, surge, waits)
            self.usual.add(found.service_time, departures, seconds, waits.lowest)
            is_overruled = claims.given and found.origin not in ("stated", "configured")
            earlier = before.overruled_for * (claims.given == before.claims.given)
            self.capacity = found._replace(
                usual_service_time=self.usual.seconds,
                surge=surge,
                claims=claims,
                overruled_for=earlier + departures if is_overruled else 0.0,
            )
        elif before.servers < peak and waits.bears_out(before.service_time) and not before.has_knee:
            self.capacity = before._replace(has_knee=True)
        return self.capacity

    def add_skimmed(self, offers: float, seconds: float) -> None:
        """Count offers that were skimmed. They are in no block, but they show the usual rate."""
        self._surge.add_offers(offers, seconds)

    def _weigh(self, blocks: Sequence[Block], fit: Fit, seconds: float, waits: Waits) -> float:
        """Give the blocks to the filter, and return the surge.

        The blocks were gathered before the latest claims came, so the earlier claims apply.
        """
        prior, was_refuted = prior_for(self._claims.credible, len(blocks)), self._surge.is_refuted
        served = self._filter.departures + fit.departures
        are_alike = self._filter.dispersion < MAX_TELLING_DISPERSION
        # Only a knee that was guessed from the events rests on the surge, so only it can be
        # refuted.
        is_guessed = self.capacity.origin == "events"
        surge = self._surge.add(fit, seconds, served, may_refute=are_alike and is_guessed)
        if self._surge.is_refuted and not was_refuted and self._filter.departures:
            self._filter.redraw(0.999, prior.chances, has_changed=False)
        # At first the usual service time is only the model's own guess. It must not confirm itself,
        # so until it has settled the filter is given the lowest measured latency.
        usual = self.usual.seconds if self.usual.is_settled else waits.lowest
        self._filter.update(fit, prior, usual, surge)
        if seconds and waits.is_proven and not waits.do_jobs_wait:
            self._claims.add(fit.departures, fit.departures / seconds / len(blocks) * waits.usual)
        return surge

    def _follow(self, claims: Claims, replicas: int) -> Claims:
        """Take up the latest claims. Returns those that latency has not refuted."""
        earlier, credible = self._claims.credible, self._claims.check(claims)
        chances, origin = prior_for(credible, replicas).chances, self.capacity.origin
        has_changed = origin != "events" and bool(getattr(credible, origin))
        if earlier.given != credible.given:
            self._filter.redraw(0.999, chances, has_changed)
            if claims.given and not credible.given:
                self.usual = UsualTime()  # The old one was worked out from the refuted number.
        elif earlier.ids != credible.ids and not _are_near(earlier.ids, credible.ids):
            self._filter.redraw(0.5, chances, has_changed)
        return credible

    def _believed(
        self, claims: Claims, replicas: int, peak: float, surge: float, waits: Waits
    ) -> Capacity:
        """The estimate, without any knee at which jobs have not yet been seen to wait.

        When the load leaps, the departures lag behind it by a service time. The throughput then
        seems to have stopped rising, though no server is full. Until latency confirms such a knee,
        we keep to the given number of servers, or assume at least twice the peak of jobs in flight.
        """
        possible = prior_for(claims, replicas).is_possible
        found = self._estimate(possible, claims, replicas, peak, surge)
        if found.has_knee and waits.bears_out(found.service_time):
            self._waited_at = max(self._waited_at, peak, found.median_servers)
        if not found.has_knee or found.median_servers <= self._waited_at:
            return found
        if claims.given:
            given = claims._replace(ids=0)
            _, has_fewer, possible = prior_for(given, replicas)
            return self._estimate(possible & ~has_fewer, given, replicas, peak, surge)
        beyond = np.broadcast_to(min(2 * peak * replicas, SERVERS[-1]) <= SERVERS, possible.shape)
        found = self._estimate(beyond, Claims(), replicas, peak, surge)
        return found._replace(has_knee=False, is_sure=False, contention=0.0)

    def _estimate(
        self, is_possible: Grid, claims: Claims, replicas: int, peak: float, surge: float
    ) -> Capacity:
        is_possible = is_possible[: len(self._filter.weight)]
        weights = (self._filter.weight[: len(is_possible)].astype(float) + 1e-100) * is_possible
        weights /= weights.sum()
        wander = self._filter.wander
        is_shared = len(weights) > 1 and weights[SHARED].sum() > MIN_SHARED_CHANCE
        layout, shared_by = int(is_shared), replicas if is_shared else 1
        weight = weights[layout].sum(axis=0)  # [contention, servers]
        cumulative = weight.sum(axis=0).cumsum()
        assumed = CALM_QUANTILE + surge * (SURGE_QUANTILE - CALM_QUANTILE)
        places = cumulative.searchsorted(cumulative[-1] * np.array([0.1, 0.5, assumed, 0.9]))
        low, median, servers, high = SERVERS[places].tolist()
        names = [name for name in CLAIMED if not is_shared or name == "configured"]
        borne_out = (name for name in names if _are_near(getattr(claims, name), median))
        origin = next(borne_out, "events")
        place = places[2 if origin == "events" else 1]
        was_passed = servers / shared_by < peak or servers == 1
        has_knee = origin != "events" or was_passed or servers <= MAX_LIKE_FACTOR * low
        contentions = weight.sum(axis=1) / cumulative[-1]
        contention = self._contention(contentions, claims) if has_knee else 0.0
        # If we report no contention, the service time must come from the curves that have none.
        # Otherwise the reported figures would not give the throughput that was seen.
        curves_at = layout, slice(None), slice(None) if contention else CONTENTIONS == 0, place
        at = weights[curves_at]
        service_time = math.exp(np.vdot(at, self._filter.log_service[curves_at]) / at.sum())
        if origin != "events":
            # The curves have only some numbers of servers, so the claim may lie between two. We
            # report the claim, and scale the service time so that the throughput stays the same.
            service_time *= getattr(claims, origin) / median
            low = median = servers = high = getattr(claims, origin)
        is_narrow = high <= MAX_LIKE_FACTOR * low and wander < MAX_SURE_WANDER
        return Capacity(
            servers=servers / shared_by,
            median_servers=median / shared_by,
            has_knee=has_knee,
            is_sure=is_narrow or origin != "events",
            origin=origin,
            service_time=service_time,
            wander=wander,
            contention=contention,
            replicas=replicas,
            shared_by=shared_by,
        )

    def _contention(self, contentions: Grid, claims: Claims) -> float:
        """The mean under these chances of the contentions, or zero if it is in doubt."""
        chance = float(contentions @ (CONTENTIONS > 0))
        is_plain = (
            chance > MIN_CONTENTION_CHANCE and self._filter.dispersion < MAX_TELLING_DISPERSION
        )
        contends = is_plain or (claims.has_no_line and chance > 0.5)
        return float(contentions @ CONTENTIONS) if contends else 0.0


def _first_guess(claims: Claims, replicas: int, peak: float) -> Capacity:
    """The model to use before any block has been seen."""
    guess = Capacity(max(peak, 1), max(peak, 1), replicas=replicas, claims=claims)
    origin = next((name for name in CLAIMED if getattr(claims, name)), None)
    return guess.with_servers(getattr(claims, origin), origin) if origin else guess


def _are_near(servers: float, others: float) -> bool:
    """Whether two numbers are no further apart than the throughput can tell. Zero is near none."""
    return 0 < max(servers, others) <= MAX_LIKE_FACTOR * min(servers, others)
