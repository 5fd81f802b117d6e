"""The thread on which a gate tunes itself, unless its owner polls it."""

import threading

from ..transport.pace import Pace
from .collector import SharedFile
from .self_tuning import SelfTuning

INTERVAL = 0.1  # seconds between two batches
MIN_PAUSE, MAX_PAUSE = 1.0, 60.0  # seconds after a fault of the tuning, which double if it repeats


class TuningThread:
    """A fault here lifts the tuning's limits, and reaches no request."""

    def __init__(self, tuning: SelfTuning) -> None:
        self._tuning, self._pace = tuning, Pace(INTERVAL)
        self._thread = threading.Thread(target=self._run, name="queuetune-tuning", daemon=True)
        self._thread.start()

    def _run(self) -> None:
        file, pause, is_last = SharedFile(), MIN_PAUSE, False
        while not is_last:
            is_last = self._pace.wait()
            try:
                if self._tuning.step():
                    file.write(self._tuning.samples)
            except Exception:
                self._tuning.start_again()
                self._pace.stopped.wait(pause)
                pause = min(2 * pause, MAX_PAUSE)
        file.write(self._tuning.samples, is_last=True)

    def hurry(self) -> None:
        """Look at the events without waiting for the next turn."""
        self._pace.hurry()

    def close(self, seconds: float = 2.0) -> None:
        self._pace.stop()
        self._thread.join(seconds)
