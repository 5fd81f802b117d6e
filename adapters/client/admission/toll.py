"""A toll as a queue applies it. docs/reference/protocol.md has the rule."""

from math import floor, log2
from typing import Any, NamedTuple

from .. import limits

Hint = str | float | None  # as a caller gives it
Key = str | int | None  # a label, the step of a number, or neither
LocalJobRule = tuple[float, float]  # the weight and the room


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


class LocalClassRules(NamedTuple):
    min: int
    max: int
    total: int
    usual: LocalJobRule
    labels: dict[str, LocalJobRule]
    first_step: int
    steps: list[LocalJobRule]

    def rule(self, key: Key) -> LocalJobRule:
        if isinstance(key, str):
            return self.labels.get(key, self.usual)
        if key is None or not self.steps:
            return self.usual
        return self.steps[min(max(key - self.first_step, 0), len(self.steps) - 1)]


class LocalToll(NamedTuple):
    free: int
    classes: dict[str, LocalClassRules]


def read_toll(toll: Any) -> LocalToll:
    """Read a command's toll. If that is not well formed, any built-in error may be raised."""
    by_class = {
        name: LocalClassRules(
            _count(each["min"]),
            _count(each["max"]),
            _count(each["total"]),
            _rule(each["usual"]),
            {label: _rule(rule) for label, rule in each["labels"].items()},
            int(each["first_step"]),
            list(map(_rule, each["steps"])),
        )
        for name, each in toll["classes"].items()
    }
    return LocalToll(_count(toll["free"]), by_class)


def _count(value: Any) -> int:
    if type(value) is not int or value < 0:
        raise ValueError("not a count")
    return value


def _rule(pair: Any) -> LocalJobRule:
    weight, room = pair
    if not (0 <= weight < 1e30 and 0 <= room < 1e30):
        raise ValueError("not a rule")
    return float(weight), float(room)
