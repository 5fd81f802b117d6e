"""A toll as a queue applies it. docs/protocol.md has the rule."""

from math import floor, log2
from typing import Any, NamedTuple

from . import limits

Hint = str | float | None  # as a caller gives it
Key = str | int | None  # a label, the step of a number, or neither
LocalFare = tuple[float, float]  # the weight and the room


def key_of(hint: Any) -> Key:
    """Hints are a help and never a need, so whatever cannot be one counts as none."""
    if isinstance(hint, str):
        return hint if 0 < len(hint) <= limits.NAME_LENGTH and hint.isprintable() else None
    try:
        return "0" if hint == 0 else floor(2 * log2(hint))
    except (TypeError, ValueError, OverflowError):
        return None


def hint_of(key: Key) -> Hint:
    """One that has this key."""
    return float(f"{2 ** (min(key, 999) / 2 + 0.25):.3g}") if isinstance(key, int) else key


class LocalTariff(NamedTuple):
    min: int
    max: int
    total: int
    usual: LocalFare
    labels: dict[str, LocalFare]
    first_step: int
    steps: list[LocalFare]

    def fare(self, key: Key) -> LocalFare:
        if isinstance(key, str):
            return self.labels.get(key, self.usual)
        if key is None or not self.steps:
            return self.usual
        return self.steps[min(max(key - self.first_step, 0), len(self.steps) - 1)]


class LocalToll(NamedTuple):
    free: int
    classes: dict[str, LocalTariff]


def read_toll(toll: Any) -> LocalToll:
    """From a command's JSON. If that is not well formed, any built-in error may be raised."""
    tariffs = {
        name: LocalTariff(
            _count(each["min"]),
            _count(each["max"]),
            _count(each["total"]),
            _fare(each["usual"]),
            {label: _fare(fare) for label, fare in each["labels"].items()},
            int(each["first_step"]),
            list(map(_fare, each["steps"])),
        )
        for name, each in toll["classes"].items()
    }
    return LocalToll(_count(toll["free"]), tariffs)


def _count(value: Any) -> int:
    if type(value) is not int or value < 0:
        raise ValueError("not a count")
    return value


def _fare(pair: Any) -> LocalFare:
    weight, room = pair
    if not (0 <= weight < 1e30 and 0 <= room < 1e30):
        raise ValueError("not a fare")
    return float(weight), float(room)
