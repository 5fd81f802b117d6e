"""The mathematics: events in, gradients and thresholds out. No I/O, clock or asyncio.

Only the names in `__all__` are public; docs/reference/library.md describes them.
"""

from .controller import Controller
from .core.events import Batch, Event
from .core.settings import Settings
from .fluid.busy_period import busy_period_derivatives
from .fluid.feedback import simulate_linear, simulate_multiplicative
from .fluid.multiclass import FluidPath, simulate_fluid
from .tuning.decider import Decision
from .tuning.tuner import Report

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
