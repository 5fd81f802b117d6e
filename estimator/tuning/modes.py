"""The modes of the control loop, and all transitions between them.

                 the price is known             much is rejected, and a check is due
    STARTING ---------------------> TRACKING ------------------------------------> PROBING
                                     ^    ^                                           |
                     jobs leave, and |    |        a spell              a spell       |
                     none is missing |    +-------- later --- CHECKING <-- later -----+
                                     |
                                  HOLDING <--- from any mode: no job leaves, or events are missing

STARTING   A rejection has no price yet, so only the floors move a limit.
TRACKING   The step moves the limits, within all bounds.
PROBING    Higher limits are in force for one spell (probes.py). The step and the bounds rest.
CHECKING   As in TRACKING. At the end of this spell, the probe is compared with it.
HOLDING    The gradient means nothing, so only the floors move a limit.

A probe also ends, unjudged, if the queue does not obey or the settings change.
"""

from enum import StrEnum

from ..core.cost import Prices
from ..core.window import Window
from .safeguards.probes import Probes
from .targets import Targets


class Mode(StrEnum):
    STARTING = "starting"
    TRACKING = "tracking"
    PROBING = "probing"
    CHECKING = "checking"
    HOLDING = "holding"


STEPPING = Mode.TRACKING, Mode.CHECKING


def mode_without_probes(window: Window, prices: Prices) -> Mode:
    """The mode after this window, where no probes are made."""
    if window.stalled or window.damaged:
        return Mode.HOLDING
    return Mode.STARTING if prices.defaulted and not window.default_drop_cost else Mode.TRACKING


def next_mode(mode: Mode, window: Window, prices: Prices, limits: Targets, probes: Probes) -> Mode:
    """The mode after this window. The `probes` take the window, and plan or judge a probe."""
    if (plain := mode_without_probes(window, prices)) != Mode.TRACKING:
        probes.drop_spell()
        return plain
    if not probes.ends_spell(window):
        return mode if mode in (Mode.PROBING, Mode.CHECKING) else Mode.TRACKING
    if mode == Mode.PROBING:
        if probes.is_obeyed(window, probes.trial):
            return Mode.CHECKING
        probes.rest(is_longer=True)
        return Mode.TRACKING
    if not probes.is_obeyed(window, limits.advice):
        return Mode.TRACKING
    if mode == Mode.CHECKING:
        probes.judge(window, prices, limits.advice)
        return Mode.TRACKING
    is_planned = probes.plan(window, prices, limits.advice, limits.high)
    return Mode.PROBING if is_planned else Mode.TRACKING
