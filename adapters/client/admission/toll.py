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
    """Read the toll of a command that has been checked."""
    by_class = {name: LocalClassRules(**each) for name, each in toll["classes"].items()}
    return LocalToll(toll["free"], by_class)
