"""What job ids show of the servers.

A job that leaves while r - 1 older ones are still in flight has the rank r. If jobs wait in a line,
a job can overtake only those that are in service beside it. So no rank is higher than the number of
servers, and all ranks up to that number are common: the counts of the ranks end at a *cliff*.
Without a line, or if all jobs take about the same time, higher ranks just get rarer.

Each possible number of servers has a score, which sums the evidence that the cliff is there. A rank
in the upper half of that number raises the score, one in the lower half lowers it a little, and one
beyond the number lowers it a lot.
"""

import numpy as np

from ..core.jit import Record, inline

# The highest number with a score. More would cost time for each job, and tell little.
MAX_RANK = 96
# A rank raises no score if fewer than MIN_YOUNGER_JOBS younger jobs are in flight, or if it is over
# MAX_RANK_SHARE of the jobs in flight. If such a job also took under MAX_BYPASS_SHARE of the usual
# service time, it may have needed no server, so it is not held against the lower numbers either.
MIN_YOUNGER_JOBS, MAX_RANK_SHARE, MAX_BYPASS_SHARE = 2, 0.7, 0.5
# A rank changes only the scores of numbers up to this share of the jobs in flight. Where jobs share
# the servers instead of waiting, the short ones all leave with ranks just below the number in
# flight, which would look like a cliff.
MAX_CLIFF_SHARE = 0.6
# A rank above this raises no score if the last job had the same rank. While some long jobs are in
# flight, all quick jobs leave with the same rank, however many servers there are.
MAX_REPEATED_RANK = 2
# What a rank adds to a number's score if it is in the upper half of that number, in the lower half,
# or beyond it. Each is the log-likelihood ratio of a cliff against ranks that just get rarer.
UPPER_SCORE, LOWER_SCORE, BEYOND_SCORE = 0.5, -0.15, -5.0
# What a rank beyond the shown cliff adds if too few jobs are in flight for the usual scoring. Under
# a tight limit, nothing else would show that servers were added. It is small, because under that
# limit nothing can raise the score again.
NEAR_BEYOND_SCORE = -0.5
# A cliff is shown once its score reaches SHOWN_SCORE, and until that sinks below KEPT_SCORE.
SHOWN_SCORE, KEPT_SCORE = 6.0, 3.0
MIN_SCORE, MAX_SCORE = -40.0, 20.0  # Scores are capped, so that a change of servers shows soon.
ORDER_MEMORY = 256  # jobs
# If over this share of the ranks are too high for the servers, jobs do not wait in order.
MAX_OUT_OF_ORDER = 0.05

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
    # A number is scored only if enough jobs are in flight that a rank could have been beyond it.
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
    """Clear the scores after a leak, since all jobs overtook it and so had too high a rank."""
    for number in range(MAX_RANK + 1):
        ranks.scores[number] = 0.0


@inline
def servers_shown(ranks: Record) -> int:
    """The number of servers at the cliff, or zero if the ranks show none."""
    return int(ranks.cliff) if ranks.scores[ranks.cliff] >= KEPT_SCORE else 0
