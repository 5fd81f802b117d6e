"""What job ids show of the servers.

A job that leaves while r - 1 older ones are still in flight has the rank r. Behind a line, no rank
is higher than the number of servers, and all ranks up to that number are common. So the counts of
the ranks end at a cliff. Without a line, or among jobs of like length, they only thin out.

Each number has a score, which sums the evidence that the cliff is there. It rises with the ranks
in its upper half, sinks with those in its lower half, and drops with any beyond it.
"""

import numpy as np

from ..core.jit import Record, inline

MAX_RANK = 96  # Each job takes time for every number up to this, and ranks tell hardly more.
# A job with fewer younger ones in flight, or a higher rank than this share of all, speaks for no
# cliff. If it also took less than this share of the usual service time, it may have needed no
# server, and speaks against none either.
MIN_YOUNGER_JOBS, MAX_RANK_SHARE, MAX_BYPASS_SHARE = 2, 0.7, 0.5
# A rank speaks only of cliffs up to this share of the jobs in flight. Where jobs share the
# servers, the short ones all leave with ranks just below that number, which looks like a cliff.
MAX_CLIFF_SHARE = 0.6
# A higher rank counts only once in a row. Any quick jobs have it while long ones are in flight.
MAX_REPEATED_RANK = 2
# Log-likelihood ratios of a cliff against ranks that thin out.
UPPER_SCORE, LOWER_SCORE, BEYOND_SCORE = 0.5, -0.15, -5.0
# For a rank beyond a cliff that is near the jobs in flight. Under a tight limit nothing else shows
# that servers were added, but nothing could win the score back either.
NEAR_BEYOND_SCORE = -0.5
# A cliff is shown from the first score on, and until it sinks below the second.
SHOWN_SCORE, KEPT_SCORE = 6.0, 3.0
MIN_SCORE, MAX_SCORE = -40.0, 20.0  # so that a change of the servers shows soon
ORDER_MEMORY = 256  # jobs
MAX_OUT_OF_ORDER = 0.05  # of the ranks; with more there is no line, or it is not served in order

RANKS = np.dtype(
    [
        ("last", "i8"),  # rank
        ("cliff", "i8"),  # the number that was shown last
        ("top", "i8"),  # no higher number has a positive score
        ("out_of_order", "f8"),  # fading share of the ranks that a line would not allow
        ("scores", "f4", MAX_RANK + 1),
    ]
)


@inline
def add_rank(ranks: Record, rank: int, in_flight: int, servers: int, latency: float) -> None:
    """`in_flight` includes the job that leaves. Its `latency` is in usual service times."""
    allowed = servers + servers // 5 + 1  # The servers may be a little off.
    if in_flight > allowed:
        ranks.out_of_order += ((rank > allowed) - ranks.out_of_order) / ORDER_MEMORY
    counted = min(int(MAX_RANK_SHARE * in_flight), in_flight - MIN_YOUNGER_JOBS)
    # A number gains only where a rank could have been beyond it.
    scores, highest = ranks.scores, min(int(MAX_CLIFF_SHARE * in_flight), counted - 1, MAX_RANK)
    if max(highest, 0) < servers_shown(ranks) < rank:
        scores[ranks.cliff] += NEAR_BEYOND_SCORE
    if rank > counted and latency < MAX_BYPASS_SHARE:
        return
    for number in range(1, min(rank, highest + 1)):
        scores[number] = max(scores[number] + BEYOND_SCORE, MIN_SCORE)
    is_repeat, ranks.last = rank == ranks.last > MAX_REPEATED_RANK, rank
    if rank > counted or is_repeat:
        return
    upper = min(max(2 * rank - 2, 1), highest)
    for number in range(rank, upper + 1):
        scores[number] = min(scores[number] + UPPER_SCORE, MAX_SCORE)
    for number in range(upper + 1, min(ranks.top, highest) + 1):
        scores[number] += LOWER_SCORE * (scores[number] > 0)
    ranks.top = max(ranks.top, upper)
    while ranks.top and scores[ranks.top] <= 0:
        ranks.top -= 1
    if rank <= highest and scores[rank] >= SHOWN_SCORE and not servers_shown(ranks):
        ranks.cliff = rank


@inline
def forget(ranks: Record) -> None:
    """A job that held no server was overtaken by all, which made the ranks too high."""
    for number in range(MAX_RANK + 1):
        ranks.scores[number] = 0.0


@inline
def servers_shown(ranks: Record) -> int:
    """Zero unless the ranks show a line."""
    return int(ranks.cliff) if ranks.scores[ranks.cliff] >= KEPT_SCORE else 0
