"""Where the scan stops within a batch, because its caller has something to do."""

from dataclasses import dataclass

# A long window must not keep the capacity model waiting. So the scan pauses for it after a number
# of departures: the jobs so far over PAUSES_SO_FAR, kept between MIN_PAUSE_GAP and MAX_PAUSE_GAP.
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
