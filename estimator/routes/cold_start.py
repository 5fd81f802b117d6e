"""Notices that an app has been overloaded from its first moment.

A route learns its usual latency from its first few jobs. If many routes share a line that grows
from the start, most of those jobs have already waited. The wait would then pass for usual, and no
route would ever seem late. One route that is slower than its very first job may be so by chance.
But it is no chance if nearly all slow routes have become much slower than their first jobs.
"""

from collections.abc import Sequence

from .route import Route

# We look for such a line only for this long. By then the routes have seen what is usual.
COLD_SECONDS = 15.0
# A route is slow if its latency is over this share of the price. A shorter line does little harm.
MIN_SLOW_SHARE = 0.5
# A slow route has grown if its latency is over this many times that of its first job.
MIN_GROWTH = 1.5
# The grown routes must be at least MIN_SHARE_OF_SLOW of the slow ones. Their number must also
# exceed MIN_SHARE_OF_ALL of all routes by MIN_EXCESS, since a few routes are always slow by chance.
MIN_SHARE_OF_SLOW, MIN_SHARE_OF_ALL, MIN_EXCESS = 0.8, 0.3, 2.5


def routes_in_first_line(routes: Sequence[Route]) -> list[Route]:
    """The routes that have grown slower, if they are enough to show a line; otherwise none."""
    known = [each for each in routes if each.has_served_first_job and not each.breaker.fault]
    slow = [each for each in known if each.latency.present > MIN_SLOW_SHARE * each.price]
    grown = [each for each in slow if each.latency.present > MIN_GROWTH * each.latency.first]
    enough = max(MIN_SHARE_OF_SLOW * len(slow), MIN_SHARE_OF_ALL * len(known) + MIN_EXCESS)
    return grown if len(grown) >= enough else []
