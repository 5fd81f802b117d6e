"""A Bayesian filter over the throughput curves.

A candidate is a curve together with a way in which job sizes vary. It has a weight, and a Kalman
filter of its own on the logarithm of the service time. Jobs are taken to leave at random, at the
rate of the busy servers over the service time. So a block is evidence in two ways:

- Within it, jobs should leave while the curve has many servers busy. That holds at any speed.
- Its work for each departure should be the service time that the candidate expected.

The service time wanders, but is drawn back to a level. The level may also jump, though rarely, and
least of all while a surge or a limit moves the jobs in flight. Otherwise "endless servers and ever
slower jobs" would explain any pile-up.
"""

import math
from typing import NamedTuple

import numpy as np

from .curves import CONTENTIONS, SERVERS, Fit, Grid
from .prior import Prior
from .usual import FIRST_DEPARTURES
from .variations import DISPERSION, PERSISTENCE, TRAITS, VARIATIONS, WANDER, read

MAX_LOG_LIKELIHOOD_GAP = 30.0  # that any one piece of evidence may open between two curves

# Chances for each departure. Dependencies slow down more often than pools change their size.
LEVEL_JUMP_CHANCE, SERVERS_CHANGE_CHANCE = 1e-4, 2e-5
# While it is calm, a slowdown by more than this in the logarithm has so many times that chance.
MIN_SLOWDOWN, SLOWDOWN_ODDS = 0.5, 60.0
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
# A limit that starts too low hides most of a large pool, and the first jobs can fake a knee below
# it. So while a limit rejects, numbers above the median come back into question with this chance
# for each departure. That fades over so many departures.
HIDDEN_SERVERS_CHANCE, HIDDEN_SERVERS_DEPARTURES = 3e-3, 1000.0

# Where job sizes wander, they also move the jobs in flight, and so fake any curve. The first then
# discounts the evidence within a block. The second is a log-likelihood for each departure, against
# curves that take the jobs to be slower, and so more servers to be there. It ends at a third of the
# usual service time. Each goes with the square of the wander.
WITHIN_DISCOUNT, USUAL_PULL = 20.0, 0.02
# The same in a full surge, against slower and quicker jobs, for the logarithm beyond the slack.
SURGE_PULL, SURGE_SLACK = 0.05, 0.3
DISPERSION_DISCOUNT = 0.2  # of the evidence within a block, for each unit of dispersion beyond one
# Like jobs behind a line leave at the crests of its ripples, which fakes a throughput that rises
# more steeply than any curve. Beyond so many standard deviations, that discounts the evidence too.
MAX_CHANCE_MISFIT = 2.0

# Log-likelihoods for each departure, against a curve that disagrees with a claim. A run of long
# jobs fakes too few servers, so those curves also get the second, times the square of the wander.
CLAIM_SUPPORT, SUPPORT_AGAINST_FEWER = 0.01, 0.5
CHANCE_WANDER = 0.15  # that the weights show by chance. What lies beyond counts for all rows.

_START = (SERVERS**-START_TILT).astype("f4")


