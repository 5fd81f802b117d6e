"""One route's latency: what is usual, what it is now, and whether its jobs are late.

A route may have only a few jobs a second, and their times may have a long tail. So these are
medians of a few jobs, where learning/waits.py takes the means of many.
"""

import math
from collections import deque
from collections.abc import Iterable
from statistics import median

# The usual latency rests on the last USUAL_JOBS jobs of calm times. A route's first FIRST_JOBS jobs
# are learnt even in trouble, since there is nothing better yet.
USUAL_JOBS, FIRST_JOBS = 200, 10
# A job that takes more than this factor on the high latency is not learnt. It probably belongs
# to trouble that the median does not show yet.
MAX_USUAL_FACTOR = 4.0
# The present latency is the median of the last RECENT_JOBS jobs, or of all that left in the last
# RECENT_SECONDS if those are more. So at least four of seven jobs must be late for the route to be
# late, which hardly ever happens by chance.
RECENT_JOBS, RECENT_SECONDS = 7, 0.4
KEPT_JOBS = 4 * RECENT_JOBS  # More would make that median no better.
# A job is late beyond LATE_FACTOR times the high latency, plus LATE_PRICE_SHARE of the price.
LATE_FACTOR, LATE_PRICE_SHARE = 1.5, 0.01


class Latency:
    def __init__(self) -> None:
        # The median, the mean and the 90th percentile of a calm day. They are zero while unknown.
        self.usual = self.mean = self.high = 0.0
        self.present, self.is_late = 0.0, False
        # the lowest `present` while late, since it was last as quick as usual
        self.lowest_late = 0.0
        self.first, self.first_came = 0.0, math.inf  # of the earliest job that has left
        self._accepted = 0.0  # a latency that is no longer counted as a wait
        self._calm: deque[float] = deque(maxlen=USUAL_JOBS)
        self._unsorted = 0  # calm latencies that the three figures do not hold yet
        self._recent: deque[tuple[float, float]] = deque(maxlen=KEPT_JOBS)  # came, left

    @property
    def wait(self) -> float:
        return max(self.present - max(self.usual, self._accepted), 0.0)

    @property
    def stretch(self) -> float:
        return max(self.present / self.usual, 1.0)

    def late_after(self, price: float) -> float:
        return LATE_FACTOR * max(self.high, self._accepted) + LATE_PRICE_SHARE * price

    def add(self, came: float, left: float) -> None:
        self._recent.append((came, left))
        if came < self.first_came:
            self.first, self.first_came = left - came, came

    def would_learn_from(self, jobs: int) -> bool:
        """Whether the usual latency rests on so few jobs that these might change it much."""
        return len(self._calm) < min(2 * jobs, USUAL_JOBS)

    def learn(self, served: Iterable[tuple[float, bool]]) -> None:
        """Take each latency as a usual one, if the flag beside it says that all was calm."""
        most = MAX_USUAL_FACTOR * max(self.high, self._accepted)
        for seconds, is_calm in served:
            if (is_calm and seconds <= most) or len(self._calm) < FIRST_JOBS:
                self._calm.append(max(seconds, 1e-6))
                self._unsorted += 1
        if (count := len(self._calm)) >= FIRST_JOBS / 2 and 10 * self._unsorted >= count:
            calm, self._unsorted = sorted(self._calm), 0
            self.usual, self.high = calm[count // 2], calm[count * 9 // 10]
            self.mean = sum(calm) / count

    def trust_only_first(self) -> None:
        """Go by the first job's latency alone, since all later jobs have waited."""
        self._calm.clear()
        self.learn([(self.first, True)] * FIRST_JOBS)

    def accept(self) -> None:
        """Stop counting the present latency as a wait: the route has simply become slower."""
        self._accepted = self.present

    def forget_recent(self) -> None:
        self._recent.clear()

    def look(self, now: float, unfinished: Iterable[float], price: float) -> None:
        """Update the present latency. `unfinished` has the times at which the jobs in flight came.

        A job in flight will take at least its age, so one that is already older than the median
        counts with that age. Stragglers, which came before most of the recent jobs did, are left
        out.
        """
        fresh = max(3 * self.usual, 2 * price)
        recent = [
            (came, left) for came, left in self._recent if now - left < max(fresh, left - came)
        ]
        recent = recent[-max(RECENT_JOBS, sum(now - left < RECENT_SECONDS for _, left in recent)) :]
        seconds = [left - came for came, left in recent]
        first = median(came for came, _ in recent) if recent else -math.inf
        last = now - (median(seconds) if recent else self.usual)
        seconds += [now - came for came in unfinished if first <= came < last]
        # One job alone cannot make a route late, but it can show that it still is.
        self.present = median(seconds) if len(seconds) + self.is_late >= 2 else self.usual
        if self.present <= self.high:
            self._accepted = self.lowest_late = 0.0
        self.is_late = self.usual > 0 and self.present > self.late_after(price)
        if self.is_late:
            self.lowest_late = min(self.present, self.lowest_late or math.inf)
