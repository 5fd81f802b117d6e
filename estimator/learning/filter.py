"""A Bayesian filter over the throughput curves.

A candidate is a curve together with a way in which job sizes vary. It has a weight, and a Kalman
filter of its own on the logarithm of the service time. Jobs are taken to leave at random, at the
rate of the busy servers over the service time. So a block is evidence in two ways:

- Within the block, jobs should leave while the curve has many servers busy.
- The block's work for each departure should be the service time that the candidate expected.

The service time wanders around a level, and the level jumps now and then.
"""

import math

import numpy as np

from .claims import Prior
from .curves import CONTENTIONS, SERVERS, Fit, Grid
from .usual import FIRST_DEPARTURES

# The ways in which job sizes vary. The columns are:
#   dispersion   the variance of a count of departures, over that of a Poisson count
#   wander       the standard deviation of the logarithm of the service time around its level
#   persistence  the departures for which such a deviation lasts
VARIATIONS = np.array(
    [
        (0.3, 0.0, np.inf),  # much alike
        (1.0, 0.0, np.inf),  # exponential
        (2.5, 0.0, np.inf),  # a long tail
        (6.0, 0.0, np.inf),  # mostly cache hits
        (0.6, 0.2, 200.0),  # alike, and drifting
        (4.0, 0.3, 200.0),  # a long tail, and drifting
        (2.0, 0.7, 100.0),  # in runs
    ],
    np.float32,
)
DISPERSION, WANDER, PERSISTENCE = VARIATIONS.T[:, :, np.newaxis, np.newaxis]

# The chances, at each departure, that the service time jumps to a new level and that the number of
# servers changes. The first is higher, since dependencies slow down more often than pools resize.
LEVEL_JUMP_CHANCE, SERVERS_CHANGE_CHANCE = 1e-4, 2e-5
LEVEL_JUMP_VARIANCE = 3.0  # of the logarithm: a jump is typically by a factor of five
LEVEL_DRIFT_VARIANCE = 3e-7  # added by each departure, so the level drifts 5% in 10,000 jobs
LEVEL_MEMORY = 3000.0  # departures
# When the servers change, job sizes may begin to vary in another way too. This is added to the
# weight of each variation then, so that none is ruled out for good.
VARIATION_CHANGE_SHARE = 0.003

# A pile-up has two explanations: the servers are full, or the jobs have become slower. If no more
# jobs come than usual, we favour the second. A jump that raises the logarithm of the service time
# by over MIN_SLOWDOWN is then CALM_SLOWDOWN_ODDS times as likely as other jumps.
MIN_SLOWDOWN, CALM_SLOWDOWN_ODDS = 0.5, 60.0
# In a surge, a slowdown would be a coincidence. So a curve whose service time is further than
# SURGE_SLACK from the usual one, in the logarithm, loses log-likelihood with each job: SURGE_PULL
# times the excess.
SURGE_PULL, SURGE_SLACK = 0.05, 0.3

# Jobs of very different sizes do not leave at random, and a service time that wanders changes the
# jobs in flight by itself. Either can make a wrong curve fit. So the evidence within a block is
# divided by a number that grows with the dispersion and with the wander, at these two rates.
DISPERSION_DISCOUNT, WANDER_DISCOUNT = 0.2, 20.0
# With each departure, a curve with fewer servers than are claimed loses CLAIM_SUPPORT in
# log-likelihood. A run of long jobs looks like fewer servers, so where the service time wanders the
# curve also loses CLAIM_SUPPORT_BY_WANDER times the square of the wander.
CLAIM_SUPPORT, CLAIM_SUPPORT_BY_WANDER = 0.01, 0.5


