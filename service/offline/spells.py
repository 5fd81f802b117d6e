"""When each route of a log was in trouble, and what kind of trouble that was.

The controller must judge a route from its past alone. Here the whole log is at hand, so the usual
latency comes from the calmest parts of it, wherever they lie.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from queuetune.adapters.traces.jobs.spool import SERVED, TIMED_OUT, TURNED_AWAY
from queuetune.estimator.core.events import Flags, Floats
from queuetune.estimator.core.state import Records
from queuetune.estimator.routes.latency import LATE_FACTOR, LATE_PRICE_SHARE

CHUNKS_AT_ONCE = 16  # A longer log is judged in parts of some two million requests.
# Requests are taken in groups of so many. A group is calm unless its median latency is above this
# factor on that of the quickest tenth of the time.
GROUP, CALM_FACTOR = 15, 2.0
RESOLUTION = 0.002  # seconds. Most logs round a latency to milliseconds.
# The share of the requests that is late, or ends badly: on a calm day at most, and in a spell.
LATE_SHARES, BAD_SHARES = (0.1, 0.7), (0.01, 0.3)
MIN_EVIDENCE = 4.0  # the log odds of a spell, beyond those that one of the requests has by chance
MIN_SECONDS, MAX_GAP = 1.0, 5.0  # of a spell, and between two that are told as one
# Neighbours in a line wait for the same requests ahead of them, so their latencies are alike.
# Those of a slower dependency are independent of each other. This is their rank correlation.
MIN_LINE_CORRELATION = 0.5
MIN_HUNG_SHARE = 0.8  # of the requests, that got no good answer

WAITED, SLOWER, REJECTED = "waited in a line", "was slower", "was rejected"
HUNG, TIMED_OUT_IN_LINE = "hung", "timed out"
FAILED, FAILED_SLOWLY = "failed", "failed slowly"


@dataclass(frozen=True)
class Spell:
    """The times are those at which its first and its last request came."""

    what: str
    since: float
    until: float
    jobs: int  # that met this
    share: float  # of the route's requests meanwhile
    latency: float  # their median


@dataclass
class RoutePast:
    offered: int = 0
    rejected: int = 0
    failed: int = 0
    usual_latency: float | None = None  # the median of the calm times
    calm_mean: float = 0.0
    spells: list[Spell] = field(default_factory=list)

    def had(self, *kinds: str) -> bool:
        return any(each.what in kinds for each in self.spells)


def pasts_of(chunks: Iterable[Records], price: float) -> dict[int, RoutePast]:
    """By the routes' numbers. A delay is ignored if it is tiny beside a rejection's `price`."""
    pasts, rest = dict[int, RoutePast](), iter(chunks)
    while part := list(itertools.islice(rest, CHUNKS_AT_ONCE)):
        requests = np.concatenate(part)
        requests = requests[requests["route"].argsort(kind="stable")]
        for of_route in np.split(requests, np.flatnonzero(np.diff(requests["route"])) + 1):
            _add(pasts.setdefault(int(of_route["route"][0]), RoutePast()), of_route, price)
    return pasts


def _add(past: RoutePast, requests: Records, price: float) -> None:
    is_rejected = requests["fate"] == TURNED_AWAY
    admitted = requests[~is_rejected]
    is_bad = admitted["failed"] | (admitted["fate"] != SERVED)
    served = admitted[~is_bad]
    past.offered += len(requests)
    past.rejected += int(is_rejected.sum())
    past.failed += int(is_bad.sum())

    late_after = max(LATE_PRICE_SHARE * price, RESOLUTION)
    if len(served):
        usual, high = np.quantile(calm := _calm_latencies(served), [0.5, 0.9])
        if past.usual_latency is None or usual < past.usual_latency:
            past.usual_latency, past.calm_mean = float(usual), float(calm.mean())
        late_after += LATE_FACTOR * high
    is_late = served["latency"] > late_after
    for run in _runs(served["came"], is_late, LATE_SHARES):
        is_line = _correlation(served["latency"][run]) > MIN_LINE_CORRELATION
        past.spells.append(_spell(WAITED if is_line else SLOWER, served[run], is_late[run]))
    for run in _runs(admitted["came"], is_bad, BAD_SHARES):
        what = _kind_of_failure(admitted[run], is_bad[run], late_after, past.spells)
        past.spells.append(_spell(what, admitted[run], is_bad[run]))
    for run in _runs(requests["came"], is_rejected, BAD_SHARES):
        past.spells.append(_spell(REJECTED, requests[run], is_rejected[run]))
    past.spells.sort(key=lambda each: each.since)


def _calm_latencies(served: Records) -> Floats:
    """A group counts for the time that it spans, since a surge has many requests in little time."""
    if len(served) < 2 * GROUP:
        return np.asarray(served["latency"])
    groups = served[: len(served) // GROUP * GROUP].reshape(-1, GROUP)
    medians, spans = np.median(groups["latency"], axis=1), np.ptp(groups["came"], axis=1) + 1e-9
    quickest = np.quantile(medians, 0.1, weights=spans, method="inverted_cdf")
    return np.ravel(groups["latency"][medians <= CALM_FACTOR * quickest + RESOLUTION])


def _runs(came: Floats, is_hit: Flags, shares: tuple[float, float]) -> list[slice]:
    """The stretches with far too many hits for a calm day, by Page's cumulative sum."""
    calm, troubled = shares
    steps = np.where(is_hit, math.log(troubled / calm), math.log((1 - troubled) / (1 - calm)))
    least = MIN_EVIDENCE + math.log(len(came) + 1)
    runs: list[slice] = []
    for start, end in _rises(steps, least):
        if runs and came[start] - came[runs[-1].stop - 1] < MAX_GAP:
            start = runs.pop().start
        runs.append(slice(start, end))
    return [run for run in runs if came[run.stop - 1] - came[run.start] >= MIN_SECONDS]


