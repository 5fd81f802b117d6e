"""Notices when IPA on the real queue and finite differences on the simulation disagree for long.

Both assume first come, first served, but in different ways: IPA reads the real drops and busy
periods, while the simulation makes its own. On a queue that serves in another order they part.
"""

from collections import deque
from typing import Any

import numpy as np

from ..core.events import Floats, Jobs
from ..core.settings import Settings
from ..core.state import LOSS, WORKLOAD, grown
from ..core.window import Window
from ..simulation.queue import simulate

# A comparison takes a block of at least COMPARED_JOBS jobs. One of over MAX_COMPARED_JOBS is
# skipped.
COMPARED_JOBS, MAX_COMPARED_JOBS = 1500, 50_000
# The first EAGER_BLOCKS blocks are all compared, and after that one in LATER_SAMPLING.
EAGER_BLOCKS, LATER_SAMPLING = 24, 32
CLASSES_AT_ONCE = 3  # in one comparison, since each costs a simulation
KEPT_COMPARISONS, MIN_COMPARISONS = 16, 6  # comparisons for each class
# The alarm sounds if the two gradients of both workload and loss differ by over the share
# MIN_ALARM_GAP, and on average by MIN_STANDARD_ERRORS. It then lasts until they differ by less than
# MAX_CLEARING_GAP, or by proportionally fewer standard errors.
MIN_ALARM_GAP, MAX_CLEARING_GAP, MIN_STANDARD_ERRORS = 0.6, 0.4, 4.0


class Alarm:
    def __init__(self, settings: Settings) -> None:
        self.classes: set[str] = set()  # whose thresholds' gradients are in doubt
        self.settings = settings
        self._blocks = self._turn = 0
        self._ipa = np.zeros((2, 0))  # total workload and own loss, by threshold
        self._thresholds, self._seconds = np.zeros(0), 0.0  # summed over time
        self._damaged = False
        self._jobs: list[Jobs] = []
        self._count = 0
        self._comparisons: dict[str, deque[Floats]] = {}

    def __getstate__(self) -> dict[str, Any]:
        """A copy keeps only which classes are in doubt, since a comparison holds many jobs."""
        return vars(Alarm(self.settings)) | {"classes": self.classes}

    @property
    def _sampled(self) -> bool:
        is_eager = self._blocks < EAGER_BLOCKS or bool(self.classes)  # An alarm should end soon.
        return is_eager or self._blocks % LATER_SAMPLING == 0

    def add_window(self, window: Window) -> None:
        if not self._sampled:
            return
        if more := len(window.classes) - len(self._thresholds):
            self._ipa, self._thresholds = grown(self._ipa, 0, more), grown(self._thresholds, more)
        self._ipa += window.derivatives[WORKLOAD].sum(axis=0), window.derivatives[LOSS].diagonal()
        self._thresholds += window.in_force * window.duration
        self._seconds += window.duration
        self._damaged |= window.damaged or window.stalled or window.tolled

    def add_jobs(self, jobs: Jobs) -> None:
        self._count += len(jobs)
        if self._sampled and self._count <= MAX_COMPARED_JOBS:
            self._jobs.append(jobs)

    def check(self) -> None:
        """Call this after a window, when the jobs added reach about as far as the windows do."""
        if self._count < COMPARED_JOBS:
            return
        if (
            self._jobs
            and self._seconds > 0
            and not self._damaged
            and self._count <= MAX_COMPARED_JOBS
        ):
            self._compare()
        self._blocks, self._count, self._jobs = self._blocks + 1, 0, []
        self._ipa[:] = self._thresholds[:] = self._seconds = 0.0
        self._damaged = False

    def _compare(self) -> None:
        names = self._jobs[-1].classes[: len(self._thresholds)]
        held = np.maximum(np.rint(self._thresholds / self._seconds), 1).astype(int).tolist()
        thresholds = dict(zip(names, held, strict=True))

        def outcome(changed: dict[str, int]) -> Floats:
            settings = self.settings.model_copy(update={"threshold": thresholds | changed})
            result = simulate(settings, self._jobs)
            return np.array([result["content_seconds"], result["dropped"]])

        base = outcome({})
        for _ in range(min(len(names), CLASSES_AT_ONCE)):
            j, self._turn = self._turn % len(names), self._turn + 1
            step = max(held[j] // 8, 1)
            change = (outcome({names[j]: held[j] + step}) - base) / step
            comparisons = self._comparisons.setdefault(names[j], deque(maxlen=KEPT_COMPARISONS))
            comparisons.append(np.array([self._ipa[:, j], [change[0].sum(), change[1, j]]]))
            if _disagree(
                np.array(comparisons),
                MAX_CLEARING_GAP if names[j] in self.classes else MIN_ALARM_GAP,
            ):
                self.classes.add(names[j])
            else:
                self.classes.discard(names[j])


def _disagree(comparisons: Floats, limit: float) -> bool:
    """`comparisons` is [block, IPA or simulation, measure]."""
    if len(comparisons) < MIN_COMPARISONS:
        return False
    differences = comparisons[:, 0] - comparisons[:, 1]
    gap, error = np.abs(differences.mean(axis=0)), differences.std(axis=0, ddof=1)
    large = gap > limit * np.abs(comparisons.mean(axis=0)).max(axis=0)
    errors = gap * np.sqrt(len(comparisons)) / (error + 1e-100)
    return bool(large.all() and errors.mean() > MIN_STANDARD_ERRORS * limit / MIN_ALARM_GAP)
