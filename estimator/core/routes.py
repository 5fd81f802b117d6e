"""A route is a part of a queue that may have a bottleneck of its own, and so a limit of its own."""

from collections.abc import Iterable
from typing import Any, Self

from typing_extensions import TypedDict

from .column import Column
from .hints import label_of

OTHER_ROUTES = "*"  # In a command, this stands for all routes together that it does not name.
UNMATCHED = "(unmatched)"  # the middleware's route for the requests that match none of the app's
# The reason of a command that only lets a trial job into a cut route, or closes the route after it.
# There are two such commands every few seconds, so lists of decisions leave them out.
TRIAL = "a route that hangs or fails slowly gets a trial job"


def route_in_words(route: str) -> str:
    return {"": "(no route)", OTHER_ROUTES: "(other routes)"}.get(route, route)


class RouteLimit(TypedDict):
    """One route's part of a command. There, the route "" stands for the jobs that have none."""

    limits: dict[str, int]  # on each class's jobs of this route, in each replica
    why: str  # for the warning that a gate logs when it begins to reject


class RouteColumn(Column[str]):
    """Each event's route."""

    __slots__ = ()

    @classmethod
    def of(cls, values: Iterable[Any]) -> Self:
        """Whatever cannot be a route counts as none."""
        return cls._read(values, label_of)

    def values(self) -> list[str | None]:
        return [self.names[n] for n in self.index.tolist()]
