"""What is remembered of a queue's day: samples of its figures, and what was done to it."""

from itertools import zip_longest
from typing import Literal, NamedTuple

CLASSES_KEPT = 8  # the first so many, in a sample


class Sample(NamedTuple):
    """A queue's figures for the `seconds` up to `at`. Lists have an entry for each class."""

    at: float
    seconds: float
    rate: float
    refused: float | None
    finished: int
    timed_out: float | None
    mean_latency: float | None
    latency: dict[str, float]  # by percentile, if jobs have ids
    cost: float | None
    peak: list[float]  # of any one replica
    in_force: list[int]
    advice: list[int]
    gradient: list[float]
    error: list[float] | None
    failed: float | None = None  # Samples are stored as lists, so a new field stands last.

    def followed_by(self, later: "Sample") -> "Sample":
        """One for both. The peaks and p99 are the higher ones, and the limits the later ones."""

        def mean(
            ours: float | None, theirs: float | None, own: float, other: float
        ) -> float | None:
            if ours is None or theirs is None or not own + other:
                return theirs if ours is None else ours
            return (ours * own + theirs * other) / (own + other)

        seconds, finished = (self.seconds, later.seconds), (self.finished, later.finished)
        offers = self.rate * self.seconds, later.rate * later.seconds
        latency = self.latency | later.latency
        for key in self.latency.keys() & later.latency.keys():
            both = self.latency[key], later.latency[key]
            latency[key] = max(both) if key == "99" else mean(*both, *finished) or 0.0
        return later._replace(
            seconds=sum(seconds),
            rate=mean(self.rate, later.rate, *seconds) or 0.0,
            refused=mean(self.refused, later.refused, *offers),
            finished=sum(finished),
            timed_out=mean(self.timed_out, later.timed_out, *finished),
            failed=mean(self.failed, later.failed, *finished),
            mean_latency=mean(self.mean_latency, later.mean_latency, *finished),
            latency=latency,
            cost=mean(self.cost, later.cost, *seconds),
            peak=list(map(max, zip_longest(self.peak, later.peak, fillvalue=0.0))),
        )


class Action(NamedTuple):
    """A decision or control, with the figures of the last second or two before it."""

    at: float
    by: Literal["queuetune", "operator"]
    text: str
    refused: float | None
    mean_latency: float | None
    median: float | None
    p99: float | None
