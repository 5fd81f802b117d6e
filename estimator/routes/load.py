"""How many jobs a route is offered, beside its usual rate, and what its rejections cost."""

import math

RATE_SECONDS, USUAL_SECONDS = 1.0, 60.0  # over which the present and the usual rate are averaged
LOSS_SECONDS = 0.3  # The cost of rejections fades sooner, since other routes give way to it.
SURGE_FACTOR = 1.6  # on the usual rate, beyond what chance explains


class Load:
    def __init__(self) -> None:
        self.rate = self.admitted_rate = 0.0  # jobs per second
        self.loss = 0.0  # the price of the rejected jobs, per second
        self.is_surging = False
        self._usual_rate = self._calm_seconds = 0.0
        self._offers, self._admitted, self._lost = 0, 0, 0.0  # since the last look

    def add(self, is_admitted: bool, price: float) -> None:
        self._offers += 1
        if is_admitted:
            self._admitted += 1
        else:
            self._lost += price

    def look(self, seconds: float, is_calm: bool) -> None:
        kept = math.exp(-seconds / RATE_SECONDS)
        self.rate = kept * self.rate + self._offers / RATE_SECONDS
        self.admitted_rate = kept * self.admitted_rate + self._admitted / RATE_SECONDS
        self.loss = math.exp(-seconds / LOSS_SECONDS) * self.loss + self._lost / LOSS_SECONDS
        if is_calm and seconds:
            seconds = min(seconds, USUAL_SECONDS)
            self._calm_seconds = min(self._calm_seconds + seconds, USUAL_SECONDS)
            self._usual_rate += (self._offers - self._usual_rate * seconds) / self._calm_seconds
        by_chance = 2 * math.sqrt(self._usual_rate) + 1
        self.is_surging = self.rate > SURGE_FACTOR * self._usual_rate + by_chance
        self._offers, self._admitted, self._lost = 0, 0, 0.0
