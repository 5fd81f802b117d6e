"""One request's time in the gate, under either middleware."""

from collections.abc import Callable
from types import EllipsisType
from typing import Any

from ..admission.backlog import Backlog, Ticket
from ..admission.line import ADMIT
from ..admission.tenants import Tenant
from ..admission.toll import Hint, key_of
from .labels import UNMATCHED


class GateVisit(Ticket):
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


class Visits:
    """`hint` and `tenant` are functions of a scope or an environ. The default hint is the route."""

    def __init__(
        self,
        hint: Callable[[Any], Hint] | EllipsisType | None,
        tenant: Callable[[Any], Tenant] | None,
    ) -> None:
        self._hint, self._tenant = hint, tenant

    def of(self, class_: str, route: str, request: Any) -> GateVisit:
        hint: Hint = None
        if self._hint is ...:
            hint = None if route == UNMATCHED else route
        elif callable(self._hint):
            hint = self._hint(request)
        return GateVisit(
            class_, route, key_of(hint), self._tenant(request) if self._tenant else None
        )
