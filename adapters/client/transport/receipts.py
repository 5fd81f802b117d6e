"""Whether a service hears a queue.

A broker's acknowledgement does not show that: Mosquitto also acknowledges what its rules deny. So a
message now and then asks for a receipt, which the service sends on a topic of its own.
"""

import math
from collections.abc import Callable
from time import monotonic
from typing import Any

from pydantic_core import from_json

ASK_EVERY = 2.0  # seconds after a receipt, to any replica
MAX_RECEIPT_DELAY = 3.0  # seconds


class Receipts:
    def __init__(self, on_settings: Callable[[dict[str, Any]], None]) -> None:
        self._on_settings = on_settings
        self._received_at = -math.inf
        self._asked_at = math.inf  # first, since then
        self.settings: dict[str, Any] = {}  # of the queue, as the service last told them
        self.max_waits: dict[str, float] = {}

    def asks(self) -> bool:
        """Whether the message that is about to be sent should ask for one."""
        if is_due := monotonic() - self._received_at > ASK_EVERY:
            self._asked_at = min(self._asked_at, monotonic())
        return is_due

    def note_receipt(self, payload: bytes) -> None:
        self._received_at, self._asked_at = monotonic(), math.inf
        try:
            receipt = from_json(payload)
            waits = {name: float(wait) for name, wait in receipt["max_waits"].items() if wait > 0}
            self.settings, self.max_waits = dict(receipt["settings"]), waits
        except (ValueError, TypeError, KeyError, AttributeError, OverflowError):
            return
        self._on_settings(self.settings)

    @property
    def are_overdue(self) -> bool:
        return monotonic() - self._asked_at > MAX_RECEIPT_DELAY
