"""One route's latency: what is usual, what it is now, and whether its jobs are late.

A route may have only a few jobs a second, and their times may have a long tail. So these are
medians of a few jobs, where learning/waits.py takes the means of many.
"""

import math
from collections import deque
from collections.abc import Iterable
from statistics import median

USUAL_JOBS, FIRST_JOBS = 200, 10  # The first are learnt even in trouble, for want of better ones.
# A job that takes more than this factor on the high latency is not learnt. It probably belongs
# to trouble that the median does not show yet.
MAX_USUAL_FACTOR = 4.0
# The present latency is the median of the last so many jobs, or of all that left in so many seconds
# if those are more. For it to be late, four of seven jobs must be, which chance hardly ever does.
RECENT_JOBS, RECENT_SECONDS = 7, 0.4
KEPT_JOBS = 4 * RECENT_JOBS  # More would make that median no better.
# Jobs are late beyond this factor on the high latency, plus this share of the price.
LATE_FACTOR, LATE_PRICE_SHARE = 1.5, 0.01


class Latency:
    def __init__(self) -> None:
        # The median, the mean and the 90th percentile of a calm day. They are zero while unknown.
        self.usual = self.mean = self.high = 0.0
        self.present, self.is_late = 0.0, False
        self.lowest_late = 0.0  # since the route was last as quick as usual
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
        """Take each job's latency into the usual ones, if its flag says that all was calm."""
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
        """All later jobs have waited, so they were not usual."""
        self._calm.clear()
        self.learn([(self.first, True)] * FIRST_JOBS)

    def accept(self) -> None:
        """The route has simply become slower, as after a release."""
        self._accepted = self.present

    def forget_recent(self) -> None:
        self._recent.clear()

    def look(self, now: float, unfinished: Iterable[float], price: float) -> None:
        """`unfinished` has the times at which the jobs in flight came.

        Each of those has taken at least its age, so the old ones count toward the present. Only the
        stragglers do not, which most of the recent jobs have overtaken.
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
