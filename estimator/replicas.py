"""A queue's replicas: each has a line of its own, and all have the same thresholds.

Theory of operation
-------------------
Every replica has its own estimator and simulation, since a perturbation lives in one line. A single
one closes its own windows. Several close theirs together, at the end of a batch, and the tuner is
given their sum. So it sees one queue, with the evidence of all.

There is one capacity model for all, which also finds out whether they share a bottleneck.

A new replica starts with what the most experienced one has learnt. A replica that goes leaves its
counts to another. The last one to go is kept as *vacant*, so that a new one can learn from it.

Their clocks need not agree, since only each one's own differences of time are used.

A batch takes the same time however many replicas there are. Only the end of a window visits them
all. With more replicas, a window also needs more events to end, or more replicas with urgent news,
so the time for each event does not grow. With many replicas, that visit is spread over a few
batches.
"""

import copy
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from statistics import median_high
from typing import Any

import numpy as np

from .core.doubt import Doubt
from .core.events import Batch, LostEvents
from .core.settings import Feedback, Number, Settings
from .core.state import CHANGE_OF_PACE, FAULTS
from .core.window import MIN_WINDOW_ARRIVALS, NO_LIMIT, Window
from .ipa.estimator import Estimator
from .ipa.learner import Learner
from .ipa.pauses import BlockOver, HistoryFull, Pause, WindowOver
from .ipa.windows.pooling import pooled
from .learning import latency
from .learning.findings import Findings, PooledFindings, shared_doubts
from .replica import Replica
from .tuning.decider import Decision
from .tuning.skimmer import WINDOW_SECONDS, Skimmer
from .tuning.tuner import Tuner
from .what_if.simulation import Simulation
from .what_if.verdict import Verdict, together

MAX_LAG = 1.0  # A replica that has just sent events is at most this many seconds behind the others.
STORED_REPLICAS = 8  # A checkpoint keeps this many. After a restart, the others learn from them.
# A window ends early only if this share of the replicas have urgent news, or have gone.
MIN_URGENT_SHARE = 1 / 8
MAX_CLOSED_AT_ONCE = 16  # One batch closes the windows of at most this many replicas.


