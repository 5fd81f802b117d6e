"""A Bayesian filter over the throughput curves.

A candidate is a curve together with a way in which job sizes vary. It has a weight, and a Kalman
filter of its own on the logarithm of the service time. Jobs are taken to leave at random, at the
rate of the busy servers over the service time. So a block is evidence in two ways:

- Within it, jobs should leave while the curve has many servers busy. That holds at any speed.
- Its work for each departure should be the service time that the candidate expected.

The service time wanders, but is drawn back to a level. The level may also jump, though rarely, and
least of all while a surge or a limit moves the jobs in flight. One slowdown is far likelier than
several on end. Otherwise "endless servers and ever slower jobs" would explain any pile-up.

Too few servers confirm themselves, because a limit near them hides the rest of the curve. So while
few jobs have been seen, higher numbers keep some weight.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..core.capacity import MAX_USUAL_FACTOR
from .curves import CONTENTIONS, SERVERS, Fit
from .usual import FIRST_DEPARTURES

Grid: TypeAlias = NDArray[Any]  # broadcasts to [layout, variation, discipline, servers]

# The ways in which job sizes vary, each with:
#   dispersion   the variance of a count of departures, over that of a Poisson count
#   lead         departures that come at once for each job more in service. Short jobs among long
#                ones leave with the arrivals; jobs of like length lag behind them
#   delay        the share of a job's service that shows in the departures only when it leaves.
#                Among hits, a job that has had some service is a long one
#   wander       the standard deviation of the logarithm of the service time around its level
#   persistence  the departures for which such a deviation lasts
VARIATIONS = np.array(
    [
        (0.3, -0.35, 0.0, 0.0, np.inf),  # much alike
        (1.0, 0.0, 0.0, 0.0, np.inf),  # exponential
        (2.5, 1.0, 0.0, 0.0, np.inf),  # a long tail
        (6.0, 4.0, 0.7, 0.0, np.inf),  # mostly hits, which need hardly any service
        (0.6, -0.2, 0.0, 0.2, 200.0),  # alike, and drifting
        (4.0, 1.5, 0.0, 0.3, 200.0),  # a long tail, and drifting
        (2.0, 0.5, 0.0, 0.7, 100.0),  # in runs
    ],
    np.float32,
)
LEAD_ERROR = 0.3  # relative, since the rows only sample the leads that there are
MIN_SERVED_SHARE, MIN_WORK_SHARE = 0.1, 0.2  # of a block, that the lead and the delay leave
MAX_OTHER_EVIDENCE = 30.0  # the log-likelihood that anything but the departures may count for

# Chances for each departure. Dependencies slow down more often than pools change their size.
LEVEL_JUMP_CHANCE, SERVERS_CHANGE_CHANCE = 1e-4, 2e-5
# While it is calm, a slowdown by more than this in the logarithm has so many times that chance.
MIN_SLOWDOWN, SLOWDOWN_ODDS = 0.5, 60.0
# The chance of a further one falls with this power of the factor by which jobs are already slower
# than they may usually be, until the logarithm of that factor is the second number.
FURTHER_SLOWDOWN_POWER, MAX_COUNTED_SLOWDOWN = 3.0, 2.0
# Jobs may well be so many times slower than usual: without a surge, and in one. Beyond that, the
# chance of a curve falls with this power of the factor.
MAX_CALM_SLOWDOWN, MAX_SURGE_SLOWDOWN, SLOWDOWN_POWER = 12.0, 3.0, 6.0
# A slowdown that begins within a block looks like a knee. So where one is likely, the evidence
# within a single block counts against a curve with no more than this log-likelihood.
MAX_CALM_EVIDENCE = 3.0
VARIATION_CHANGE_SHARE = 0.003  # of the changes of servers, for each row: sizes keep their manner
LEVEL_JUMP_VARIANCE = 3.0  # of the logarithm: a jump is typically by a factor of five
LEVEL_DRIFT_VARIANCE = 3e-7  # for each departure: 5% in 10,000 jobs
LEVEL_MEMORY = 3000.0  # departures
# A curve comes back into question if its service time is about this near the usual one, in logs.
PLAUSIBLE_SERVICE_GAP = 0.7
# At the start, few servers are likelier than many by this power. Otherwise an app that chokes from
# its first second passes for a large pool of slow jobs for too long.
START_TILT = 0.3
# Numbers above the median keep this share of their prior. It fades over so many departures.
MIN_HIGHER_SHARE, HIGHER_DEPARTURES = 0.02, 1000.0

# Where job sizes wander, they also move the jobs in flight, and so fake any curve. The first then
# discounts the evidence within a block. The second is a log-likelihood for each departure, against
# curves that take the jobs to be slower, and so more servers to be there. It ends at a third of the
# usual service time. Each goes with the square of the wander.
WITHIN_DISCOUNT, USUAL_PULL = 20.0, 0.02
# The same in a full surge, against slower and quicker jobs, for the logarithm beyond the slack.
SURGE_PULL, SURGE_SLACK = 0.05, 0.3
FIRST_QUICKER_SLACK = 1.1  # The first usual times err high, if a pile-up slows the first jobs.
DISPERSION_DISCOUNT = 0.2  # of the evidence within a block, for each unit of dispersion beyond one

# Log-likelihoods for each departure, against a curve that disagrees with a claim. A run of long
# jobs fakes too few servers, so those curves also get the second, times the square of the wander.
CLAIM_SUPPORT, SUPPORT_AGAINST_FEWER = 0.01, 0.5
CHANCE_WANDER = 0.15  # that the weights show by chance. What lies beyond counts for all rows.

_DISPERSION, _LEAD, _DELAY, _WANDER, _PERSISTENCE = VARIATIONS.T[:, :, np.newaxis, np.newaxis]
_EXCESS_DISPERSION = np.maximum(_DISPERSION.ravel() - 1, 0)
_START = (SERVERS**-START_TILT).astype("f4")
_LAG = np.minimum(_LEAD, 0)


class Prior(NamedTuple):
    chances: Grid
    objections: Grid  # the claims that each curve disagrees with
    has_too_few: Grid  # whether its servers are fewer than claimed


class Circumstances(NamedTuple):
    usual_service_time: float
    surge: float  # from 0 to 1
    # The same: whether there is neither a surge nor a limit that rejects. Only then are slower jobs
    # the likely cause of a pile-up. A wrong curve needs them to explain each move of a limit.
    calm: float
    has_knee: bool


class Filter:
    STORED = {
        "departures": "departures",
        "weight": "weight",
        "log_service": "log_service",
        "level": "_level",
        "variance": "_variance",
        "wander": "wander",
    }

    def __init__(self) -> None:
        self.departures = 0.0  # so far; zero until the first block
        self.wander = 0.0  # as the weights have had it in the long run
        shape = 1, len(VARIATIONS), len(CONTENTIONS), len(SERVERS)
        self.weight, self.log_service, self._level, self._variance = np.zeros((4, *shape), "f4")

    def update(self, fit: Fit, prior: Prior, now: Circumstances, against: Grid | float) -> None:
        """Take a block, and the log-likelihood that other evidence gives `against` each curve."""
        count, variations = max(fit.departures, 0.5), self.weight.sum(axis=(0, 2, 3))
        wander = float(variations @ _WANDER.ravel())
        dispersion = float(variations @ _EXCESS_DISPERSION)
        discount = 1 + WITHIN_DISCOUNT * wander**2 + DISPERSION_DISCOUNT * dispersion
        score = _within(fit, discount, now) - np.minimum(against, MAX_OTHER_EVIDENCE, dtype="f4")
        support = SUPPORT_AGAINST_FEWER * np.maximum(_WANDER, self.wander - CHANCE_WANDER) ** 2
        score = score - fit.departures * (
            CLAIM_SUPPORT * prior.objections + support * prior.has_too_few
        )
        seen, noise, stretch = _service_time_in(fit, count, now.surge)
        if self.departures:
            slower = self.log_service - math.log(max(now.usual_service_time, 1e-30))
            score = score - count * self._pull(slower, now.surge)
            self._forget(count, prior.chances, variations, slower)
            score += self._track(seen, noise, count, _log_slowdown_odds(slower, now.calm)) + stretch
        else:
            self.weight = self.weight + prior.chances * _START
            self.log_service = self._level = self._level + seen
            self._variance = self._variance + noise
        self.weight = self.weight * np.exp(np.maximum(score - score.max(), -40))
        self.weight /= self.weight.sum()
        self.departures += count
        self.wander += (wander - self.wander) * self._level_gain(count)

    def chances(self, usual_service_time: float, surge: float) -> Grid:
        """The weights, less for the curves that need jobs to be far slower than usual."""
        if not usual_service_time:
            return self.weight
        factor = MAX_CALM_SLOWDOWN ** (1 - surge) * MAX_SURGE_SLOWDOWN**surge
        beyond = np.maximum(self.log_service - math.log(factor * usual_service_time), 0)
        against = np.minimum(SLOWDOWN_POWER * beyond, MAX_OTHER_EVIDENCE)
        chances: Grid = self.weight * np.exp(-against)
        chances /= chances.sum()
        return chances

    @property
    def dispersion(self) -> float:
        return float(self.weight.sum(axis=(0, 2, 3)) @ _DISPERSION.ravel())

    def _level_gain(self, count: float) -> float:
        return count / (count + min(self.departures, LEVEL_MEMORY))

    def _pull(self, slower: Grid, surge: float) -> Grid:
        """The log-likelihood for each departure against a service time that is not the usual."""
        pull: Grid = USUAL_PULL * self.wander**2 * np.maximum(slower, -1)
        if surge:  # Where sizes wander anyway, other jobs in a surge are no coincidence.
            surge /= 1 + WITHIN_DISCOUNT * self.wander**2
            slack = SURGE_SLACK if self.departures >= FIRST_DEPARTURES else FIRST_QUICKER_SLACK
            beyond = np.maximum(slower - SURGE_SLACK, -slower - slack)
            pull += SURGE_PULL * surge * np.maximum(beyond, 0)
        return pull

    def _forget(self, count: float, prior: Grid, variations: Grid, slower: Grid) -> None:
        """The queue may have changed, or we may have been wrong all along."""
        prior = prior * (variations + VARIATION_CHANGE_SHARE)[:, np.newaxis, np.newaxis]
        gap = slower / PLAUSIBLE_SERVICE_GAP
        plausible = np.exp(-np.minimum(gap * gap / 2, 14))
        chance = -math.expm1(-SERVERS_CHANGE_CHANCE * count)
        weight = (1 - chance) * self.weight + chance * plausible * prior
        if (share := MIN_HIGHER_SHARE * (1 - self.departures / HIGHER_DEPARTURES)) > 0:
            higher = int(weight.sum(axis=(0, 1, 2)).cumsum().searchsorted(0.5)) + 1
            np.maximum(weight[..., higher:], share * prior[..., higher:], out=weight[..., higher:])
        self.weight = weight

    def _track(self, seen: Grid, noise: Grid, count: float, slowdown_odds: Grid) -> Grid:
        """Follow the logarithm of the service time that was `seen`. Returns its log-likelihood."""
        kept = np.exp(-count / _PERSISTENCE)
        wander = _WANDER**2 * (1 - kept**2) * np.minimum(2 * _PERSISTENCE / count, 1)
        expected = self._level + kept * (self.log_service - self._level)
        variance = kept**2 * self._variance + (wander + LEVEL_DRIFT_VARIANCE * count)
        error, narrow, wide = seen - expected, variance + noise, LEVEL_JUMP_VARIANCE + noise

        # Where hardly a job has left, the Poisson deviance knows how odd a long silence is.
        square = error * error
        deviance = square if count > 4 else 2 * (np.expm1(np.minimum(error, 20)) - error)
        steady = -(deviance / narrow + np.log(narrow)) / 2
        jump = math.log(LEVEL_JUMP_CHANCE * max(count, 8)) - (square / wide + np.log(wide)) / 2
        jump += slowdown_odds * (error > MIN_SLOWDOWN)
        jumped = 1 / (1 + np.exp(np.minimum(steady - jump, 40)))

        gain = variance / narrow
        gain += jumped * (LEVEL_JUMP_VARIANCE / wide - gain)
        self.log_service, self._variance = expected + gain * error, gain * noise
        pull = np.maximum(jumped, self._level_gain(count))
        self._level = self._level + pull * (self.log_service - self._level)
        either: Grid = np.maximum(steady, jump) - np.log(np.maximum(jumped, 1 - jumped))
        return either

    def redraw(self, chance: float, prior: Grid, has_changed: bool) -> None:
        """With this chance, start again from the prior.

        Either the number of servers `has_changed`, and jobs take as long as they did; or it was
        misjudged, and each curve keeps the service time that it has found.
        """
        old = self.weight
        drawn = chance * prior * (old.sum(axis=(0, 2, 3), keepdims=True) + VARIATION_CHANGE_SHARE)
        self.weight = (1 - chance) * old + drawn
        new = has_changed * drawn / self.weight
        self.log_service, self._level = (
            each + new * ((old * each).sum() - each) for each in (self.log_service, self._level)
        )
        self.weight /= self.weight.sum()


def _within(fit: Fit, discount: float, now: Circumstances) -> Grid:
    """The log-likelihood of when the block's jobs left, at whatever speed fits each curve best."""
    score = (fit.log_busy - fit.departures * np.log(fit.work + 1e-30)) / discount
    least = -MAX_CALM_EVIDENCE / now.calm if now.calm and not now.has_knee else -np.inf
    within: Grid = np.maximum(score - score.max(), least, dtype="f4")
    return within


