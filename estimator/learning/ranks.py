"""What job ids show of the servers.

A job that leaves while r - 1 older ones are still in flight has the rank r. Behind a line, no rank
is higher than the number of servers, and all ranks up to that number are common. So the counts of
the ranks end at a cliff. Without a line, or among jobs of like length, they only thin out.

Each rank has a score, a cumulative sum of the evidence that the cliff is there. It rises with the
ranks just up to it, and falls with those beyond it, and with those a little lower.
"""

import numpy as np

from ..core.jit import Record, inline

MAX_RANK = 1024  # bounds the scores' memory; far fewer servers can be told by ranks
NEAR_DIVISOR = 3  # Ranks count as near each other within one such part.
# A rank speaks only for cliffs up to this share of the jobs in flight. Where jobs share the
# servers, the short ones all leave with ranks just below that number, which looks like a cliff.
MAX_CLIFF_SHARE = 0.6
# Log-likelihood ratios: of the ranks near a cliff 1% slip beyond it, and elsewhere 40% lie beyond.
AT_SCORE, BEYOND_SCORE, LOWER_SCORE = 0.5, -3.7, -0.12
# A score is a log-likelihood ratio. Its cap lets a cliff that has gone be given up soon.
CLIFF_SCORE, MAX_SCORE = 6.0, 20.0
# Jobs of equal length leave in order, like those of a single server. So a cliff below this rank
# counts only if most jobs that ran alone differed from the one before by over this share.
MIN_PLAIN_CLIFF, MIN_SPREAD = 4, 0.25
MAX_HIGH_RANKS = 0.01  # Equal jobs may also come in runs. So hardly any rank may have been higher.
SPREAD_MEMORY, ORDER_MEMORY, HIGH_MEMORY = 16, 256, 2048  # jobs
MAX_OUT_OF_ORDER = 0.05  # of the ranks; with more there is no line, or it is not served in order

RANKS = np.dtype(
    [
        ("cliff", "i8"),  # the best candidate; it holds while its score does
        ("spread", "f8"),  # fading share of the jobs that ran alone, and differed
        ("last_alone", "f8"),  # seconds
        ("high", "f8"),  # fading share of the ranks beyond MIN_PLAIN_CLIFF
        ("out_of_order", "f8"),  # fading share of the ranks that a line would not allow
        ("scores", "f4", MAX_RANK + 1),
    ]
)


@inline
def add_rank(ranks: Record, rank: int, in_flight: int, servers: int) -> None:
    """`in_flight` includes the job that leaves."""
    allowed = servers + servers // 5 + 1  # The servers may be a little off.
    if in_flight > allowed:
        ranks.out_of_order += ((rank > allowed) - ranks.out_of_order) / ORDER_MEMORY
    if rank == in_flight:  # The youngest job may have needed no server.
        return
    ranks.high += ((rank > MIN_PLAIN_CLIFF) - ranks.high) / HIGH_MEMORY
    scores, near = ranks.scores, max(rank // NEAR_DIVISOR, 1)
    highest = min(int(MAX_CLIFF_SHARE * in_flight), in_flight - near - 1, MAX_RANK)
    for other in range(max(rank - near, 1), min(rank + 2 * near, highest + 1)):
        score = BEYOND_SCORE if other < rank else AT_SCORE if other < rank + near else LOWER_SCORE
        scores[other] = min(max(scores[other] + score, 0.0), MAX_SCORE)
    had_a_server = rank <= highest  # It is not among the young.
    for other in range(1, rank - near if had_a_server else 0):
        scores[other] = max(scores[other] + BEYOND_SCORE / 2, 0.0)
    if rank < ranks.cliff <= highest:  # Or a cliff would outlast the servers.
        scores[ranks.cliff] += LOWER_SCORE / 8
    is_better = rank > ranks.cliff or scores[ranks.cliff] < CLIFF_SCORE / 2
    if rank <= MAX_RANK and scores[rank] >= CLIFF_SCORE and is_better:
        ranks.cliff = rank


@inline
def add_lone_job(ranks: Record, seconds: float) -> None:
    """The latency of a job that found the queue empty."""
    differs = abs(seconds - ranks.last_alone) > MIN_SPREAD * max(seconds, ranks.last_alone)
    ranks.spread += (differs - ranks.spread) / SPREAD_MEMORY
    ranks.last_alone = seconds


@inline
def weaken(ranks: Record) -> None:
    """A job that held no server was overtaken by all, which made the ranks too high."""
    for rank in range(MAX_RANK + 1):
        ranks.scores[rank] /= 2


@inline
def servers_shown(ranks: Record) -> int:
    """Zero unless the ranks show a line."""
    has_few = ranks.spread > 0.5 and ranks.high < MAX_HIGH_RANKS
    is_telling = ranks.cliff >= MIN_PLAIN_CLIFF or has_few
    return int(ranks.cliff) if is_telling and ranks.scores[ranks.cliff] >= CLIFF_SCORE / 2 else 0
