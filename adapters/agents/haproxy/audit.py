"""Compares what the agent counts with HAProxy's own counters, while it runs."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum

PERIOD = 3.0  # seconds over which both are added up
MIN_REQUESTS = 10  # in a period, that must miss our lines for a finding
MAX_UNSEEN_SHARE = 0.1  # of the backend's requests, that may miss our lines without a word
MIN_CONTENT_SHARE = 0.6  # of the time in flight that HAProxy counts, that the events must add up to
MIN_POLLED_JOBS = 50  # summed over the polls. With fewer, chance decides which of them a poll sees.


class Mismatch(Enum):
    UNSEEN = (
        "many requests of the backend do not pass our lines. Unless an earlier rule answers them, "
        "they have no limit: put our lines before its other http-request rules"
    )
    EARLY = (
        "requests are logged long before their end, so no limit is set: add `no option logasap` "
        "to each frontend"
    )


@dataclass
class Audit:
    """Compares the log with HAProxy's counts over one period.

    The first three fields are counts at its start.
    """

    began: float
    requests: int  # of the backend
    tracked: int  # those that passed our lines
    ended: int = 0  # that were admitted
    polled_jobs: int = 0  # these two in flight, summed over the polls
    logged_jobs: int = 0

    def mismatches(self, requests: int, tracked: int) -> Iterator[Mismatch]:
        """What disagrees in the period, given the two counts at its end.

        They are read one after the other. So that a burst in between is no mismatch, `tracked`
        must be read before `requests` at the start, and after it at the end.
        """
        requests, tracked = requests - self.requests, tracked - self.tracked
        if requests - tracked > max(MIN_REQUESTS, MAX_UNSEEN_SHARE * requests):
            yield Mismatch.UNSEEN
        is_telling = self.polled_jobs >= MIN_POLLED_JOBS and self.ended > 0
        if is_telling and self.logged_jobs < MIN_CONTENT_SHARE * self.polled_jobs:
            yield Mismatch.EARLY
