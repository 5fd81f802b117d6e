"""The mathematics: events in, gradients and thresholds out. No I/O, clock or asyncio.

Only the names in `__all__` are public; docs/library.md describes them.
"""

from .busy_period import busy_period_derivatives
from .controller import Controller
from .engine import Report
from .events import Batch, Event
from .fluid import FluidPath, simulate_fluid
from .fluid_feedback import simulate_linear, simulate_multiplicative
from .settings import Settings
from .tuner import Decision

__all__ = [
    "Batch",
    "Controller",
    "Decision",
    "Event",
    "FluidPath",
    "Report",
    "Settings",
    "busy_period_derivatives",
    "simulate_fluid",
    "simulate_linear",
    "simulate_multiplicative",
]
