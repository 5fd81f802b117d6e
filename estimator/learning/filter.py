"""A Bayesian filter over the throughput curves.

A candidate is a curve together with a way in which job sizes vary. It has a weight, and a Kalman
filter of its own on the logarithm of the service time. Jobs are taken to leave at random, at the
rate of the busy servers over the service time. So a block is evidence in two ways:

- Within it, jobs should leave while the curve has many servers busy. That holds at any speed.
- Its work for each departure should be the service time that the candidate expected.

The service time wanders, but is drawn back to a level. The level may also jump, though rarely, and
least of all while a surge or a limit moves the jobs in flight (surge.py). Jumps may add up, but a
level far beyond the usual one stays unlikely. Otherwise "endless servers and ever slower jobs"
would explain any pile-up.

Too few servers confirm themselves, because a limit near them hides the rest of the curve. So
higher numbers always keep some weight, and a cut that lowers the throughput is soon taken back.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .curves import CONTENTIONS, SERVERS, Fit

Grid: TypeAlias = NDArray[Any]  # broadcasts to [layout, variation, discipline, servers]

# The ways in which job sizes vary, each with:
#   dispersion   the variance of a count of departures, over that of a Poisson count
#   lead         departures that come at once for each job more in service. Short jobs among long
#                ones leave with the arrivals; jobs of like length lag behind them
#   wander       the standard deviation of the logarithm of the service time around its level
#   persistence  the departures for which such a deviation lasts
VARIATIONS = np.array(
    [
        (0.3, -0.35, 0.0, np.inf),  # much alike
        (1.0, 0.0, 0.0, np.inf),  # exponential
        (2.5, 1.0, 0.0, np.inf),  # a long tail
        (6.0, 4.0, 0.0, np.inf),  # mostly hits, which need hardly any service
        (0.6, -0.2, 0.2, 200.0),  # alike, and drifting
        (4.0, 1.5, 0.3, 200.0),  # a long tail, and drifting
        (2.0, 0.5, 0.7, 100.0),  # in runs
    ],
    np.float32,
)
LEAD_ERROR = 0.3  # relative, since the rows only sample the leads that there are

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
MIN_HIGHER_SHARE = 0.02  # of their prior, that numbers above the median keep

# Where job sizes wander, they also move the jobs in flight, and so fake any curve. The first two
# then discount the evidence within a block, and the share that higher numbers keep. The third is a
# log-likelihood for each departure, against curves that take the jobs to be slower, and so more
# servers to be there. It ends at a third of the usual service time.
# Each goes with the square of the wander.
WITHIN_DISCOUNT, HIGHER_DISCOUNT, USUAL_PULL = 20.0, 300.0, 0.02
SURGE_PULL, SURGE_SLACK = 0.05, 0.3  # the same in a full surge, for the logarithm beyond the slack
DISPERSION_DISCOUNT = 0.2  # of the evidence within a block, for each unit of dispersion beyond one

# Log-likelihoods for each departure, against a curve that disagrees with a claim. A run of long
# jobs fakes too few servers, so those curves also get the second, times the square of the wander.
CLAIM_SUPPORT, SUPPORT_AGAINST_FEWER = 0.01, 0.5
CHANCE_WANDER = 0.15  # that the weights show by chance. What lies beyond counts for all rows.

_DISPERSION, _LEAD, WANDER, _PERSISTENCE = VARIATIONS.T[:, :, np.newaxis, np.newaxis]
_EXCESS_DISPERSION = np.maximum(_DISPERSION.ravel() - 1, 0)
_START = (SERVERS**-START_TILT).astype("f4")
_LAG = np.minimum(_LEAD, 0)


class Prior(NamedTuple):
    chances: Grid
    objections: Grid  # the claims that each curve disagrees with
    has_too_few: Grid  # whether its servers are fewer than claimed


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

    def update(
        self, fit: Fit, prior: Prior, usual: float, surge: float, calm: float, has_knee: bool
    ) -> None:
        """Take a block, and the `usual` service time. surge.py explains `surge` and `calm`."""
        count, log_work = max(fit.departures, 0.5), np.log(fit.work + 1e-30)
        more = fit.more_in_service.astype("f4")
        early = _LEAD * more
        served = np.maximum(count - early, count / 10)
        log_served = np.log(served)
        seen = log_work.astype("f4") - log_served
        noise = (_DISPERSION + (LEAD_ERROR * early) ** 2 / served) / served

        variations = self.weight.sum(axis=(0, 2, 3))
        wander = float(variations @ WANDER.ravel())
        dispersion = float(variations @ _EXCESS_DISPERSION)
        discount = 1 + WITHIN_DISCOUNT * wander**2 + DISPERSION_DISCOUNT * dispersion
        score = (fit.log_busy - fit.departures * log_work) / discount
        least = -MAX_CALM_EVIDENCE / calm if calm and not has_knee else -np.inf
        score = np.maximum(score - score.max(), least).astype("f4")
        support = SUPPORT_AGAINST_FEWER * np.maximum(WANDER, self.wander - CHANCE_WANDER) ** 2
        score = score - fit.departures * (
            CLAIM_SUPPORT * prior.objections + support * prior.has_too_few
        )
        if self.departures:
            slower = self.log_service - math.log(max(usual, 1e-30))
            pull = USUAL_PULL * self.wander**2 * np.maximum(slower, -1)
            if surge:  # Where sizes wander anyway, slower jobs in a surge are no coincidence.
                surge /= 1 + WITHIN_DISCOUNT * self.wander**2
                pull += SURGE_PULL * surge * np.maximum(slower - SURGE_SLACK, 0)
            score = score - count * pull
            self._forget(count, prior.chances, variations, slower)
            # The change of variables, from the departures to what each row makes of them. In a
            # short block a departure is also a job less in service, so a lag hides part of it.
            stretch = np.log1p(_LAG * np.minimum(more * more / (2 * count), 1)) - log_served
            score = score + self._track(seen, noise, count, calm) + stretch
        else:
            self.weight = self.weight + prior.chances * _START
            self.log_service = self._level = self._level + seen
            self._variance = self._variance + noise
        self.weight = self.weight * np.exp(np.maximum(score - score.max(), -40))
        self.weight /= self.weight.sum()
        self.departures += count
        self.wander += (wander - self.wander) * self._level_gain(count)

    def refute(self, against: Grid) -> None:
        """Take evidence from elsewhere, as a log-likelihood against each curve."""
        self.weight *= np.exp(-np.minimum(against[: len(self.weight)], 30))
        self.weight /= self.weight.sum()

    def chances(self, usual_service_time: float, surge: float) -> Grid:
        """The weights, less for the curves that need jobs to be far slower than usual."""
        if not usual_service_time:
            return self.weight
        factor = MAX_CALM_SLOWDOWN ** (1 - surge) * MAX_SURGE_SLOWDOWN**surge
        beyond = np.maximum(self.log_service - math.log(factor * usual_service_time), 0)
        chances: Grid = self.weight * np.exp(-np.minimum(SLOWDOWN_POWER * beyond, 30))
        chances /= chances.sum()
        return chances

    @property
    def dispersion(self) -> float:
        return float(self.weight.sum(axis=(0, 2, 3)) @ _DISPERSION.ravel())

    def _level_gain(self, count: float) -> float:
        return count / (count + min(self.departures, LEVEL_MEMORY))

    def _forget(self, count: float, prior: Grid, variations: Grid, slower: Grid) -> None:
        """The queue may have changed, or we may have been wrong all along."""
        prior = prior * (variations + VARIATION_CHANGE_SHARE)[:, np.newaxis, np.newaxis]
        gap = slower / PLAUSIBLE_SERVICE_GAP
        plausible = np.exp(-np.minimum(gap * gap / 2, 14))
        chance = -math.expm1(-SERVERS_CHANGE_CHANCE * count)
        weight = (1 - chance) * self.weight + chance * plausible * prior
        higher = int(weight.sum(axis=(0, 1, 2)).cumsum().searchsorted(0.5)) + 1
        least = MIN_HIGHER_SHARE / (1 + HIGHER_DISCOUNT * self.wander**2) * prior[..., higher:]
        np.maximum(weight[..., higher:], least, out=weight[..., higher:])
        self.weight = weight

    def _track(self, seen: Grid, noise: Grid, count: float, calm: float) -> Grid:
        """Follow the logarithm of the service time that was `seen`. Returns its log-likelihood."""
        kept = np.exp(-count / _PERSISTENCE)
        wander = WANDER**2 * (1 - kept**2) * np.minimum(2 * _PERSISTENCE / count, 1)
        expected = self._level + kept * (self.log_service - self._level)
        variance = kept**2 * self._variance + (wander + LEVEL_DRIFT_VARIANCE * count)
        error, narrow, wide = seen - expected, variance + noise, LEVEL_JUMP_VARIANCE + noise

        # Where hardly a job has left, the Poisson deviance knows how odd a long silence is.
        square = error * error
        deviance = square if count > 4 else 2 * (np.expm1(np.minimum(error, 20)) - error)
        steady = -(deviance / narrow + np.log(narrow)) / 2
        jump = math.log(LEVEL_JUMP_CHANCE * max(count, 8)) - (square / wide + np.log(wide)) / 2
        jump += np.float32(calm * math.log(SLOWDOWN_ODDS)) * (error > MIN_SLOWDOWN)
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