def _rises(steps: Floats, least: float) -> Iterator[tuple[int, int]]:
    """Where the sum of the steps rises by over `least`, until it falls back by as much."""
    low, high, start, end = 0.0, 0.0, 0, 0
    hits = np.flatnonzero(steps > 0)
    for n, total in zip(hits.tolist(), steps.cumsum()[hits].tolist(), strict=True):
        before = total - float(steps[n])
        if before <= max(low, high - least) or not end:
            if high - low > least:
                yield start, end
            low, high, start = before, before, n
        if total > high:
            high, end = total, n + 1
    if high - low > least:
        yield start, end


def _correlation(latencies: Floats) -> float:
    ranks = np.searchsorted(np.sort(latencies), latencies).astype(np.float64)
    ranks -= ranks.mean()
    return float(ranks[1:] @ ranks[:-1] / (ranks @ ranks or 1))


def _kind_of_failure(requests: Records, is_bad: Flags, late: float, before: list[Spell]) -> str:
    """Behind a long line, too, no request may get an answer. But then the earlier ones waited."""
    bad, since, until = requests[is_bad], requests["came"][0], requests["came"][-1]
    is_slow = np.median(bad["latency"]) > late
    has_waited = any(
        each.what in (WAITED, SLOWER) and each.since < until and since < each.until + MAX_GAP
        for each in before
    )
    if (bad["fate"] == TIMED_OUT).mean() > 0.5:
        return HUNG if is_slow and not has_waited else TIMED_OUT_IN_LINE
    if is_slow and not has_waited and is_bad.mean() >= MIN_HUNG_SHARE:
        return HUNG
    return FAILED_SLOWLY if is_slow else FAILED


def _spell(what: str, requests: Records, is_hit: Flags) -> Spell:
    since, until = map(float, requests["came"][[0, -1]])
    latency = float(np.median(requests["latency"][is_hit]))
    return Spell(what, since, until, int(is_hit.sum()), float(is_hit.mean()), latency)
