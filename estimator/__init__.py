"""The mathematics: events in, gradients and thresholds out. No I/O, clock or asyncio.

Only the names in `__all__` are public; docs/library.md describes them.
"""

from .controller import Controller, Report
from .events import Batch, Event
from .settings import Settings
from .tuner import Decision

__all__ = ["Batch", "Controller", "Decision", "Event", "Report", "Settings"]
