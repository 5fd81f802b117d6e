"""A queue's replicas: each has a line of its own, and all have the same thresholds.

Theory of operation
-------------------
Every replica has its own estimator and twin, since a perturbation lives in one line. A single one
closes its own windows. Several close theirs together, at the end of a batch, and the tuner is given
their sum. So it sees one queue, with the evidence of all.

There is one capacity model for all, which also finds out whether they share a bottleneck.

A newcomer starts with what the most experienced replica has learnt. One that goes leaves its counts
to another. The last one stays, *vacant*, so that there is always one to learn from.

Their clocks need not agree, since only each one's own differences of time are used.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from statistics import median_high
from typing import Any

import numpy as np

from .core.doubt import Doubt
from .core.events import Batch, LostEvents
from .core.settings import Feedback, Settings
from .core.state import CHANGE_OF_PACE
from .core.window import NO_LIMIT, SHORTEST, Window
from .ipa.estimator import Estimator
from .ipa.learner import Learner
from .ipa.pauses import BlockOver, HistoryFull, Pause, WindowOver
from .ipa.pooling import pooled
from .learning import latency
from .learning.findings import Findings, PooledFindings, shared_doubts
from .snapshot import restore, snapshot
from .tuning.tuner import Tuner
from .twin.twin import Twin
from .twin.verdict import Verdict, together

LAG = 1.0  # seconds that a replica which has just spoken may be behind the foremost
STORED_REPLICAS = 8  # the others learn from these after a restart


class Replica:
    STORED = {"estimator": "estimator", "twin": "twin", "time": "time"}

    def __init__(self, settings: Settings, twin: bool) -> None:
        self.estimator = Estimator(settings)
        self.twin = Twin(settings, self.estimator) if twin else None
        self.time = 0.0  # how far it has got, in the time that all share

    def empty_history(self) -> None:
        if self.twin:
            self.twin.catch_up()
        else:
            self.estimator.history.forget()

    def close_window(self) -> Window:
        return self._shown_to_twin(self.estimator.close_window())

    def _shown_to_twin(self, window: Window) -> Window:
        if self.twin:
            self.twin.add(window)
        return window

    def load(self, saved: dict[str, Any]) -> None:
        """The history is not stored: the saving misses those few jobs."""
        restore(self, saved, "replica")
        self.estimator.history.forget()
        self.estimator.configure(self.estimator.settings)

    def newcomer(self) -> "Replica":
        new = Replica(self.estimator.settings, self.twin is not None)
        restore(new.estimator, snapshot(self.estimator))
        new.estimator.start_anew()
        if new.twin and self.twin:
            new.twin.start_like(self.twin)
        return new

    def take_over(self, other: "Replica") -> None:
        self.estimator.take_counts(other.estimator)
        if self.twin and other.twin:
            self.twin.take_over(other.twin)


class Replicas:
    """Batches that name no replica are those of the one named ""."""

    STORED = {
        "learner": "_learner",
        "urgent": "_urgent",
        "vacant": "_vacant",
        "offered": "offered",
        "time": "_time",
        "opened_at": "_opened_at",
        "open_offers": "_open_offers",
        "look_after": "_look_after",
    }

    def __init__(self, settings: Settings, twin: bool) -> None:
        self._settings, self._with_twin = settings, twin
        self._all = {"": Replica(settings, twin)}  # the one that spoke last stands last
        self._learner, self._urgent = Learner(), 0  # the bits of state.py, for the open window
        self.latencies = np.zeros(latency.BINS, np.int64)  # of all jobs with ids; not stored
        self._vacant = True
        self.offered = 0  # jobs in the closed windows
        # Of the open window, while there are several.
        self._time = self._opened_at = 0.0
        self._open_offers, self._look_after = 0, NO_LIMIT

    def __len__(self) -> int:
        return len(self._all) - self._vacant

    @property
    def _latest(self) -> Replica:
        return next(reversed(self._all.values()))

    @property
    def estimator(self) -> Estimator:
        """That of the replica which spoke last."""
        return self._latest.estimator

    @property
    def estimators(self) -> list[Estimator]:
        return [each.estimator for each in self._all.values()]

    @property
    def twins(self) -> list[Twin]:
        return [each.twin for each in self._all.values() if each.twin]

    # Events

    def feed(self, batch: Batch) -> Iterator[Window]:
        """A replica that has had no job yet, such as the parent of forked workers, is none."""
        known = batch.replica in self._all
        if known or len(batch) or not batch.replica or any((batch.content or {}).values()):
            replica = self._all.pop(batch.replica) if known else self._newcomer()
            self._all[batch.replica], self._vacant = replica, False
            replica.estimator.latencies = self.latencies
            if len(self._all) == 1:
                yield from self._windows(replica, replica.estimator.feed(batch))
            else:
                yield from self._feed_pool(replica, batch)
            if batch.last:
                yield self.close_window()
                self._let_go(batch.replica)
                self._learn()

    def _windows(self, replica: Replica, pauses: Iterable[Pause]) -> Iterator[Window]:
        """Of a single replica."""
        for pause in pauses:
            if isinstance(pause, HistoryFull):
                replica.empty_history()
            elif isinstance(pause, WindowOver) or (
                self._note(pause) and any(replica.estimator.so_far())
            ):
                yield self.close_window()
            else:
                self._learn(pause.urgent)

    def _note(self, pause: BlockOver) -> bool:
        """Returns whether the window should end for something urgent."""
        if self._settings.window == "auto" and self._learner.capacity.service_time:
            self._urgent |= pause.urgent
        return self._urgent > 0

    def _learn(self, urgent: int = 0) -> None:
        if not self.simulated:
            self._learner.update(self.estimators, is_urgent=urgent > 0)

    def _newcomer(self) -> Replica:
        model = self.most_experienced
        new = model.newcomer()
        if self._vacant:
            new.take_over(self._all.popitem()[1])
        else:
            if len(self._all) == 1:
                self._open_offers, seconds = model.estimator.so_far()
                self._opened_at, model.time = self._time - seconds, self._time
                model.estimator.set_pooled(True)
            new.estimator.set_pooled(True)
        new.time = self._time
        return new

    def _let_go(self, name: str) -> None:
        gone = self._all[name]
        if gone.twin:
            gone.twin.catch_up(everything=True)
        if len(self._all) == 1:
            gone.estimator.vacate()
            self._vacant = True
            return
        del self._all[name]
        self._latest.take_over(gone)
        if len(self._all) == 1:
            self.estimator.set_pooled(False)

    def _feed_pool(self, replica: Replica, batch: Batch) -> Iterator[Window]:
        estimator = replica.estimator
        classes, (offers, seconds) = estimator.classes, estimator.so_far()
        has_paused = False
        for pause in estimator.feed(batch):  # None ends a window: we close them.
            if isinstance(pause, BlockOver):
                self._note(pause)
                has_paused = True
            else:
                replica.empty_history()
        for other in self.estimators if estimator.classes != classes else ():
            other.add_classes(estimator.classes)
        more_offers, more_seconds = estimator.so_far()
        self._open_offers += more_offers - offers
        if len(batch):
            replica.time = max(replica.time + more_seconds - seconds, self._time - LAG)
            self._time = max(self._time, replica.time)
        if self._is_due(estimator):
            yield self.close_window()
        elif has_paused and self._settings.window != "auto":
            self._learn()

    def _is_due(self, estimator: Estimator) -> bool:
        """The replicas report by turns, so a very short window would hold only some of them."""
        (arrivals, seconds), span = estimator.window_limits(), self._time - self._opened_at
        if self._settings.window != "auto":
            return span > 0 and (self._open_offers >= arrivals or span >= seconds)
        if span <= self._settings.command_interval / 2:
            return False
        arrivals = max(min(arrivals * len(self._all), self._look_after), SHORTEST * len(self._all))
        return self._open_offers >= arrivals or self._urgent > 0

    def advance(self, time: float) -> Iterator[Window]:
        """Only a single line is simulated."""
        return self._windows(self._latest, self.estimator.advance(time))

    def close_window(self) -> Window:
        before = self._learner.capacity
        self._learn(self._urgent)
        windows = [each.close_window() for each in self._all.values()]
        is_routine = before.has_knee and before.is_like(self._learner.capacity)
        if self._urgent & CHANGE_OF_PACE or (self._urgent and not is_routine):
            self.restart_windows()
        self._urgent = 0
        span, self._opened_at = self._time - self._opened_at, self._time
        self._open_offers, self._look_after = 0, NO_LIMIT
        if len(windows) == 1:
            return self._counted(windows[0])
        return self._counted(pooled(windows, span or max(each.duration for each in windows)))

    def _counted(self, window: Window) -> Window:
        """A replica's own count holds what it has learnt from. And a retry may go to another."""
        self.offered += window.offers
        if window.offered == self.offered and self._all.keys() == {""}:
            return window
        return replace(window, offered=self.offered, knows_retries=False)

    def note_loss(self, lost: LostEvents) -> None:
        if replica := self._all.get(lost.replica):
            replica.estimator.note_loss(lost.fault)

    # What goes for all

    def configure(
        self, settings: Settings, advice: Mapping[str, int], untuned: Mapping[str, int]
    ) -> None:
        self._settings = settings
        for each in self._all.values():
            each.estimator.configure(settings)
            if each.twin:
                each.twin.reconfigure(settings, advice, untuned)
        if (settings.servers or 0) != self._learner.capacity.claims.configured:
            self._learn()

    def assume_thresholds(self, thresholds: Mapping[str, int]) -> None:
        for each in self.estimators:
            each.assume_thresholds(thresholds)

    def assume_feedback(self, feedback: Feedback) -> None:
        for each in self.estimators:
            each.assume_feedback(feedback)

    def restart_windows(self) -> None:
        for each in self.estimators:
            each.restart_windows()

    def hasten(self) -> None:
        self.shorten_window(self.estimator.window_limits(settled=False)[0] * len(self._all))

    def shorten_window(self, arrivals: int) -> None:
        self._look_after = min(self._look_after, arrivals) if len(self._all) > 1 else NO_LIMIT
        self.estimator.shorten_window(arrivals)

    # What they show together

    def so_far(self) -> tuple[float, float]:
        """The seconds and the job-seconds of the open window."""
        seconds = (
            self.estimator.so_far()[1] if len(self._all) == 1 else self._time - self._opened_at
        )
        return seconds, sum(each.open_job_seconds for each in self.estimators)

    @property
    def simulated(self) -> bool:
        return self.estimator.simulated

    @property
    def in_force(self) -> dict[str, int]:
        return _medians([each.in_force for each in self.estimators])

    @property
    def advice(self) -> dict[str, int]:
        """That of the twins, in shadow mode."""
        return _medians([advice for twin in self.twins if (advice := twin.advice)])

    @property
    def most_experienced(self) -> Replica:
        return max(self._all.values(), key=lambda each: each.estimator.offered)

    @property
    def advisor(self) -> Tuner | None:
        """That of the most experienced twin, in shadow mode."""
        twin = self.most_experienced.twin
        return twin.advisor if twin else None

    @property
    def findings(self) -> Findings:
        if len(self._all) == 1:
            return self.estimator.findings
        experienced = sorted(self.estimators, key=lambda each: -each.offered)
        return PooledFindings([each.findings for each in experienced])

    @property
    def verdict(self) -> Verdict:
        return together(twin.verdict for twin in self.twins)

    def twins_doubts(self) -> Iterator[Doubt]:
        doubts = [twin.doubts() for twin in self.twins]
        return doubts[0] if len(doubts) == 1 else shared_doubts(doubts)

    # Checkpoints

    def snapshot(self) -> dict[str, Any]:
        """With many replicas, the first stored one is given the counts of those left out."""
        by_experience = sorted(self._all, key=lambda name: -self._all[name].estimator.offered)
        heir, left_out = by_experience[0], by_experience[STORED_REPLICAS:]
        kept = {name: snapshot(each) for name, each in self._all.items() if name not in left_out}
        if left_out:
            copy = self._loaded(kept[heir])
            for name in left_out:
                copy.take_over(self._all[name])
            kept[heir] = snapshot(copy)
        return {"pool": snapshot(self), "replicas": kept}

    def load(self, saved: dict[str, Any]) -> None:
        restore(self, saved["pool"], "pool")
        self._all = {name: self._loaded(each) for name, each in saved["replicas"].items()}

    def _loaded(self, saved: dict[str, Any]) -> Replica:
        replica = Replica(self._settings, self._with_twin)
        replica.load(saved)
        return replica


def _medians(tables: list[dict[str, int]]) -> dict[str, int]:
    if len(tables) == 1:
        return tables[0]
    names = {name: None for table in tables for name in table}
    return {name: median_high(each[name] for each in tables if name in each) for name in names}