def _service_time_in(fit: Fit, count: float, surge: float) -> tuple[Grid, Grid, Grid]:
    """What each candidate makes of a block with so many departures.

    Returns the logarithm of the service time, its variance, and the logarithm of the factor by
    which that change of variables stretches a likelihood.
    """
    work, more = fit.work.astype("f4") + 1e-30, fit.more_in_service.astype("f4")
    # In a surge, the lead and the delay together would leave nothing of a block to judge by.
    unfinished = (1 - surge) * _DELAY * fit.more_unfinished.astype("f4")
    finished = np.maximum(work - unfinished, MIN_WORK_SHARE * work)
    early = _LEAD * more
    served = np.maximum(count - early, MIN_SERVED_SHARE * count)
    noise = (_DISPERSION + (LEAD_ERROR * early) ** 2 / served) / served
    # In a short block a departure is also a job less in service, so a lag hides part of it.
    stretch = np.log((1 + _LAG * np.minimum(more * more / (2 * count), 1)) / served)
    return np.log(finished / served), noise, stretch


def _log_slowdown_odds(slower: Grid, calm: float) -> Grid:
    """Against another jump. `slower` is the logarithm of the service time over the usual one."""
    slow = np.minimum(np.maximum(slower - math.log(MAX_USUAL_FACTOR), 0), MAX_COUNTED_SLOWDOWN)
    odds: Grid = calm * math.log(SLOWDOWN_ODDS) - FURTHER_SLOWDOWN_POWER * slow
    return odds
