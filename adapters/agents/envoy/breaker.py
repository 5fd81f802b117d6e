"""What the limits of routes mean for a breaker that they share, which rejects all alike."""

import math
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

from queuetune.adapters.agents.proxy_routes import RouteLimits

# Of a breaker's requests, that must be of routes with a limit. The others neither wait nor delay
# anybody, and are rejected all the same. Routes in one line pass this share almost together.
MIN_LIMITED_SHARE = 0.75


class BreakerAdvice(NamedTuple):
    limit: int | None = None
    unheld_route: str | None = None  # the busiest of those whose limits it cannot hold


def for_routes(limits: RouteLimits, class_: str, recent_routes: Collection[str]) -> BreakerAdvice:
    """In a line that all routes share, each holds places in proportion to its requests.

    So the routes with limits get the sum of those, if the breaker's is that over their share.
    """
    limited, by_name = Counter[str](), {}
    for route, offers in Counter(recent_routes if limits else ()).items():
        if (limit := limits.of(route, class_)) is not None:
            limited[route], by_name[limits.name_of(route)] = offers, limit
    if not limited:
        return BreakerAdvice()
    share = limited.total() / len(recent_routes)
    if share < MIN_LIMITED_SHARE:
        return BreakerAdvice(unheld_route=limited.most_common(1)[0][0])
    return BreakerAdvice(max(math.ceil(sum(by_name.values()) / share), limits.least(class_), 1))
