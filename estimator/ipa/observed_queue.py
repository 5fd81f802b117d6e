"""A queue as its batches describe it: its classes, the limits in force, and its counts."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..core.events import EVENT_NAMES, Batch, Indices
from ..core.jit import Record
from ..core.settings import ANY_CLASS, Feedback, Settings
from ..core.state import FLOW_EVENTS, State
from .content import StatedContent


class ObservedQueue:
    """Gives names to the scan's state, whose classes have only numbers."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.classes: tuple[str, ...] = ()
        self._feedback_keys = tuple(settings.start_feedback(ANY_CLASS))
        self._numbers: dict[str, int] = {}
        self._reported: dict[str, int] = {}  # the thresholds of classes that have had no event
        self._state = State(settings)
        self._in_doubt, self._stated = False, StatedContent()

    @property
    def _queue(self) -> Record:
        return self._state.queue

    def _known_as(self, batch: Batch) -> Indices:
        return np.array([self._numbers.get(name, -1) for name in batch.classes], np.int32)

    def add_classes(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self._numbers:
                self._add_class(name)

    def _add_class(self, name: str) -> None:
        self._numbers[name] = len(self.classes)
        self.classes += (name,)
        stated = not {name, ANY_CLASS}.isdisjoint(self.settings.threshold)
        self._state.add_class(self.settings.start(name), known=stated)
        for key, value in self.settings.start_feedback(name).items():
            self._state.classes[key][-1] = value
        if name in self._reported:
            self.report_thresholds({name: self._reported.pop(name)})

    def report_thresholds(self, thresholds: Mapping[str, int]) -> None:
        """The queue states what is in force. From now on we do not infer it for these classes."""
        for name, threshold in thresholds.items():
            if name in self._numbers:
                index, column = self._numbers[name], self._state.column
                column("in_force")[index] = threshold
                column("reported")[index] = column("known")[index] = True
            else:
                self._reported[name] = threshold

    def assume_thresholds(
        self, thresholds: Mapping[str, int], even_if_reported: bool = False
    ) -> None:
        """Take a command as obeyed until the events disagree, if the queue does not say."""
        for name, threshold in thresholds.items():
            if name not in self._numbers:  # It is from before a restart.
                continue
            klass = self._state.classes[self._numbers[name]]
            if even_if_reported or not klass["reported"]:
                klass["in_force"] = threshold

    def assume_feedback(self, feedback: Feedback) -> None:
        for key, values in feedback.items():
            for name, value in values.items():
                if name in self._numbers:
                    self._state.classes[key][self._numbers[name]] = value

    def trust(self) -> None:
        """The events are simulated: however odd, they are true."""
        self._queue["trusted"] = True

    def _start_from_empty(self) -> None:
        """Assume that no job is in flight, when we cannot know how many are.

        Too low a count corrects itself when the queue next empties. Too high a count never would.
        """
        self._in_doubt, self._stated.unseen = False, np.zeros(0)
        if self.classes:
            self._state.refill(np.zeros(len(self.classes)), 1.0)

    @property
    def elapsed(self) -> float:
        return float(self._queue["elapsed"])

    @property
    def clock(self) -> float:
        """The time of the latest event; zero before the first."""
        return float(np.nan_to_num(self._queue["clock"]))

    @property
    def content(self) -> dict[str, float]:
        """The jobs in flight as the queue counts them: with those that have leaked."""
        content = self._state.column("content") + self._state.column("leaked")
        if self.has_unseen_backlog:
            content[: len(self._stated.unseen)] += self._stated.unseen
        return dict(zip(self.classes, content.tolist(), strict=True))

    @property
    def has_unseen_backlog(self) -> bool:
        """Whether the queue states more jobs than are modelled."""
        return len(self._stated.unseen) > 0

    @property
    def tolled(self) -> bool:
        return bool(self._queue["tolled"])

    @property
    def simulated(self) -> bool:
        return bool(self._queue["trusted"])

    @property
    def in_force(self) -> dict[str, int]:
        return self._by_class("in_force")

    @property
    def reported(self) -> dict[str, int]:
        """The thresholds in force that the queue itself has stated."""
        stated = self._by_class("reported")
        return self._reported | {name: n for name, n in self.in_force.items() if stated[name]}

    @property
    def feedback(self) -> Feedback:
        return {key: self._by_class(key) for key in self._feedback_keys}

    def _by_class(self, field: str) -> dict[str, Any]:
        return dict(zip(self.classes, self._state.classes[field].tolist(), strict=True))

    @property
    def events(self) -> dict[str, dict[str, int]]:
        """Events since the start, by class and kind."""
        counts = zip(self.classes, self._state.classes["events"].tolist(), strict=True)
        return {name: dict(zip(EVENT_NAMES, row, strict=True)) for name, row in counts}

    @property
    def flow_events(self) -> dict[str, int]:
        return dict(zip(FLOW_EVENTS, self._queue["flow_events"].tolist(), strict=True))

    @property
    def fault_counts(self) -> NDArray[np.int64]:
        """A copy, in the order of FAULTS."""
        return np.array(self._queue["faults"])
