"""The number of servers from events alone: where throughput stops rising with the content.

Theory of operation
-------------------
With c servers and n jobs inside, jobs finish at min(n, c) times some speed. Beyond c the throughput
may also fall, as n to the power of -contention. Every pair of c and contention is a candidate, and
its score is its log-likelihood. The gap between two departures is filed under the content at its
start, since the content at its end depends on its length.

The speed is not constant: large jobs come in runs, and they raise the content, which makes the
curve look flat too early. So the gaps are taken in short blocks, each with a speed of its own.
Comparing a block with the earlier ones tells more, but counts only as far as the speed is steady.

Short blocks err the other way, since among jobs of very unlike length a new one is likely to leave
soon. So the estimate stays within a factor of what all recent gaps show when taken together.

No score falls more than `DESPAIR` behind the best, so a change of the queue is followed.
"""

import math

import numpy as np

from queuetune.estimator.core.jit import Record, inline
from queuetune.estimator.core.state import Records

from .plateau import PLATEAU, shows_more

EXACT, AN_OCTAVE = 32, 12  # bins: one for each content at first, and then so many for each doubling
CONTENTS = np.rint(np.r_[1:EXACT, EXACT * 2 ** (np.arange(16 * AN_OCTAVE + 2) / AN_OCTAVE)])
CONTENTIONS = np.array([0.0, 0.2, 0.5])

BLOCK = 64  # departures; or as many as the content, and three times that at a steady speed
MEMORY = 16.0  # blocks, of the speed and of its steadiness
STEADY, ROUGH = 1.5, 3.0  # variance of a block's speed, over that of Poisson departures
EVEN = 0.5  # the same, where jobs are much alike
ASTONISHING = 20.0  # standard errors, squared
QUICKER = 4.0  # standard errors beyond one a block, summed over blocks that were faster than usual
CALM_BLOCKS = 4
POOLED_MEMORY, POOLED_PLAUSIBLE = 100.0, 2.0  # blocks, and as PLAUSIBLE
POOLED_FACTOR, POOLED_SLACK = 1.5, 6  # the estimate may be so many times, or so many more
DESPAIR = 30.0
PLAUSIBLE = 8.0  # a candidate that is further behind than this is ruled out
CERTAIN, SLIGHT = 3.0, 0.08  # standard errors of a contention, and one too small to heed
CAUTION = 0.8  # quantile; too many assumed servers cost little, and too few cost much

# During a gap, most of an arrival joins the jobs that were there at its start.
_BUSY = CONTENTS + 0.75
_LOG_BUSY, _LOG_CONTENTS = np.log(_BUSY), np.log(CONTENTS)
_SLOWED = _BUSY[:, np.newaxis] ** -CONTENTIONS
_FULL = CONTENTS[:, np.newaxis] ** (1 + CONTENTIONS)
_PRIOR = np.diff(np.log(np.r_[CONTENTS, 2 * CONTENTS[-1]]))

_GAPS = np.dtype([("seconds", "f8"), ("departures", "f8")])
BIN = np.dtype(
    [
        ("block", _GAPS),
        ("pooled", _GAPS),  # of the closed blocks; fading
        ("score", "f8", len(CONTENTIONS)),  # of as many servers as this bin's content
        ("work", "f8", len(CONTENTIONS)),  # the seconds of service that this implies; fading
        ("fit", "f8", len(CONTENTIONS)),  # the same two, of the last call of `_fit`
        ("fit_work", "f8", len(CONTENTIONS)),
    ]
)
CURVE = np.dtype(
    [
        ("gap", "f8"),  # seconds since the last departure in which there were jobs
        ("left", "i8"),  # the content after that departure
        ("bins", "i8"),  # in use; the last stands for all numbers beyond what was seen
        ("departures", "f8"),  # in the open block
        ("counted", "f8"),  # in the closed ones; fading
        ("blocks", "f8"),
        ("unsteadiness", "f8"),
        ("calm", "i8"),  # blocks for which it still counts that the speed was steady
        ("quicker", "f8"),
        ("plateau", PLATEAU),
        ("best", "i8"),  # bin
        ("best_contention", "i8"),
        ("contention", "f8"),  # as far as it is certain
        ("servers", "f8"),  # the estimate; infinite while no limit has shown
        ("fewest", "f8"),  # the plausible range
        ("most", "f8"),
    ]
)


def forget_curve(curves: Records, bins: Records) -> None:
    curves[:] = bins[:] = 0
    curves["servers"], curves["fewest"], curves["most"], curves["bins"] = np.inf, 1, np.inf, 1


@inline
def is_steady(curve: Record) -> bool:
    """Whether jobs are alike enough, over time, for the curve to be taken at its word."""
    return bool(curve.blocks >= 4 and curve.unsteadiness < STEADY)


@inline
def is_rough(curve: Record) -> bool:
    """Whether job sizes clearly come in runs."""
    return bool(curve.unsteadiness > ROUGH)


