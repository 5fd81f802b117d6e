"""The public face of the control loop. docs/reference/library.md describes it."""

from .control_loop import ControlLoop
from .core.doubt import Doubt
from .core.events import Batch
from .core.settings import Settings
from .tuning.tuner import Report


class Controller:
    """Tunes one queue: give it the events in order, and apply each decision that it reports.

    It has no clock and does no I/O. With `twin=False` it is faster, and reports no saving.
    """

    def __init__(self, settings: Settings, *, twin: bool = True) -> None:
        self._loop = ControlLoop(settings, simulates=twin)

    def feed(self, batch: Batch) -> list[Report]:
        """Take the next events. Returns a report for each window that they complete."""
        return self._loop.feed(batch)

    def flush(self) -> Report:
        """Report on the unfinished window, as at the end of a trace. It decides nothing."""
        return self._loop.flush()

    @property
    def thresholds(self) -> dict[str, int]:
        """The advised limit of every class seen so far."""
        return self._loop.thresholds

    @property
    def saving(self) -> float | None:
        """The cost saved so far, beside the starting limits. None while `doubts` has a reason."""
        return self._loop.saving

    @property
    def price_of_anarchy(self) -> float | None:
        """The cost so far, over that of the same jobs with the optimiser `system`."""
        return self._loop.price_of_anarchy

    @property
    def alarm(self) -> list[str]:
        """The classes on which reality contradicts the model."""
        return self._loop.alarm

    @property
    def doubts(self) -> list[Doubt]:
        """The present warnings, each with a `cause` and a `text`."""
        return self._loop.doubts
