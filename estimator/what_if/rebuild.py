"""The traffic that a queue was offered, rebuilt so that it can be run again.

Every offered job keeps its time, class and size, and a served one its service time. For the others
we draw one from the served jobs of the same class, or under a toll of the same kind; the draw
depends only on the job's number.

A retry is left out: under other thresholds it might not have been needed. The simulation's own
rejections are not retried either, so it errs toward a smaller saving.

A job's patience is seen only if it runs out, so every job gets one from a model of its class: the
same for all where abandons come after the same wait, and otherwise exponential, at the rate seen.
"""

import math

import numpy as np

from ..core.admission import coin
from ..core.events import ABANDON, DROP, THROTTLE, Floats, Jobs
from ..core.hints import Hints
from ..core.jit import Record, inline, kernel
from ..core.kinds import NO_KIND, Kind
from ..core.state import Records, grown
from ..ipa.events.waiting_line import has_timeout, is_timeout
from ..simulation.queue import OUTCOME

# Service times are drawn from the last SAMPLED_JOBS served jobs of the class, or the last
# SAMPLED_JOBS_OF_KIND of the kind. Job sizes come in runs, which a larger sample would blur.
SAMPLED_JOBS, SAMPLED_JOBS_OF_KIND = 128, 24

# We simulate no more servers than this, or than there have been jobs if those are more. Further
# ones would stay idle, and a number that a queue states may be huge.
MAX_IDLE_SERVERS = 1024
PATIENCE_MEMORY = 200.0  # abandons
# A job that was served after waiting this many times the timeout speaks against that timeout.
MIN_OUTLASTING_FACTOR = 1.5
PATIENCE_FADING = 1e-5  # with each job, so that a patience that has grown is noticed

_POOL = np.dtype(
    [
        ("seen", "i8"),
        ("service_time", "f4", SAMPLED_JOBS),
        ("size", "f4", SAMPLED_JOBS),
        ("abandons", "f8"),  # both fading
        ("waited", "f8"),  # seconds in the line, by all jobs
        ("patience", "f8"),  # these two as in waiting_line.py
        ("timeouts", "f8"),
    ]
)
_KIND_POOL = np.dtype([("seen", "i8"), ("service_time", "f4", SAMPLED_JOBS_OF_KIND)])


class Rebuilder:
    def __init__(self) -> None:
        self.jobs = self.abandons = 0
        self._pools: Records = np.zeros(0, _POOL)
        self._by_kind: Records = np.zeros(0, _KIND_POOL)

    def rebuild(
        self,
        offers: Records,
        classes: tuple[str, ...],
        kinds: list[Kind],
        servers: int,
        overdue_after: float,
    ) -> tuple[Jobs, Records]:
        """The jobs, with their service times as `work`; and each class's real OUTCOME."""
        if more := len(classes) - len(self._pools):
            self._pools = grown(self._pools, more)
        if more := len(kinds) - len(self._by_kind):
            self._by_kind = grown(self._by_kind, more)
        (work, patience), real = np.empty((2, len(offers))), np.zeros(len(classes), OUTCOME)
        self.abandons += _rebuild(
            offers, self._pools, self._by_kind, self.jobs, overdue_after, work, patience, real
        )
        self.jobs += len(offers)
        columns = offers["time"].copy(), offers["size"].astype(np.float64)
        names = None, *(hint for _, hint in kinds)
        hint = Hints(offers["kind"].astype(np.int32) - NO_KIND, names) if kinds else None
        servers = min(servers, max(self.jobs, MAX_IDLE_SERVERS))
        jobs = Jobs(
            *columns, offers["class_index"].astype(np.int32), classes, work, patience, servers, hint
        )
        return jobs.take(offers["retry"] == 0) if offers["retry"].any() else jobs, real

    @property
    def few_give_up(self) -> bool:
        return self.abandons <= 0.01 * self.jobs


@kernel
def _rebuild(
    offers: Records,
    pools: Records,
    by_kind: Records,
    first: int,
    overdue_after: float,
    work: Floats,
    patience: Floats,
    real: Records,
) -> int:
    """Returns the number of abandons."""
    abandons = 0
    for n in range(len(offers)):
        offer = offers[n]
        pool, outcome = pools[offer.class_index], real[offer.class_index]
        _note_patience(pool, offer)
        patience[n], work[n] = _draw_patience(pool, first + n), offer.service_time
        if not math.isnan(work[n]):
            pool.service_time[pool.seen % SAMPLED_JOBS] = offer.service_time
            pool.size[pool.seen % SAMPLED_JOBS] = offer.size
            pool.seen += 1
            if offer.kind != NO_KIND:
                own = by_kind[offer.kind]
                own.service_time[own.seen % SAMPLED_JOBS_OF_KIND] = offer.service_time
                own.seen += 1
        elif offer.kind != NO_KIND and by_kind[offer.kind].seen:
            own = by_kind[offer.kind]
            work[n] = own.service_time[
                int(coin(-8 * (first + n) - 1) * min(own.seen, SAMPLED_JOBS_OF_KIND))
            ]
        else:
            if pool.seen == 0:  # Until a job of this class has been served, borrow from another.
                for i in range(len(pools)):
                    pool = pools[i] if pools[i].seen > pool.seen else pool
            work[n] = _draw(pool, offer.size, first + n)
        outcome.offered += offer.size
        outcome.dropped += offer.size * (offer.fate == DROP)
        outcome.lost_work += work[n] * (offer.fate == DROP)
        outcome.throttled += offer.size * (offer.fate == THROTTLE)
        outcome.abandoned += offer.size * (offer.fate == ABANDON)
        outcome.content_seconds += offer.size * offer.wait
        outcome.overdue += offer.size * (offer.wait > overdue_after)
        abandons += offer.fate == ABANDON
    return abandons


@inline
def _note_patience(pool: Record, offer: Record) -> None:
    kept = 1 - PATIENCE_FADING
    in_line = offer.wait if math.isnan(offer.service_time) else offer.wait - offer.service_time
    if offer.fate == ABANDON:
        is_timeout(pool, offer.wait)
        kept = 1 - 1 / PATIENCE_MEMORY
    elif in_line > MIN_OUTLASTING_FACTOR * pool.patience:  # It would have timed out.
        pool.timeouts *= 7 / 8
    pool.abandons = pool.abandons * kept + (offer.fate == ABANDON)
    pool.waited = pool.waited * kept + max(in_line, 0.0)


@inline
def _draw_patience(pool: Record, job: int) -> float:
    if has_timeout(pool):
        return float(pool.patience)
    if pool.abandons == 0:
        return math.inf
    return float(-math.log1p(-coin(job + 2**62)) * pool.waited / pool.abandons)


@inline
def _draw(pool: Record, size: float, job: int) -> float:
    """Draw a service time.

    Of eight served jobs, the one nearest in size gives its time for each unit of size.
    """
    best, nearest = 0.0, np.inf
    for attempt in range(8 if pool.seen else 0):
        # Negative numbers keep these coins apart from those of the feedback.
        place = int(coin(-8 * job - attempt - 1) * min(pool.seen, SAMPLED_JOBS))
        if abs(pool.size[place] - size) < nearest:
            nearest = abs(pool.size[place] - size)
            best = pool.service_time[place] * (size / pool.size[place] if pool.size[place] else 1.0)
        if nearest == 0:
            break
    return best