class Replicas:
    """Batches that name no replica are those of the one named "".

    If it `skims`, a single line that is not simulated is scanned only while it may need a decision.
    """

    def __init__(self, settings: Settings, simulates: bool, skims: bool = False) -> None:
        self._settings = settings
        # The one that spoke last stands last.
        self._all = {"": Replica(Estimator(settings), simulates)}
        self._learner, self._urgent = Learner(), 0  # the bits of state.py, for the open window
        self._skimmer = Skimmer(self._learner) if skims else None
        self.latencies = np.zeros(latency.BINS, np.int64)  # of all jobs with ids
        self._vacant = True
        self.offered = 0  # jobs in the closed windows
        # Of the open window, while there are several.
        self._time = self._opened_at = 0.0
        self._open_offers, self._look_after = 0, NO_LIMIT
        self._with_news: set[str] = set()  # that have asked for the window to end
        self._gone: set[str] = set()  # These are kept, empty, until the window has ended.
        self._closed: dict[str, Window] = {}  # the parts of a window that is being closed
        self._restarts = False  # whether windows start short again after that one
        self._faults = np.zeros(len(FAULTS), np.int64)  # of all, since the start

    def __len__(self) -> int:
        return len(self._all) - self._vacant - len(self._gone)

    @property
    def is_one_line(self) -> bool:
        """Whether there are events, and none of them names a replica."""
        return not self._vacant and self._all.keys() == {""}

    @property
    def _latest(self) -> Replica:
        return next(reversed(self._all.values()))

    @property
    def estimator(self) -> Estimator:
        """The estimator of the replica that spoke last."""
        return self._latest.estimator

    @property
    def estimators(self) -> list[Estimator]:
        return [each.estimator for each in self._all.values()]

    @property
    def simulations(self) -> list[Simulation]:
        return [each.simulation for each in self._all.values() if each.simulation]

    # Events

    def feed(self, batch: Batch) -> Iterator[Window]:
        """Take a batch, and yield the windows that it completes.

        A sender that has had no job yet, such as the parent of forked workers, is not a replica.
        """
        if self._is_skimmed(batch):
            if self.estimator.so_far()[1] >= WINDOW_SECONDS:
                yield self.close_window()
            return
        known = batch.replica in self._all
        if known or len(batch) or not batch.replica or any((batch.content or {}).values()):
            replica = self._all.pop(batch.replica) if known else self._newcomer()
            self._all[batch.replica], self._vacant = replica, False
            self._gone.discard(batch.replica)
            replica.estimator.latencies = self.latencies
            if len(self._all) == 1:
                waits = None if self.simulated else self._learner.waits
                yield from self._windows(replica, replica.estimator.feed(batch, waits))
                if batch.last:
                    yield self.close_window()
                    replica.vacate()
                    self._vacant = True
                    self._learn()
            else:
                faults = replica.estimator.fault_counts
                self._feed_pool(replica, batch)
                self._faults += replica.estimator.fault_counts - faults
                if self._closed or self._is_due(replica.estimator):
                    yield from self._close_some()
            if batch.last:
                self._learner.waits.forget(batch.replica)

    def _is_skimmed(self, batch: Batch) -> bool:
        if not self._skimmer:
            return False
        latest, settings = self._latest, self._settings
        is_alone = self._all.keys() == {batch.replica} and not self._vacant
        # The other modes and a deadline need more of each job than a skim keeps.
        is_usual = settings.limits_routes and settings.window == "auto" and not settings.deadline
        if is_alone and is_usual and not (settings.fixed or latest.simulation or self.simulated):
            return self._skimmer.takes(batch, latest.estimator)
        self._skimmer.stop(latest.estimator)
        return False

    def _windows(self, replica: Replica, pauses: Iterable[Pause]) -> Iterator[Window]:
        """Pass on the windows that a single replica has closed."""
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
                self._faults = model.estimator.fault_counts
            new.estimator.set_pooled(True)
        new.time = self._time
        return new

    def _let_go(self) -> None:
        """The replicas that have gone leave their counts to another. One always stays."""
        heir = next((name for name in self._all if name not in self._gone), None)
        if heir is None:
            heir, self._vacant = next(reversed(self._all)), True
        for name in [name for name in self._all if name in self._gone and name != heir]:
            self._all[heir].take_over(self._all.pop(name))
        self._gone.clear()
        if len(self._all) == 1:
            self.estimator.set_pooled(False)
        self._learn()

    def _feed_pool(self, replica: Replica, batch: Batch) -> None:
        estimator = replica.estimator
        classes, (offers, seconds) = estimator.classes, estimator.so_far()
        for pause in estimator.feed(batch, self._learner.waits):  # None of them ends a window.
            if isinstance(pause, BlockOver):
                self._note(pause)
                if pause.urgent or self._settings.window != "auto":
                    self._with_news.add(batch.replica)
            else:
                replica.empty_history()
        for other in self.estimators if estimator.classes != classes else ():
            other.add_classes(estimator.classes)
        more_offers, more_seconds = estimator.so_far()
        self._open_offers += more_offers - offers
        if len(batch):
            replica.time = max(replica.time + more_seconds - seconds, self._time - MAX_LAG)
            self._time = max(self._time, replica.time)
        if batch.last:
            replica.vacate()
            self._gone.add(batch.replica)
        if self._settings.window != "auto" and self._are_many(self._with_news):
            self._with_news.clear()
            self._learn()

    def _are_many(self, names: set[str]) -> bool:
        return len(names) >= MIN_URGENT_SHARE * len(self._all)

    def _close_some(self) -> Iterator[Window]:
        unclosed = [name for name in self._all if name not in self._closed]
        if len(unclosed) <= MAX_CLOSED_AT_ONCE:
            yield self.close_window()
            return
        if not self._closed:
            self._learn_from_window()
        self._closed = self._closed | {
            name: self._all[name].close_window() for name in unclosed[:MAX_CLOSED_AT_ONCE]
        }

    def _is_due(self, estimator: Estimator) -> bool:
        """Whether the replicas' common window should end.

        They report by turns, so a very short window would have events from only some of them.
        """
        (arrivals, seconds), span = estimator.window_limits(), self._time - self._opened_at
        if self._are_many(self._gone):
            return True
        if self._settings.window != "auto":
            return span > 0 and (self._open_offers >= arrivals or span >= seconds)
        if span <= self._settings.command_interval / 2:
            return False
        arrivals = max(
            min(arrivals * len(self._all), self._look_after), MIN_WINDOW_ARRIVALS * len(self._all)
        )
        is_urgent = self._urgent > 0 and self._are_many(self._with_news)
        return self._open_offers >= arrivals or is_urgent

    def advance(self, time: float) -> Iterator[Window]:
        """Move a single line's clock on, and give the windows that end. For simulated queues."""
        return self._windows(self._latest, self.estimator.advance(time))

    def _learn_from_window(self) -> None:
        before, urgent = self._learner.capacity, self._urgent
        if len(self._all) > 1 and not self._are_many(self._with_news):
            urgent = 0
        self._learn(urgent)
        after = self._learner.capacity
        is_routine = self._learner.is_steady and (before.has_knee or not after.surge)
        self._restarts = bool(urgent & CHANGE_OF_PACE or (urgent and not is_routine))

    def close_window(self) -> Window:
        if not self._closed:
            self._learn_from_window()
        closed, self._closed = self._closed, {}
        windows = [closed.get(name) or each.close_window() for name, each in self._all.items()]
        # Should a class have come meanwhile, the parts that were closed before it are left out.
        windows = [each for each in windows if each.classes == self.estimator.classes]
        for estimator in self.estimators if self._restarts else ():
            estimator.restart_windows()
        if self._gone:
            self._let_go()
        self._urgent, self._with_news = 0, set()
        span, self._opened_at = self._time - self._opened_at, self._time
        self._open_offers, self._look_after = 0, NO_LIMIT
        if len(windows) == 1:
            return self._counted(windows[0])
        return self._counted(pooled(windows, span or max(each.duration for each in windows)))

    def _counted(self, window: Window) -> Window:
        """Give the window the count of offers, and the present latency, of the whole queue.

        A replica's own count will not do, since it includes the jobs of the replica that it learnt
        from. With several replicas we also cannot know retries, since a retry may go to another
        one.
        """
        self.offered += window.offers
        is_alone = window.offered == self.offered and self._all.keys() == {""}
        if is_alone and self.simulated:
            return window
        knows_retries, present = window.knows_retries and is_alone, self._learner.waits.present
        return replace(window, offered=self.offered, knows_retries=knows_retries, present=present)

    def note_loss(self, lost: LostEvents) -> None:
        if replica := self._all.get(lost.replica):
            replica.estimator.note_loss(lost.fault)
            self._faults[lost.fault] += 1
            # Its jobs may have left unseen, and would then seem to have lasted for the whole gap.
            self._learner.waits.forget(lost.replica)

    # What goes for all

    def configure(
        self, settings: Settings, advice: Mapping[str, int], untuned: Mapping[str, int]
    ) -> None:
        self._settings = settings
        for each in self._all.values():
            each.estimator.configure(settings)
            if each.simulation:
                each.simulation.reconfigure(settings, advice, untuned)
        if (settings.servers or 0) != self._learner.capacity.claims.configured:
            self._learn()

    def set_guard(self, is_guard: bool) -> None:
        """Routes with limits of their own cannot be simulated as one line, now or later."""
        if self._skimmer:
            self._skimmer.is_guard = is_guard
        for each in self._all.values() if is_guard and self._latest.simulation else ():
            each.simulation = None

    def assume_usual_service_time(self, seconds: float) -> None:
        self._learner.assume_usual_service_time(seconds)
        self._learn()

    def assume_thresholds(self, thresholds: Mapping[str, int]) -> None:
        for each in self.estimators:
            each.assume_thresholds(thresholds)

    def assume_feedback(self, feedback: Feedback) -> None:
        for each in self.estimators:
            each.assume_feedback(feedback)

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
        closed = sum(sum(each.job_seconds.tolist()) for each in self._closed.values())
        return seconds, closed + sum(each.open_job_seconds for each in self.estimators)

    def decision(self, thresholds: dict[str, int], reason: str) -> Decision:
        """A decision that holds from the next job on, and leaves the feedback as it is."""
        latest = self.estimator
        return Decision(latest.clock, self.offered, thresholds, reason, latest.feedback)

    @property
    def content(self) -> dict[str, float]:
        return _summed(each.content for each in self.estimators)

    @property
    def events(self) -> dict[str, dict[str, int]]:
        tables = [each.events for each in self.estimators]
        return {name: _summed(table[name] for table in tables) for name in self.estimator.classes}

    @property
    def flow_events(self) -> dict[str, int]:
        return _summed(each.flow_events for each in self.estimators)

    @property
    def faults(self) -> dict[str, int]:
        counts = self._faults if len(self._all) > 1 else self.estimator.fault_counts
        return dict(zip(FAULTS, counts.tolist(), strict=True))

    @property
    def simulated(self) -> bool:
        return self.estimator.simulated

    @property
    def in_force(self) -> dict[str, int]:
        return _medians([each.in_force for each in self.estimators])

    @property
    def reported(self) -> dict[str, int]:
        return self.estimator.reported

    @property
    def advice(self) -> dict[str, int]:
        """The limits that the simulations advise in shadow mode."""
        return _medians(
            [advice for simulation in self.simulations if (advice := simulation.advice)]
        )

    @property
    def most_experienced(self) -> Replica:
        return max(self._all.values(), key=lambda each: each.estimator.offered)

    @property
    def advisor(self) -> Tuner | None:
        """The tuner of the most experienced simulation, in shadow mode."""
        simulation = self.most_experienced.simulation
        return simulation.advisor if simulation else None

    @property
    def findings(self) -> Findings:
        if len(self._all) == 1:
            return self.estimator.findings
        experienced = sorted(self.estimators, key=lambda each: -each.offered)
        return PooledFindings([each.findings for each in experienced])

    @property
    def verdict(self) -> Verdict:
        return together(simulation.verdict for simulation in self.simulations)

    def simulations_doubts(self) -> Iterator[Doubt]:
        doubts = [simulation.doubts() for simulation in self.simulations]
        yield from doubts[0] if len(doubts) == 1 else shared_doubts(doubts)
        yield from self.verdict.doubts()

    def backlog_doubts(self) -> list[Doubt]:
        if not any(each.has_unseen_backlog for each in self.estimators):
            return []
        text = "The queue holds far more jobs than we have had events for."
        return [Doubt("unsure", f"{text} Its limits stay until we have seen as many.")]

    # Checkpoints

    def __getstate__(self) -> dict[str, Any]:
        """A copy has only the most experienced replicas. The first gets the others' counts."""
        if len(self._all) <= STORED_REPLICAS:
            return vars(self)
        ranked = sorted(self._all, key=lambda n: (n in self._gone, -self._all[n].estimator.offered))
        heir, left_out = ranked[0], set(ranked[STORED_REPLICAS:])
        kept = {name: each for name, each in self._all.items() if name not in left_out}
        kept[heir] = copy.deepcopy(kept[heir])
        for name in ranked[STORED_REPLICAS:]:
            kept[heir].take_over(self._all[name])
        names = {"_gone": self._gone - left_out, "_with_news": self._with_news - left_out}
        return vars(self) | names | {"_all": kept, "_closed": {}}


def _summed(tables: Iterable[dict[str, Number]]) -> dict[str, Number]:
    total, *others = tables
    for table in others:
        for key, value in table.items():
            total[key] += value
    return total


def _medians(tables: list[dict[str, int]]) -> dict[str, int]:
    if len(tables) == 1:
        return tables[0]
    names = {name: None for table in tables for name in table}
    return {name: median_high(each[name] for each in tables if name in each) for name in names}
