"""Notices that an app has been overloaded from its first moment.

A route learns its usual latency from its first few jobs. Where many routes share a line that grows
from the start, each has so few jobs that all of those have waited, and none would ever seem late.
One route alone cannot tell that from chance. But it is no chance if nearly all slow routes have
become much slower than their very first job was.
"""

from collections.abc import Sequence

from .route import Route

COLD_SECONDS = 15.0  # after a queue's first job. By then its routes have seen what is usual.
MIN_SLOW_SHARE = 0.5  # of the price. A shorter line does little harm.
MIN_GROWTH = 1.5  # of a route's present latency, over that of its first job
# The routes that have grown must be this share of the slow ones. They must also exceed a share of
# all routes by so many, since a few are always among the slow ones by chance.
MIN_SHARE_OF_SLOW, MIN_SHARE_OF_ALL, MIN_EXCESS = 0.8, 0.3, 2.5


def routes_in_first_line(routes: Sequence[Route]) -> list[Route]:
    """None, unless together they show that a line has grown."""
    known = [each for each in routes if each.has_served_first_job and not each.breaker.fault]
    slow = [each for each in known if each.latency.present > MIN_SLOW_SHARE * each.price]
    grown = [each for each in slow if each.latency.present > MIN_GROWTH * each.latency.first]
    enough = max(MIN_SHARE_OF_SLOW * len(slow), MIN_SHARE_OF_ALL * len(known) + MIN_EXCESS)
    return grown if len(grown) >= enough else []
