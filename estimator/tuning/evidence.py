"""Evidence that some rate is lower during probes than around them."""

import math

from queuetune.estimator.core.events import Floats

PRIOR_NOISE = 3.0  # times the variance of Poisson counts
MEMORY, NOISE_MEMORY = 0.9, 0.98  # for each probe, and for each ordinary spell
LOUDEST = 2.2  # standard errors that one probe may count for, since traffic has long tails


class Evidence:
    """The `variances` of rates are those of Poisson counts. We learn how much more is usual."""

    STORED = {"sum": "_sum", "variance": "_variance", "noise": "_noise", "spells": "_spells"}

    def __init__(self) -> None:
        self._noise, self._spells = 2 * PRIOR_NOISE, 2.0
        self._sum = self._variance = 0.0

    def weaken(self, errors: float) -> None:
        if self.errors > errors:
            self._sum *= errors / self.errors

    def add_noise(self, rates: Floats, variances: Floats) -> None:
        """Of two ordinary spells."""
        drift = float((rates[0] - rates[1]) ** 2 / (variances.sum() + 1e-300))
        self._noise = NOISE_MEMORY * self._noise + drift
        self._spells = NOISE_MEMORY * self._spells + 1

    def add(self, rates: Floats, variances: Floats) -> None:
        """Of the spells before, during and after a probe."""
        error = math.sqrt(variances @ (0.25, 1, 0.25) * self.noise + 1e-300)
        fall = float(rates @ (0.5, -1, 0.5)) / error
        self._sum = MEMORY * self._sum + min(max(fall, -LOUDEST), LOUDEST)
        self._variance = MEMORY**2 * self._variance + 1

    @property
    def noise(self) -> float:
        return max(self._noise / self._spells, 0.5)

    @property
    def errors(self) -> float:
        """How strong it is, in standard errors."""
        return self._sum / math.sqrt(self._variance or 1)
