"""How large a message a broker takes, and how to make a batch fit.

MQTT 3.1.1 has no way to tell that. A broker closes the connection instead, so unless the size is
stated, it has to be learnt from the messages that have never got through.
"""

from typing import Any

from pydantic_core import from_json, to_json

from .. import limits

MIN_PACKET_BYTES = 1024  # bytes; a broker that rejects less has another reason
HEADERS = 64  # bytes of a packet, beside its topic and payload
MAX_STRIKES = 3  # connections lost in a row over one message, before we blame the message

_COLUMNS = "time", "event", "class", "size", "id", "hint", "route", "failed"


class PacketLimit:
    def __init__(self, stated: int | None) -> None:
        self.largest = stated or limits.MESSAGE_BYTES
        self._delivered = 0

    def room(self, topic: str) -> int:
        """The bytes that a packet leaves for its payload."""
        return self.largest - len(topic.encode()) - HEADERS

    def note_delivery(self, topic: str, payload: bytes) -> None:
        self._delivered = max(self._delivered, self.largest - self.room(topic) + len(payload))

    def blame_size(self, topic: str, payload: bytes) -> bool:
        """The message keeps failing. Returns whether its size may be why; the limit then falls."""
        size = self.largest - self.room(topic) + len(payload)
        if size <= MIN_PACKET_BYTES:
            return False
        # One as large may have got through before the broker was given a limit.
        self._delivered *= self._delivered < size
        self.largest = min(self.largest, max(size // 2, self._delivered, MIN_PACKET_BYTES))
        return True


def split_events(payload: bytes, largest: int) -> list[bytes]:
    """Batches that each fit. What cannot be made to fit is left out, and shows as a gap."""
    if len(payload) <= largest:
        return [payload]
    message: dict[str, Any] = from_json(payload)
    if (half := len(message["time"]) // 2) == 0:
        bare = to_json(message | {"content": None, "thresholds": None})
        return [bare] if len(bare) <= largest else []
    columns = {key: message[key] for key in _COLUMNS if key in message}
    first = message | {key: column[:half] for key, column in columns.items()}
    second = message | {key: column[half:] for key, column in columns.items()}
    first |= {"content": None, "thresholds": None}
    second["seq"] += half
    return split_events(to_json(first), largest) + split_events(to_json(second), largest)
