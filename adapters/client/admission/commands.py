"""A queue's own check of the commands that it is sent."""

import logging
import time
from collections.abc import Mapping
from typing import NamedTuple

from pydantic_core import ValidationError

from ..errors import quoted
from .command_schema import COMMAND
from .command_schema import MAX_LIMIT as MAX_LIMIT
from .toll import LocalToll, read_toll

log = logging.getLogger("queuetune")

START_LIMIT = 100  # of a class whose threshold nobody has stated
MAX_CLOCK_LEAD = 5.0  # seconds by which a service's clock may be ahead of ours

ByClass = int | Mapping[str, int]


def of_class(table: ByClass, name: str, default: int) -> int:
    return table.get(name, table.get("*", default)) if isinstance(table, Mapping) else table


def is_from_the_future(version: int) -> bool:
    """Versions are milliseconds since 1970. One that lies ahead must hold back no other."""
    return version > 1000 * (time.time() + MAX_CLOCK_LEAD)


def _named_in(*tables: ByClass) -> list[str]:
    return ["*", *(name for table in tables if isinstance(table, Mapping) for name in table)]


class LocalRouteLimit(NamedTuple):
    limits: dict[str, int]  # by class
    why: str = ""


class Orders(NamedTuple):
    thresholds: dict[str, int]
    feedback: dict[str, dict[str, float]]
    toll: LocalToll | None
    # Of the operator, and never both. `thresholds` say the same, as far as the service can.
    restore: bool = False  # The queue is to have the limits that it had before any command.
    admit_all: bool = False  # It is to reject nothing, whatever its `max`.
    routes: Mapping[str, LocalRouteLimit] = {}
    min: Mapping[str, int] = {}  # While a class holds less, no route's limit rejects its jobs.


class CommandFilter:
    """Lets through only commands that are newer and well formed, and clamps them to our bounds."""

    def __init__(self, low: ByClass, high: ByClass | None) -> None:
        self.version = self._oldest = -1  # the last one, and the lowest that may still follow
        self._low, self._high = low, MAX_LIMIT if high is None else high
        for name in _named_in(low, self._high):
            if not 0 <= of_class(low, name, 1) <= of_class(self._high, name, MAX_LIMIT):
                raise ValueError("min must be from 0 to max")

    def anew(self) -> "CommandFilter":
        """A fresh copy with the same bounds, for a sender that counts its own versions."""
        return CommandFilter(self._low, self._high)

    def clamp(self, name: str, threshold: int) -> int:
        return max(
            of_class(self._low, name, 1), min(threshold, of_class(self._high, name, MAX_LIMIT))
        )

    def stated_bounds(self, low: ByClass, high: ByClass) -> dict[str, tuple[int, int]]:
        """The service's min and max within our own, for `*` and each class that is named.

        A min of 1 is the default, which nobody has asked for, so it is given as 0.
        """
        bounds = {}
        for name in _named_in(low, high, self._low, self._high):
            least = self.clamp(name, of_class(low, name, 1))
            most = self.clamp(name, of_class(high, name, MAX_LIMIT))
            bounds[name] = least if least > 1 else 0, most
        return bounds

    def accept(self, payload: bytes) -> Orders | None:
        try:
            command = COMMAND.validate_json(payload)
        except ValidationError:
            if payload:  # An empty one only clears the retained command.
                log.warning("ignored a bad command: %s", quoted(payload))
            return None
        if command["version"] < self._oldest or command["version"] == self.version:
            return None
        self.version, thresholds = command["version"], command["thresholds"]
        if not is_from_the_future(self.version):
            self._oldest = self.version
        if command.get("admit_all") is True:
            return Orders(dict.fromkeys(thresholds, MAX_LIMIT), {}, None, admit_all=True)
        routes = command.get("routes") or {}
        return Orders(
            {name: self.clamp(name, value) for name, value in thresholds.items()},
            command.get("feedback") or {},
            self._clamped(read_toll(command["toll"])) if command.get("toll") else None,
            restore=command.get("restore") is True,
            routes={route: LocalRouteLimit(**each) for route, each in routes.items()},
            min=command.get("min") or {},
        )

    def _clamped(self, toll: LocalToll) -> LocalToll:
        """A min of 1 only means that no class is shut out, which a free place sees to."""
        by_class = {}
        for name, each in toll.classes.items():
            least = self.clamp(name, each.min)
            least = least if least > 1 else min(least, each.min)
            by_class[name] = each._replace(min=least, max=self.clamp(name, each.max))
        return LocalToll(max(toll.free, 1), by_class)
