"""How many jobs a route is offered, beside its usual rate, and what its rejections cost."""

import math

RATE_SECONDS, USUAL_SECONDS = 1.0, 60.0  # over which the present and the usual rate are averaged
LOSS_SECONDS = 0.3  # The cost of rejections fades sooner, since other routes give way to it.
SURGE_FACTOR = 1.6  # A route surges above this many times its usual rate, plus a margin for chance.


class Load:
    def __init__(self) -> None:
        self.rate = self.admitted_rate = 0.0  # jobs per second
        self.loss = 0.0  # the price of the rejected jobs, per second
        self.is_surging = False
        self._usual_rate = self._calm_seconds = 0.0
        self.counted = 0  # the route's offers up to the last look
        self._rejected, self._lost = 0, 0.0  # since then

    def add_rejection(self, price: float) -> None:
        self._rejected, self._lost = self._rejected + 1, self._lost + price

    def forget_usual(self) -> None:
        """Forget the usual rate. The load counts as a surge until a calm time sets a new one."""
        self._usual_rate = self._calm_seconds = 0.0

    def look(self, seconds: float, offered: int, is_calm: bool) -> None:
        """`offered` counts the route's jobs since its start."""
        offers, self.counted = offered - self.counted, offered
        kept = math.exp(-seconds / RATE_SECONDS)
        self.rate = kept * self.rate + offers / RATE_SECONDS
        self.admitted_rate = kept * self.admitted_rate + (offers - self._rejected) / RATE_SECONDS
        self.loss = math.exp(-seconds / LOSS_SECONDS) * self.loss + self._lost / LOSS_SECONDS
        if is_calm and seconds:
            seconds = min(seconds, USUAL_SECONDS)
            self._calm_seconds = min(self._calm_seconds + seconds, USUAL_SECONDS)
            self._usual_rate += (offers - self._usual_rate * seconds) / self._calm_seconds
        by_chance = 2 * math.sqrt(self._usual_rate) + 1
        self.is_surging = self.rate > SURGE_FACTOR * self._usual_rate + by_chance
        self._rejected, self._lost = 0, 0.0