@inline
def bin_of(content: float) -> int:
    if content <= EXACT:
        return max(int(content), 1) - 1
    return min(EXACT - 1 + round(AN_OCTAVE * math.log2(content / EXACT)), len(CONTENTS) - 2)


@inline
def add_departure(curve: Record, bins: Records, left: int, variance: float) -> bool:
    """Returns whether that ends a block. `variance` is that of a gap, over its mean squared."""
    b = bin_of(curve.left)
    while curve.bins < b + 2:
        bins[curve.bins] = bins[curve.bins - 1]
        curve.bins += 1
    bins[b].block.seconds += curve.gap
    bins[b].block.departures += 1
    curve.gap, curve.left = 0.0, left
    curve.departures += 1
    if curve.departures < max(BLOCK, min(left * (3 if curve.calm else 1), BLOCK * curve.blocks)):
        return False
    if _has_no_line(curve, bins):
        start_again(curve, bins)
        return True
    _score(curve, bins, max(variance, 1.0))
    _estimate(curve, bins)
    _cap(curve, bins, max(variance, curve.unsteadiness, 1.0))
    return True


@inline
def _has_no_line(curve: Record, bins: Records) -> bool:
    seconds = job_seconds = 1e-300
    for b in range(curve.bins):
        seconds += bins[b].block.seconds
        job_seconds += bins[b].block.seconds * _BUSY[b]
    latency = job_seconds / curve.departures
    return shows_more(curve.plateau, job_seconds / seconds, latency, curve.servers)


@inline
def _fit(curve: Record, bins: Records, pooled: bool) -> None:
    """Fills in each candidate's `fit` to the gaps of the block, or to all recent ones."""
    for k in range(len(CONTENTIONS)):
        # Sums over the bins below the candidate's number of servers, and over the others.
        below = below_logs = above = above_logs = above_count = 0.0
        for b in range(curve.bins):
            gaps = bins[b].pooled if pooled else bins[b].block
            above += gaps.seconds * _SLOWED[b, k]
            above_logs += gaps.departures * _LOG_BUSY[b]
            above_count += gaps.departures
        count = above_count
        for b in range(curve.bins):
            gaps = bins[b].pooled if pooled else bins[b].block
            work = max(below + _FULL[b, k] * above, 1e-300)
            logs = above_count * (1 + CONTENTIONS[k]) * _LOG_CONTENTS[b]
            logs += below_logs - CONTENTIONS[k] * above_logs
            bins[b].fit[k], bins[b].fit_work[k] = logs - count * math.log(work), work
            below += gaps.seconds * _BUSY[b]
            below_logs += gaps.departures * _LOG_BUSY[b]
            above -= gaps.seconds * _SLOWED[b, k]
            above_logs -= gaps.departures * _LOG_BUSY[b]
            above_count -= gaps.departures


@inline
def _score(curve: Record, bins: Records, variance: float) -> None:
    _fit(curve, bins, False)
    count, kept = curve.departures, 1 - 1 / MEMORY
    curve.departures = 0.0
    if bins[0].fit_work[0] <= 1e-300:  # The clock stood still.
        return
    surprise = _surprise(curve, bins[curve.best], curve.best_contention, count)
    errors = math.copysign(math.sqrt(abs(surprise)), surprise)
    curve.quicker = max(curve.quicker - errors - 1, 0.0) * (curve.calm > 0)
    astonished = curve.calm and abs(surprise) > ASTONISHING * max(curve.unsteadiness, 0.25)
    if curve.quicker > QUICKER or (astonished and surprise < 0):  # There may be more servers now.
        start_again(curve, bins)
        return
    if astonished:
        for b in range(curve.bins):
            bins[b].pooled.seconds = bins[b].pooled.departures = 0.0
    between = min(STEADY / max(curve.unsteadiness, 1e-9), 1.0) ** 2 * (curve.blocks >= 2)
    doubt, spread = max(variance, math.sqrt(curve.unsteadiness)), variance
    if is_steady(curve) and curve.unsteadiness < EVEN:
        # Equal jobs leave in a rhythm, which fools the fit in a block but makes its total exact.
        spread = max(curve.unsteadiness / EVEN, 0.05)
        doubt /= spread**2
    for b in range(curve.bins):
        for k in range(len(CONTENTIONS)):
            bins[b].score[k] += bins[b].fit[k] / doubt
            square = abs(_surprise(curve, bins[b], k, count))
            bins[b].score[k] -= between * 4 * math.log1p(square / spread / 8)  # Student's t
            bins[b].work[k] = bins[b].work[k] * kept + bins[b].fit_work[k]
    if curve.blocks:
        change = min(abs(surprise), 100.0) - curve.unsteadiness
        curve.unsteadiness += change / min(curve.blocks, MEMORY)
    curve.counted = curve.counted * kept + count
    curve.blocks += 1
    curve.calm = CALM_BLOCKS if is_steady(curve) else max(curve.calm - 1, 0)


@inline
def _surprise(curve: Record, candidate: Record, k: int, count: float) -> float:
    """How much longer the block's jobs took than earlier ones, in standard errors squared."""
    if curve.counted == 0:
        return 0.0
    excess = math.log(candidate.fit_work[k] / count / (candidate.work[k] / curve.counted))
    return float(excess * abs(excess) / (1 / count + 1 / curve.counted))


