"""Where the scan stops within a batch, because its caller has something to do."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class HistoryFull:
    """The scan goes on once the history has been taken or forgotten."""


@dataclass(frozen=True, slots=True)
class BlockOver:
    """The capacity model should see the evidence so far, and the window may be cut short."""

    news: int  # the bits of state.py


@dataclass(frozen=True, slots=True)
class WindowOver:
    """The scan goes on once `close_window` has been called."""


Pause = HistoryFull | BlockOver | WindowOver
