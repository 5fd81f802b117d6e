"""The bounds on a costly wait and on the deadline, in seconds instead of jobs.

A WSGI app sees a request only when its turn has come, so the events of a growing line arrive late.
But it knows how long that request has waited, and can apply these at once.
"""

import math
from collections.abc import Sequence

from ...core.settings import Settings, of_class
from .bounds import MAX_DEADLINE_SHARE, MAX_WAIT_SHARE


def max_waits(settings: Settings, classes: Sequence[str], default_price: float) -> dict[str, float]:
    """The longest wait that each class is allowed, in seconds.

    A class has none if its limit is not ours to lower, or if it has neither a price nor a deadline.
    """
    if settings.shadow or settings.fixed or not settings.plain:
        return {}
    waits = {}
    for name in classes:
        price = 0.0 if settings.has_goal else of_class(settings.drop_cost, name, default_price)
        hold = of_class(settings.hold_cost, name, 1.0)
        by_price = MAX_WAIT_SHARE * price / hold if price and hold else math.inf
        wait = min(by_price, MAX_DEADLINE_SHARE * settings.overdue_after)
        if wait < math.inf and settings.bounds(name)[0] <= 1:
            waits[name] = wait
    return waits
