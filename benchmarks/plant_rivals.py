"""The rivals as controllers of the plants of tests/plants.py."""

import itertools

import numpy as np

from . import rivals

GRIDS = {  # The first is the default.
    "Gradient2": [(1.5, 4.0), *itertools.product((1.0, 1.5, 2.0, 4.0), (1.0, 4.0, 16.0))],
}


class Rival:
    """A plant's `control`. It runs in the application, so it hears of each event at once."""

    def __init__(self, name, settings):
        self._rule, self._settings = getattr(rivals, name.lower()), settings
        self._state, self._inside = np.array([20.0, 0, 0, 0, 22]), {}

    def __call__(self, rows, run):
        ((_, event, name, job),) = rows
        if event == "arrival":
            self._inside[job] = run.now, run.content[name]
        elif event == "departure":
            arrived, inflight = self._inside.pop(job)
            self._rule(self._state, max(run.now - arrived, 1e-9), inflight, *self._settings)
            self._state[rivals.LIMIT] = max(self._state[rivals.LIMIT], 1.0)
            run.limits[name] = int(self._state[rivals.LIMIT])