@inline
def start_again(curve: Record, bins: Records) -> None:
    curve.blocks = curve.counted = curve.unsteadiness = curve.departures = curve.contention = 0.0
    curve.servers, curve.fewest, curve.most = math.inf, 1.0, math.inf
    curve.calm, curve.quicker = 0, 0.0
    for b in range(curve.bins):
        bins[b].block.seconds = bins[b].block.departures = 0.0
        bins[b].pooled.seconds = bins[b].pooled.departures = 0.0
        for k in range(len(CONTENTIONS)):
            bins[b].score[k] = bins[b].work[k] = 0.0


@inline
def _cap(curve: Record, bins: Records, variance: float) -> None:
    for b in range(curve.bins):
        block, pooled = bins[b].block, bins[b].pooled
        pooled.seconds = pooled.seconds * (1 - 1 / POOLED_MEMORY) + block.seconds
        pooled.departures = pooled.departures * (1 - 1 / POOLED_MEMORY) + block.departures
        block.seconds = block.departures = 0.0
    curve.contention = _contention(curve, bins) if is_steady(curve) else 0.0
    if is_steady(curve):
        return
    _fit(curve, bins, True)
    best, most = -math.inf, math.inf
    for b in range(curve.bins):
        for k in range(len(CONTENTIONS)):
            best = max(best, bins[b].fit[k])
            if bins[b].fit[k] > best - POOLED_PLAUSIBLE * variance:
                most = _servers(curve, b)
    factor = max(POOLED_FACTOR, math.sqrt(curve.unsteadiness) / 3)
    curve.servers = min(curve.servers, max(factor * most, most + POOLED_SLACK))
    # So unsteady a speed can hide a few servers altogether.
    curve.servers = max(curve.servers, math.sqrt(curve.unsteadiness))
    curve.fewest = min(curve.fewest, most)


@inline
def _estimate(curve: Record, bins: Records) -> None:
    best = -math.inf
    for b in range(curve.bins):
        for k in range(len(CONTENTIONS)):
            if bins[b].score[k] > best:
                best, curve.best, curve.best_contention = bins[b].score[k], b, k

    total, curve.fewest = 0.0, math.inf
    for b in range(curve.bins):
        for k in range(len(CONTENTIONS)):
            bins[b].score[k] = max(bins[b].score[k] - best, -DESPAIR)
            if bins[b].score[k] > -PLAUSIBLE:
                curve.fewest, curve.most = min(curve.fewest, CONTENTS[b]), _servers(curve, b)
        total += _chance(curve, bins, b)
    b, below = -1, 0.0
    while below < CAUTION * total:
        b += 1
        below += _chance(curve, bins, b)
    curve.servers = _servers(curve, b)


@inline
def _contention(curve: Record, bins: Records) -> float:
    """The slope of log throughput by log content beyond the servers: a step of Poisson regression.

    Where the speed is not steady, runs of large jobs would look just the same.
    """
    count = seconds = by_count = by_time = squares = 0.0
    for b in range(curve.best, curve.bins):
        gaps, x = bins[b].pooled, _LOG_BUSY[b]
        count, seconds = count + gaps.departures, seconds + gaps.seconds
        by_count, by_time = by_count + gaps.departures * x, by_time + gaps.seconds * x
        squares += gaps.seconds * x * x
    if min(count, seconds) <= 0:
        return 0.0
    spread = squares / seconds - (by_time / seconds) ** 2
    slope = (by_time / seconds - by_count / count) / max(spread, 1e-3)
    certain = slope * math.sqrt(count * max(spread, 0.0)) > CERTAIN / (2 if curve.contention else 1)
    return min(slope, 1.0) if certain and slope > SLIGHT else 0.0


@inline
def _servers(curve: Record, b: int) -> float:
    return math.inf if b == curve.bins - 1 else float(CONTENTS[b])


@inline
def _chance(curve: Record, bins: Records, b: int) -> float:
    """At first every doubling is as likely as any other, and 'beyond' as all of them together."""
    score = -math.inf
    for k in range(len(CONTENTIONS)):
        score = max(score, bins[b].score[k])
    prior = _LOG_BUSY[b] if b == curve.bins - 1 else _PRIOR[b]
    return float(prior * math.exp(score))


@inline
def work_ratio(curve: Record, bins: Records, servers: int, others: int) -> float:
    """How many times as long the recent jobs took, with these servers and not the others."""
    ours, theirs = _work(curve, bins, servers), _work(curve, bins, others)
    return ours / theirs if min(ours, theirs) > 0 else 1.0


@inline
def _work(curve: Record, bins: Records, servers: int) -> float:
    """The open block counts too, since ids can show the servers before the first one closes."""
    work = bins[min(bin_of(servers), curve.bins - 1)].work[0]
    for b in range(curve.bins):
        work += bins[b].block.seconds * min(_BUSY[b], servers)
    return float(work)
