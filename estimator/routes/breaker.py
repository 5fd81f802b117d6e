"""Cuts a route down to a few trial jobs while its jobs hang or fail slowly.

Such jobs cost their whole latency and then the price as well, so rejecting them is cheaper. Jobs
that fail quickly cost no more than a rejection and hold nothing up, so they are always admitted.
"""

from collections.abc import Iterable

from .latency import Latency

# A route hangs if MIN_HUNG_JOBS jobs are overdue, and none has been served since they came. A job
# is overdue beyond both OVERDUE_FACTOR times the high latency and OVERDUE_PRICE_SHARE of the price.
MIN_HUNG_JOBS, OVERDUE_FACTOR, OVERDUE_PRICE_SHARE = 3, 4.0, 0.5
# Until a route has a usual latency, its jobs are overdue only after this, as they may be long
# polls.
MAX_FIRST_SECONDS = 120.0
# An answer after this many times the price does not end a hang, since its client has given up.
MAX_ANSWER_PRICES = 5.0
MIN_SLOW_FAILURE_SHARE = 0.1  # of the price, that a failure must take to count as slow
OUTCOMES_KEPT = 0.8  # Past outcomes fade by this factor with each job, so about five count.
# The seconds between two trials are half of the time since the cut, within these bounds.
MIN_TRIAL_GAP, MAX_TRIAL_GAP = 1.0, 2.0

HANGS, FAILS = "its jobs hang", "its jobs fail slowly"


class Breaker:
    def __init__(self, latency: Latency, now: float) -> None:
        self.fault = ""  # empty unless the route is cut
        self._latency = latency
        self._cut_at = self._served_at = now
        self._served = self._wasted = 0.0  # fading sums: the served jobs, and the failures' seconds
        self._failed_after = 0.0  # the seconds that the last failure took

    def _overdue_after(self, price: float) -> float:
        if not self._latency.usual:
            return MAX_FIRST_SECONDS
        return max(OVERDUE_FACTOR * self._latency.high, OVERDUE_PRICE_SHARE * price)

    def add_failure(self, seconds: float) -> None:
        self._served *= OUTCOMES_KEPT
        self._wasted = OUTCOMES_KEPT * self._wasted + seconds
        self._failed_after = seconds

    def add_served(self, came: float, left: float, price: float) -> bool:
        """Returns whether this was a trial that shows the route to be repaired."""
        self._served = OUTCOMES_KEPT * self._served + 1
        self._wasted *= OUTCOMES_KEPT
        is_prompt = left - came < self._overdue_after(price)
        if is_prompt or not self.fault or left - came < MAX_ANSWER_PRICES * price:
            self._served_at = left
        if not (self.fault and is_prompt and came > self._cut_at):
            return False
        self.fault, self._wasted = "", 0.0
        return True

    def look(self, now: float, unfinished: Iterable[float], price: float) -> None:
        """`unfinished` has the times at which the jobs in flight came."""
        overdue_at, hangs = now - self._overdue_after(price), False
        if self.fault == HANGS and self._served_at <= self._cut_at:
            hangs = True
        elif self._served_at < overdue_at:
            hung = sum(self._served_at <= came < overdue_at for came in unfinished)
            hangs = hung >= MIN_HUNG_JOBS
        slow = max(self._latency.late_after(price), MIN_SLOW_FAILURE_SHARE * price)
        fails = self._wasted > self._served * price and self._failed_after > slow
        if not self.fault:
            self._cut_at = now
        self.fault = HANGS if hangs else FAILS if fails else ""

    def is_trial_due(self, now: float, admitted_at: float) -> bool:
        gap = min(max((now - self._cut_at) / 2, MIN_TRIAL_GAP), MAX_TRIAL_GAP)
        return now - max(admitted_at, self._cut_at) > gap
