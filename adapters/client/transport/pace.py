"""When a thread that works in rounds does its next one."""

import math
import threading
import time

MIN_GAP = 0.01  # seconds between the starts of two rounds, however often it is hurried


class Pace:
    def __init__(self, interval: float) -> None:
        self._interval, self._began = interval, -math.inf
        self._hurried, self.stopped = threading.Event(), threading.Event()

    def wait(self) -> bool:
        """Wait for the next round. Returns whether that is the last."""
        if self._hurried.wait(self._interval):
            self.stopped.wait(max(self._began + MIN_GAP - time.monotonic(), 0.0))
            self._hurried.clear()
        self._began = time.monotonic()
        return self.stopped.is_set()

    def hurry(self) -> None:
        self._hurried.set()

    def stop(self) -> None:
        self.stopped.set()
        self.hurry()