class Conditions(NamedTuple):
    """What was going on during a block, beside its arrivals and departures."""

    usual_service_time: float
    surge: float  # from 0 to 1
    limited: float  # the same: whether a limit has lately rejected jobs
    # The same: whether there is neither a surge nor such a limit. Only then are slower jobs the
    # likely cause of a pile-up. A wrong curve needs them to explain each move of a limit.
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

    def update(self, fit: Fit, prior: Prior, now: Conditions, against: Grid | float) -> None:
        """Take a block, and the log-likelihood that its latencies give `against` each curve."""
        count, variations = max(fit.departures, 0.5), self.weight.sum(axis=(0, 2, 3))
        wander, excess_dispersion, alike = (TRAITS @ variations).tolist()
        discount = 1 + WITHIN_DISCOUNT * wander**2 + DISPERSION_DISCOUNT * excess_dispersion
        discount += alike * max(fit.misfit - MAX_CHANCE_MISFIT, 0) ** 2
        score = _within(fit, discount, now)
        score = score - np.minimum(against, MAX_LOG_LIKELIHOOD_GAP, dtype="f4")
        support = SUPPORT_AGAINST_FEWER * np.maximum(WANDER, self.wander - CHANCE_WANDER) ** 2
        score = score - fit.departures * (
            CLAIM_SUPPORT * prior.objections + support * prior.has_too_few
        )
        seen = read(fit, count, now.surge)
        if self.departures:
            slower = self.log_service - math.log(max(now.usual_service_time, 1e-30))
            score = score - count * self._pull(slower, now.surge)
            afresh = _afresh(prior, variations, slower)
            self._forget(fit.departures, afresh, now.limited)
            score += seen.log_stretch
            score += self._track(seen.log_service, seen.variance, count, now.calm)
        else:
            self.weight = self.weight + prior.chances * _START
            self.log_service = self._level = self._level + seen.log_service
            self._variance = self._variance + seen.variance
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
        against = np.minimum(SLOWDOWN_POWER * beyond, MAX_LOG_LIKELIHOOD_GAP)
        chances: Grid = self.weight * np.exp(-against)
        chances /= chances.sum()
        return chances

    @property
    def dispersion(self) -> float:
        return float(self.weight.sum(axis=(0, 2, 3)) @ DISPERSION.ravel())

    def _level_gain(self, count: float) -> float:
        return count / (count + min(self.departures, LEVEL_MEMORY))

    def _pull(self, slower: Grid, surge: float) -> Grid:
        """The log-likelihood for each departure against a service time that is not the usual."""
        pull: Grid = USUAL_PULL * self.wander**2 * np.maximum(slower, -1)
        if surge:  # Where sizes wander anyway, other jobs in a surge are no coincidence.
            surge /= 1 + WITHIN_DISCOUNT * self.wander**2
            # The first usual times are latencies, which say only how slow jobs are at most.
            gap = np.abs(slower) if self.departures >= FIRST_DEPARTURES else slower
            pull += SURGE_PULL * surge * np.maximum(gap - SURGE_SLACK, 0)
        return pull

    def _forget(self, departures: float, afresh: Grid, limited: float) -> None:
        """The queue may have changed, and the limit of a young one may hide some of its servers."""
        chance = -math.expm1(-SERVERS_CHANGE_CHANCE * max(departures, 0.5))
        self.weight = (1 - chance) * self.weight + chance * afresh
        youth = 1 - self.departures / HIDDEN_SERVERS_DEPARTURES
        if limited and youth > 0:
            median = int(self.weight.sum(axis=(0, 1, 2)).cumsum().searchsorted(0.5))
            chance = -math.expm1(-HIDDEN_SERVERS_CHANCE * limited * youth * departures)
            self.weight[..., median + 1 :] += chance * afresh[..., median + 1 :]

    def _track(self, seen: Grid, noise: Grid, count: float, calm: float) -> Grid:
        """Follow the logarithm of the service time that was `seen`. Returns its log-likelihood."""
        kept = np.exp(-count / PERSISTENCE)
        wander = WANDER**2 * (1 - kept**2) * np.minimum(2 * PERSISTENCE / count, 1)
        expected = self._level + kept * (self.log_service - self._level)
        variance = kept**2 * self._variance + (wander + LEVEL_DRIFT_VARIANCE * count)
        error, narrow, wide = seen - expected, variance + noise, LEVEL_JUMP_VARIANCE + noise

        # Where hardly a job has left, the Poisson deviance knows how odd a long silence is.
        square = error * error
        deviance = square if count > 4 else 2 * (np.expm1(np.minimum(error, 20)) - error)
        steady = -(deviance / narrow + np.log(narrow)) / 2
        jump = math.log(LEVEL_JUMP_CHANCE * max(count, 8)) - (square / wide + np.log(wide)) / 2
        jump += calm * math.log(SLOWDOWN_ODDS) * (error > MIN_SLOWDOWN)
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


def _afresh(prior: Prior, variations: Grid, slower: Grid) -> Grid:
    """The weights if the queue has changed, or if we have been wrong all along.

    Job sizes keep their manner, and curves whose service time is far from usual stay unlikely.
    """
    gap = slower / PLAUSIBLE_SERVICE_GAP
    plausible = np.exp(-np.minimum(gap * gap / 2, 14))
    manners = (variations + VARIATION_CHANGE_SHARE).reshape(-1, 1, 1)
    weights: Grid = plausible * prior.chances * manners
    return weights


def _within(fit: Fit, discount: float, now: Conditions) -> Grid:
    """The log-likelihood of when the block's jobs left, at whatever speed fits each curve best."""
    score = (fit.log_busy - fit.departures * np.log(fit.work + 1e-30)) / discount
    least = -MAX_CALM_EVIDENCE / now.calm if now.calm and not now.has_knee else -np.inf
    within: Grid = np.maximum(score - score.max(), least, dtype="f4")
    return within
