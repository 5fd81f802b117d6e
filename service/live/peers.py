"""Other services on the same broker. Of two that command one queue, the younger gives way."""

import secrets
import time

from queuetune.service.logs import log

HEARTBEAT = 2.0  # seconds between a service's signs of life
GONE_AFTER = 4 * HEARTBEAT
GONE_AFTER_COMMAND = 120.0  # seconds, where the broker's rules keep those signs from us
MAX_PEERS = 100


class Peers:
    def __init__(self) -> None:
        self.name = f"{time.time_ns() // 10**6:013}-{secrets.token_hex(4)}"  # They sort by age.
        self._began = time.monotonic()
        self._until: dict[str, float] = {}
        self._beating: set[str] = set()

    @property
    def present(self) -> list[str]:
        return [name for name, until in self._until.items() if until > time.monotonic()]

    @property
    def is_alone(self) -> bool:
        """Whether we have listened for long enough, and heard no other service."""
        return time.monotonic() - self._began > 2 * HEARTBEAT and not self.present

    @property
    def has_older(self) -> bool:
        return any(name < self.name for name in self.present)

    def note_beat(self, name: str, last: bool) -> None:
        self._note(name, 0.0 if last else GONE_AFTER)
        self._beating = (self._beating | {name}) & self._until.keys()

    def note_command(self, name: str) -> None:
        if name not in self._beating:
            self._note(name, GONE_AFTER_COMMAND)

    def _note(self, name: str, seconds: float) -> None:
        present = self.present
        if name == self.name or (name not in present and len(present) >= MAX_PEERS):
            return
        if seconds and name not in present:
            why = "where both command a queue, the one that started later gives way"
            log.warning(
                "another service uses this broker", other=name[:40], ours=self.name, why=why
            )
        self._until = {each: self._until[each] for each in present}
        self._until[name] = time.monotonic() + seconds

    def goes_first(self, name: str | None) -> bool:
        return name is not None and name < self.name and name in self.present
