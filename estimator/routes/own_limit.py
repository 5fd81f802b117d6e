"""A route's own limit: the control loop of a whole queue, given this route's events alone.

It has a capacity model, a gradient and bounds of its own. The replicas' jobs stand in one line
here, so that a route costs the same among any number of replicas.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from operator import itemgetter
from typing import TypeAlias

import numpy as np

from ..core.events import Batch, index_classes
from ..core.settings import Settings
from ..replicas import Replicas
from ..tuning.tuner import Report, Tuner

Row: TypeAlias = tuple[float, int, str, int, bool]  # an event's time, kind, class, id and failure

_SHARED_KEYS = {"hold_cost", "drop_cost", "abandon_cost", "weight", "deadline", "no_probes"}


class OwnLimit:
    def __init__(self, queue: Settings, past: Iterable[Row]) -> None:
        """It takes the `queue`'s prices, but not its limits, which hold for a whole class."""
        settings = Settings(**queue.model_dump(include=_SHARED_KEYS), command_interval=0.1)
        self._line = Replicas(settings, simulates=False, skims=True)
        self._tuner = Tuner(settings, self._line)
        self.unfed = list(past)
        self._fed_until = -np.inf
        self._advice: dict[str, int] = {}
        self.latest: Report | None = None

    @property
    def limits(self) -> dict[str, int]:
        """For each class, of all replicas together. There are none until the model has a knee."""
        return self._advice if self.latest and self.latest.window.model.has_knee else {}

    def catch_up(self, until: float, in_force: Mapping[str, int], default_price: float) -> None:
        self.unfed.sort(key=itemgetter(0))
        rows = [row for row in self.unfed if row[0] <= until]
        del self.unfed[: len(rows)]
        if not rows:
            return
        time, event, classes, ids, failed = zip(*rows, strict=True)
        batch = Batch(
            np.maximum(time, self._fed_until),
            np.array(event, np.uint8),
            *index_classes(list(classes)),
            thresholds={**self._advice, **in_force},
            id=np.array(ids),
            failed=np.array(failed) if any(failed) else None,
        )
        self._fed_until = batch.time[-1]
        for window in self._line.feed(batch):
            self.latest = self._tuner.report(replace(window, default_drop_cost=default_price))
            if self.latest.decision:
                self._advice = self.latest.decision.thresholds
