"""The capacity model: throughput by jobs in flight, the service time, and how sure we are.

    blocks.py         time and departures, by the jobs in flight  ---+
    surge.py          whether far more jobs come than usual  --------+
    surge_latency.py  whether those hold each other up  -------------+
    slowdown.py       whether slow jobs wait in a line at all  ------+--> filter.py --> Capacity
    ranks.py          the servers that job ids show  --+             |
    the servers that were stated or configured  -------+- prior.py --+

The filter's candidates are the curves of curves.py, each with every row of variations.py.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..core.capacity import CLAIMED, MIN_OVERRULED_DEPARTURES, Capacity, Claims
from . import curves
from .blocks import Block, latencies_of
from .curves import CONTENTIONS, SERVERS, SHARED, Fit, Grid
from .filter import Conditions, Filter
from .prior import Prior, prior_for
from .slowdown import Slowdown
from .surge import Surge
from .surge_latency import SurgeLatency
from .usual import UsualTime

# Of the servers that are assumed. Too few cost much, but in a surge so do too many.
CALM_QUANTILE, SURGE_QUANTILE = 0.8, 0.55
# Before the gradient allows for contention. A long job that holds up a line looks just the same,
# so it also takes jobs of no more than this dispersion. If ids show no line, even odds will do.
MIN_CONTENTION_CHANCE, MAX_TELLING_DISPERSION = 0.9, 1.5
MIN_SHARED_CHANCE = 0.6  # In doubt each replica has servers of its own, which admits more.
MIN_REJECTIONS, REJECTION_MEMORY = 3, 300.0  # in a block; and the departures for which they count
MIN_DISPUTED_DEPARTURES = 64  # in a row, before a given number is set aside
# Unclaimed servers are sure if their 10% and 90% quantiles are within this factor, at this wander,
# and if the ids show no more.
MAX_SURE_RANGE, MAX_SURE_WANDER = 1.3, 0.1


class CapacityModel:
    STORED = {
        "capacity": "capacity",
        "filter": "_filter",
        "usual": "_usual",
        "surge": "_surge",
        "slowdown": "_slowdown",
        "surge_latency": "_surge_latency",
        "limited": "_limited",
    }

    def __init__(self) -> None:
        self.capacity = Capacity()
        self._filter, self._usual, self._surge = Filter(), UsualTime(), Surge()
        self._slowdown, self._surge_latency = Slowdown(), SurgeLatency()
        self._limited = 0.0  # from 0 to 1: whether a limit has lately rejected jobs
        self.is_stated_exactly = False  # If so, the stated servers are no mere claim.

    def update(
        self,
        blocks: Sequence[Block],
        seconds: float,
        claims: Claims,
        replicas: int,
        peak: float,
        unhindered: float = 0.0,
    ) -> Capacity:
        """Take a block of each replica, which cover so many `seconds`; or none.

        `peak` is the most jobs that a replica has lately had in flight, and `unhindered` the
        latency of jobs that found few others, if ids show it.
        """
        before, filter_ = self.capacity, self._filter
        layout = replicas > 1, self.is_stated_exactly
        fit = curves.fit(blocks) if blocks else None
        if fit and not fit.work.any():  # The clock stood still.
            fit = None
        surge = before.surge
        # The first usual times are the model's own guesses, which must not confirm themselves.
        usual = self._usual.seconds if self._usual.is_settled else unhindered
        had_blocks = filter_.departures > 0
        if fit:  # A block comes from before the latest claims.
            prior = prior_for(before.claims if had_blocks else claims, *layout)
            surge = self._weigh(blocks, fit, seconds, prior, usual)
        if had_blocks and (chance := _chance_of_change(before.claims, claims)):
            was_claimed = before.origin != "events" and bool(getattr(claims, before.origin))
            filter_.redraw(chance, prior_for(claims, *layout).chances, has_changed=was_claimed)
        if not filter_.departures:
            self.capacity = _first_guess(claims, replicas, peak)
        elif fit or (claims, replicas) != (before.claims, before.replicas):
            found = self._estimate(filter_.chances(usual, surge), claims, replicas, peak, surge)
            departures = fit.departures if fit else 0.0
            is_overruled = claims.given and found.origin not in ("stated", "configured")
            earlier = before.overruled_for * (claims.given == before.claims.given)
            # A dispute begins at the end of a block, however long that was.
            disputed = departures if earlier else min(departures, MIN_DISPUTED_DEPARTURES)
            overruled_for = earlier + disputed if is_overruled else 0.0
            if is_overruled and earlier <= MIN_DISPUTED_DEPARTURES and found.shared_by == 1:
                found = found.with_servers(
                    claims.given, "stated" if claims.stated else "configured"
                )
                found = found._replace(service_time=before.service_time or found.service_time)
            is_disproved = earlier <= MIN_OVERRULED_DEPARTURES < overruled_for
            if is_disproved and found.median_servers > claims.given:
                self._usual = UsualTime()  # It was misread from the start.
            self._usual.add(found.service_time, departures, seconds, unhindered)
            self.capacity = found._replace(
                usual_service_time=self._usual.seconds,
                overruled_for=overruled_for,
                surge=surge,
            )
        elif before.servers < peak and not before.has_knee:
            self.capacity = before._replace(has_knee=True)
        return self.capacity

    def _weigh(
        self, blocks: Sequence[Block], fit: Fit, seconds: float, prior: Prior, usual: float
    ) -> float:
        """Give the filter all that the blocks show. Returns the surge."""
        before, latencies = self.capacity, latencies_of(blocks)
        offers = sum(each.offers for each in blocks)
        surge = self._surge.add(offers, seconds, self._filter.departures + fit.departures)
        calm = (1 - surge) * (1 - self._limited)
        expected = usual or self._usual.seconds
        now = Conditions(expected, surge * bool(usual), self._limited, calm, before.has_knee)
        against = self._slowdown.add(latencies, before.is_slow)
        against = against + self._surge_latency.add(latencies, before, surge)
        self._filter.update(fit, prior, now, against)

        is_limited = sum(each.rejections for each in blocks) >= MIN_REJECTIONS
        self._limited *= math.exp(-fit.departures / REJECTION_MEMORY)
        self._limited = 1.0 if is_limited else self._limited
        return surge

    def _estimate(
        self, weights: Grid, claims: Claims, replicas: int, peak: float, surge: float
    ) -> Capacity:
        wander = self._filter.wander
        is_shared = replicas > 1 and len(weights) > 1 and weights[SHARED].sum() > MIN_SHARED_CHANCE
        layout, shared_by = int(is_shared), replicas if is_shared else 1
        weight = weights[layout].sum(axis=0, dtype=float)  # [discipline, servers]
        cumulative = weight.sum(axis=0).cumsum()
        assumed = CALM_QUANTILE + surge * (SURGE_QUANTILE - CALM_QUANTILE)
        places = cumulative.searchsorted(cumulative[-1] * np.array([0.1, 0.5, assumed, 0.9]))
        low, median, servers, high = SERVERS[places].tolist()
        names = [name for name in CLAIMED if not is_shared or name == "configured"]
        borne_out = (name for name in names if _are_near(getattr(claims, name), median))
        origin = next(borne_out, "events")
        place = places[2 if origin == "events" else 1]
        was_passed = servers / shared_by < peak or servers == 1
        has_knee = origin != "events" or was_passed or servers <= MAX_SURE_RANGE * low
        disciplines = weight.sum(axis=1) / cumulative[-1]
        contention = self._contention(disciplines, claims) if has_knee else 0.0
        # An estimate without contention must explain the throughput by its service time alone.
        curves_at = layout, slice(None), slice(None) if contention else CONTENTIONS == 0, place
        at = weights[curves_at].astype(float) + 1e-100
        service_time = math.exp(np.vdot(at, self._filter.log_service[curves_at]) / at.sum())
        if origin != "events":  # The curves know only some numbers. Keep the throughput.
            service_time *= getattr(claims, origin) / median
            low = median = servers = high = getattr(claims, origin)
        is_narrow = claims.ids <= high <= MAX_SURE_RANGE * low and wander < MAX_SURE_WANDER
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
            claims=claims,
        )

    def _contention(self, disciplines: Grid, claims: Claims) -> float:
        """The mean under these chances of the disciplines, or zero if it is in doubt."""
        chance = float(disciplines @ (CONTENTIONS > 0))
        is_plain = (
            chance > MIN_CONTENTION_CHANCE and self._filter.dispersion < MAX_TELLING_DISPERSION
        )
        contends = is_plain or (claims.has_no_line and chance > 0.5)
        return float(disciplines @ CONTENTIONS) if contends else 0.0


def _chance_of_change(before: Claims, claims: Claims) -> float:
    """The chance that what was learnt of the servers under the earlier claims is void."""
    if before.given != claims.given:
        return 0.999
    return 0.0 if before.ids == claims.ids or _are_near(before.ids, claims.ids) else 0.5


def _first_guess(claims: Claims, replicas: int, peak: float) -> Capacity:
    """The model to use before any block has been seen."""
    guess = Capacity(max(peak, 1), max(peak, 1), replicas=replicas, claims=claims)
    origin = next((name for name in CLAIMED if getattr(claims, name)), None)
    return guess.with_servers(getattr(claims, origin), origin) if origin else guess


def _are_near(servers: float, others: float) -> bool:
    """Whether two numbers are no further apart than the throughput can tell. Zero is near none."""
    return 0 < max(servers, others) <= MAX_SURE_RANGE * min(servers, others)