class Filter:
    def __init__(self) -> None:
        self.departures = 0.0  # so far; zero until the first block
        self.wander = 0.0  # the long-run mean of the candidates' wander, by their weights
        shape = 1, len(VARIATIONS), len(CONTENTIONS), len(SERVERS)
        self.weight, self.log_service, self._level, self._variance = np.zeros((4, *shape), "f4")

    def update(self, fit: Fit, prior: Prior, usual_service_time: float, surge: float) -> None:
        count, variations = max(fit.departures, 0.5), self.weight.sum(axis=(0, 2, 3), keepdims=True)
        wander = float(np.vdot(variations, WANDER))
        unlike = float(np.vdot(variations, np.maximum(DISPERSION - 1, 0)))
        work = fit.work + 1e-30
        within = fit.log_busy - fit.departures * np.log(work)
        discount = 1 + DISPERSION_DISCOUNT * unlike + WANDER_DISCOUNT * wander**2
        support = CLAIM_SUPPORT + CLAIM_SUPPORT_BY_WANDER * np.maximum(WANDER, self.wander) ** 2
        score = ((within - within.max()) / discount).astype("f4")
        score = score - fit.departures * support * prior.has_fewer

        seen, noise = np.log(work / count).astype("f4"), DISPERSION / count
        if self.departures:
            score = score - max(count, fit.offers) * self._pull(usual_service_time, surge)
            chance = -math.expm1(-SERVERS_CHANGE_CHANCE * count)
            afresh = prior.chances * (variations + VARIATION_CHANGE_SHARE)
            self.weight = (1 - chance) * self.weight + chance * afresh
            score = score + self._track(seen, noise, count, calm=1 - surge)
        else:
            self.weight = self.weight + prior.chances
            self.log_service = self._level = self._level + seen
            self._variance = self._variance + noise
        self.weight = self.weight * np.exp(np.maximum(score - score.max(), -40))
        self.weight /= self.weight.sum()
        self.departures += count
        self.wander += (wander - self.wander) * self._level_gain(count)

    def _pull(self, usual_service_time: float, surge: float) -> Grid | float:
        """The log-likelihood that each job of a surge takes from a curve with unusual service."""
        if not (usual_service_time and surge):
            return 0.0
        slower = self.log_service - math.log(usual_service_time)
        # At first the usual time is a latency, which may include a wait. It is then only an upper
        # bound on the service time, so only slower curves lose.
        gap = np.maximum(
            (np.abs(slower) if self.departures >= FIRST_DEPARTURES else slower) - SURGE_SLACK, 0
        )
        # If the service time wanders anyway, a change during a surge is less of a coincidence.
        pull: Grid = SURGE_PULL * surge / (1 + WANDER_DISCOUNT * self.wander**2) * gap
        return pull

    @property
    def dispersion(self) -> float:
        return float(self.weight.sum(axis=(0, 2, 3)) @ DISPERSION.ravel())

    def _level_gain(self, count: float) -> float:
        return count / (count + min(self.departures, LEVEL_MEMORY))

    def _track(self, seen: Grid, noise: Grid, count: float, calm: float) -> Grid:
        """Follow the logarithm of the service time that was `seen`. Returns its log-likelihood."""
        kept = np.exp(-count / PERSISTENCE)
        wander = WANDER**2 * (1 - kept**2) * np.minimum(2 * PERSISTENCE / count, 1)
        expected = self._level + kept * (self.log_service - self._level)
        variance = kept**2 * self._variance + (wander + LEVEL_DRIFT_VARIANCE * count)
        error, narrow, wide = seen - expected, variance + noise, LEVEL_JUMP_VARIANCE + noise

        # With only a few departures, the squared error understates how unlikely a long silence is.
        # The Poisson deviance gets that right.
        square = error * error
        deviance = square if count > 4 else 2 * (np.expm1(np.minimum(error, 20)) - error)
        steady = -(deviance / narrow + np.log(narrow)) / 2
        jump = math.log(LEVEL_JUMP_CHANCE * max(count, 8)) - (square / wide + np.log(wide)) / 2
        jump += calm * math.log(CALM_SLOWDOWN_ODDS) * (error > MIN_SLOWDOWN)
        jumped = 1 / (1 + np.exp(np.minimum(steady - jump, 40)))

        gain = variance / narrow
        gain = gain + jumped * (LEVEL_JUMP_VARIANCE / wide - gain)
        self.log_service, self._variance = expected + gain * error, gain * noise
        pull = np.maximum(jumped, self._level_gain(count))
        self._level = self._level + pull * (self.log_service - self._level)
        either: Grid = np.maximum(steady, jump) - np.log(np.maximum(jumped, 1 - jumped))
        return either

    def redraw(self, chance: float, prior: Grid, has_changed: bool) -> None:
        """With this chance, start again from the prior.

        If the number of servers `has_changed`, jobs still take as long as they did, so the redrawn
        curves get the service time that we believed so far. Otherwise the number was misjudged, and
        each curve keeps the service time that it has found.
        """
        old = self.weight
        drawn = chance * prior * (old.sum(axis=(0, 2, 3), keepdims=True) + VARIATION_CHANGE_SHARE)
        self.weight = (1 - chance) * old + drawn
        new = has_changed * drawn / self.weight
        self.log_service, self._level = (
            each + new * ((old * each).sum() - each) for each in (self.log_service, self._level)
        )
        self.weight /= self.weight.sum()
