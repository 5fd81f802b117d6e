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

# These are chances for each departure. Dependencies slow down more often than pools change size.
LEVEL_JUMP_CHANCE, SERVERS_CHANGE_CHANCE = 1e-4, 2e-5
LEVEL_JUMP_VARIANCE = 3.0  # of the logarithm: a jump is typically by a factor of five
LEVEL_DRIFT_VARIANCE = 3e-7  # for each departure, which is 5% in 10,000 jobs
LEVEL_MEMORY = 3000.0  # departures
VARIATION_CHANGE_SHARE = 0.003  # of the changes of servers, after which sizes vary in another way

# A pile-up has two explanations: the servers are full, or the jobs have become slower. If no more
# jobs come than usual, a slowdown by more than the first number, in the logarithm, is so many
# times likelier than other jumps. In a surge it would be a coincidence, so each job then
# counts against a curve as far as its service time is further from the usual one than the slack.
MIN_SLOWDOWN, CALM_SLOWDOWN_ODDS = 0.5, 60.0
SURGE_PULL, SURGE_SLACK = 0.05, 0.3

# Jobs of unlike sizes do not leave at random, and sizes that wander move the jobs in flight by
# themselves. Both can fake any curve, so they discount the evidence within a block.
DISPERSION_DISCOUNT, WANDER_DISCOUNT = 0.2, 20.0
# Each departure counts with this log-likelihood against fewer servers than are claimed. A run of
# long jobs looks like fewer servers, so the second number is added, times the wander's square.
CLAIM_SUPPORT, CLAIM_SUPPORT_BY_WANDER = 0.01, 0.5


class Filter:
    def __init__(self) -> None:
        self.departures = 0.0  # so far; zero until the first block
        self.wander = 0.0  # as the weights have had it in the long run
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
        """The log-likelihood for each job against an unusual service time in a surge."""
        if not (usual_service_time and surge):
            return 0.0
        slower = self.log_service - math.log(usual_service_time)
        # The first usual times are latencies, which say only how slow jobs are at most.
        gap = np.maximum(
            (np.abs(slower) if self.departures >= FIRST_DEPARTURES else slower) - SURGE_SLACK, 0
        )
        # Where sizes wander anyway, other jobs in a surge are no coincidence.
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

        # Where hardly a job has left, the Poisson deviance knows how odd a long silence is.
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
