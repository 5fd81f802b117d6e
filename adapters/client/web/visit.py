"""One request's time in the gate, under either middleware."""

from ..admission.backlog import Backlog, Ticket
from ..admission.line import ADMIT


class Visit(Ticket):
    __slots__ = "_backlog", "_is_uploading"

    def enter(
        self, backlog: Backlog, wait: float, max_wait: float, is_upload: bool, ruling: str = ""
    ) -> bool:
        """Whether it is let in. An upload is then not counted before `begin_work`."""
        self._backlog = backlog
        self._is_uploading = is_upload and not ruling and backlog.has_room(self, wait, max_wait)
        return self._is_uploading or backlog.enter(self, wait, max_wait, ruling)

    def begin_work(self) -> None:
        """Its body has been read, or is not going to be."""
        if self._is_uploading:
            self._is_uploading = False
            self._backlog.enter(self, ruling=ADMIT, is_in_turn=False)

    def leave(self, event: str, failed: bool = False) -> None:
        """Nothing happens if it has left already. An upload that was broken off was never a job."""
        if self._is_uploading and failed:
            self.begin_work()
        self._is_uploading = False
        self._backlog.leave(self, event, failed)
