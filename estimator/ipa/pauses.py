"""Where the scan stops within a batch, because its caller has something to do."""

from dataclasses import dataclass

# In a window longer than the automatic one, the capacity model is shown a block after so many
# departures: this part of the jobs so far, within these bounds.
PAUSES_SO_FAR, MIN_PAUSE_GAP, MAX_PAUSE_GAP = 50, 100, 10_000


def departures_until_pause(offered: int) -> int:
    return min(max(offered // PAUSES_SO_FAR, MIN_PAUSE_GAP), MAX_PAUSE_GAP)


@dataclass(frozen=True, slots=True)
class HistoryFull:
    """The scan goes on once the history has been taken or forgotten."""


@dataclass(frozen=True, slots=True)
class BlockOver:
    """The capacity model should see the evidence so far, and the window may be cut short."""

    urgent: int  # the bits of state.py


@dataclass(frozen=True, slots=True)
class WindowOver:
    """The scan goes on once `close_window` has been called."""


Pause = HistoryFull | BlockOver | WindowOver
