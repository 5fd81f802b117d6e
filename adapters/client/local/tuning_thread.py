"""The thread on which a gate tunes itself, unless its owner polls it."""

import os
import threading

from ..transport.pace import Pace
from .collector import SharedFile
from .self_tuning import SelfTuning
from .tuning import MAX_PAUSE, MIN_PAUSE

INTERVAL = 0.1  # seconds between two batches


class TuningThread:
    """A fault here lifts the tuning's limits, and reaches no request."""

    def __init__(self, tuning: SelfTuning) -> None:
        self._tuning, self._pace, self._pid = tuning, Pace(INTERVAL), os.getpid()
        self._thread = threading.Thread(target=self._run, name="queuetune-tuning", daemon=True)
        self._thread.start()

    def _run(self) -> None:
        file, pause, is_last = SharedFile(), MIN_PAUSE, False
        while not is_last:
            is_last = self._pace.wait()
            if os.getpid() != self._pid:  # Under gevent, a thread lives on in the child of a fork.
                return
            try:
                if self._tuning.step():
                    file.write(self._tuning.samples)
            except Exception:
                self._tuning.start_again()
                self._pace.stopped.wait(pause)
                pause = min(2 * pause, MAX_PAUSE)
        file.write(self._tuning.samples, is_last=True)
        self._tuning.close()

    def hurry(self) -> None:
        """Look at the events without waiting for the next turn."""
        self._pace.hurry()

    def close(self, seconds: float = 2.0) -> None:
        self._pace.stop()
        self._thread.join(seconds)
