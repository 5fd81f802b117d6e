"""The number of servers from job ids.

A job that leaves while r - 1 earlier ones are still inside has the rank r. Behind a line, no rank
is higher than the number of servers. So a rank that is reached again and again but never passed,
though there were more jobs to overtake, is that number. Without a line ranks follow the content,
and no such ceiling shows. This needs jobs of unlike length: equal ones never overtake each other.

A job that has work left after its server, or is reported late, lets others *slip* past the ceiling.
That raises the number, but is no reason to doubt that there is a line.
"""

import numpy as np

from queuetune.estimator.core.jit import Record, inline

HITS = 12  # of the highest rank, that make it a ceiling
LONG_STOOD = 4 * HITS  # hits, after which a higher rank is news of more servers
TOP = 0.97  # ranks so near the highest count as hits
SPAN = 1.15  # a factor between the contents at the hits, or the rank may still follow the content
WIDE_SPAN = 2.0  # the same, where jobs may be much alike: their ranks go with the content
TELLING, UNLIKE = 8, 0.25  # a rank, and a part of a service time
SLIP = 1.25  # times a ceiling, and one more
CHANCES = 400  # departures that could have had a higher rank, after which a lower ceiling is taken
# Departures for which a line is still believed in after its ceiling was passed: so many for each
# server, and for each hit.
BENEFIT, A_HIT = 40, 4

OVERTAKING = np.dtype(
    [
        ("since", "i8"),  # the number of the first job that counts
        ("highest", "i8"),
        ("in_class", "i8"),  # the highest among jobs of one class, which priorities do not raise
        ("hits", "i8"),
        ("tries", "i8"),  # departures that could have been a hit, or higher
        ("ceiling", "i8"),  # the highest, when it was first found to be one; else zero
        ("emptiest", "i8"),  # the contents at which it was reached
        ("fullest", "i8"),
        ("credit", "i8"),  # departures for which `highest` is still taken for a ceiling
        ("lately", "i8"),  # these two are the same as above, over the current chances
        ("in_class_lately", "i8"),
        ("chances", "i8"),
        ("unlike", "f8"),  # fading share of service times that were unlike the one before
        ("service_time", "f8"),
    ]
)


@inline
def add_rank(ranks: Record, rank: int, in_class: int, content: int) -> bool:
    """Returns whether a ceiling that had long stood is gone, as when servers are added."""
    stood = ranks.hits >= LONG_STOOD and ranks.credit > 0
    ranks.in_class = max(ranks.in_class, in_class)
    ranks.in_class_lately = max(ranks.in_class_lately, in_class)
    ranks.lately = max(ranks.lately, rank)
    if rank > ranks.highest:
        ranks.highest = rank
        if rank == content or rank > SLIP * ranks.ceiling + 1 or ranks.ceiling < 2:
            _forget_hits(ranks)
    broken = bool(stood and not ranks.hits)
    ranks.tries += content > ranks.highest
    if rank >= TOP * ranks.highest and content >= ranks.highest:
        ranks.emptiest = min(ranks.emptiest, content) if ranks.fullest else content
        ranks.fullest = max(ranks.fullest, content)
        ranks.hits += content > ranks.highest
    ranks.credit = max(ranks.credit - 1, 0)
    if ranks.hits >= HITS and ranks.fullest >= SPAN * ranks.emptiest:
        ranks.ceiling = ranks.ceiling or ranks.highest
        ranks.credit = min(BENEFIT * ranks.highest, A_HIT * ranks.hits)

    ranks.chances += content > ranks.lately
    if ranks.chances >= CHANCES:
        if ranks.lately <= 0.8 * ranks.highest:
            ranks.highest, ranks.in_class = ranks.lately, ranks.in_class_lately
            if ranks.lately < ranks.ceiling or not ranks.ceiling:
                _forget_hits(ranks)
        ranks.lately = ranks.in_class_lately = ranks.chances = 0
    return broken


@inline
def _forget_hits(ranks: Record) -> None:
    ranks.hits = ranks.tries = ranks.fullest = ranks.ceiling = 0


@inline
def add_service_time(ranks: Record, seconds: float) -> None:
    """Of a job that found the queue empty."""
    unlike = abs(seconds - ranks.service_time) > UNLIKE * max(seconds, ranks.service_time)
    ranks.unlike, ranks.service_time = ranks.unlike + (unlike - ranks.unlike) / 16, seconds


@inline
def is_telling(ranks: Record, otherwise: int) -> bool:
    """A ceiling far below the number that we would `otherwise` believe may be of equal jobs."""
    wide = ranks.highest > 2 and ranks.fullest >= WIDE_SPAN * ranks.emptiest and is_sharp(ranks)
    return bool(wide or ranks.highest >= min(TELLING, 0.8 * otherwise) or ranks.unlike > 0.5)


@inline
def is_sharp(ranks: Record) -> bool:
    """Whether the ceiling is hit about as often as any rank. Among equal jobs it is a rare slip."""
    return bool(ranks.highest > 1 and 3 * ranks.hits * ranks.highest >= ranks.tries)


@inline
def forget_ranks(ranks: Record, next_job: int) -> None:
    ranks.since = next_job
    _forget_hits(ranks)
    ranks.highest = ranks.in_class = ranks.credit = 0
    ranks.lately = ranks.in_class_lately = ranks.chances = 0
