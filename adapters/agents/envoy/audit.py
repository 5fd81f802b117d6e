"""Finds out whether the log has all the requests that Envoy counts.

The counter is up to date and the log lags. So we compare the requests that began in one period,
by the times in the log, and only once the log has had time to catch up.
"""

import math
from dataclasses import dataclass

MIN_SECONDS, MIN_REQUESTS = 3.0, 10  # of a period
MAX_LOG_LAG = 1.5  # seconds
MIN_SEEN_SHARE = 0.7  # of the counted requests, that the log must have


@dataclass
class _Period:
    began: float
    first_total: int
    ended: float = math.inf
    counted: int = 0
    seen: int = 0


class EnvoyAudit:
    def __init__(self, now: float, total: int) -> None:
        self.is_blind = False  # whether the log lacked many requests in the last period
        self._periods = [_Period(now, total)]  # The last is still open.

    def add_start(self, time: float) -> None:
        for each in self._periods:
            each.seen += each.began <= time <= each.ended

    def add_poll(self, asked: float, answered: float, total: int) -> None:
        """The total falls when a host goes, and then tells nothing. Nor does a clock's step."""
        first, last = self._periods[0], self._periods[-1]
        counted, seconds = total - last.first_total, asked - last.began
        if counted < 0 or seconds < 0:
            self._periods = [_Period(asked, total)]
        elif asked - first.ended > MAX_LOG_LAG:
            self.is_blind = first.seen < MIN_SEEN_SHARE * first.counted
            del self._periods[0]
        elif seconds > MIN_SECONDS and counted >= MIN_REQUESTS:
            last.ended, last.counted = answered, counted
            self._periods.append(_Period(asked, total))
