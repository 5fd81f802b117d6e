"""Whether a service hears a queue.

A broker's acknowledgement does not show that: Mosquitto also acknowledges what its rules deny. So a
message now and then asks for a receipt, which the service sends on a topic of its own.
"""

import math
from time import monotonic

ASK_EVERY = 2.0  # seconds after a receipt, to any replica
MAX_RECEIPT_DELAY = 3.0  # seconds


class Receipts:
    def __init__(self) -> None:
        self._received_at = -math.inf
        self._asked_at = math.inf  # first, since then
        self._has_commands = False

    def asks(self) -> bool:
        """Whether the message that is about to be sent should ask for one."""
        if is_due := monotonic() - self._received_at > ASK_EVERY:
            self._asked_at = min(self._asked_at, monotonic())
        return is_due

    def note_receipt(self) -> None:
        self._received_at, self._asked_at = monotonic(), math.inf

    def note_new_command(self) -> None:
        self._has_commands = True

    @property
    def are_overdue(self) -> bool:
        """Never with a service that commands and has sent no receipt, as earlier releases do."""
        if self._has_commands and self._received_at == -math.inf:
            return False
        return monotonic() - self._asked_at > MAX_RECEIPT_DELAY
