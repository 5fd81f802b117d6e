"""What an operator can say about one queue. Flags, config keys and library calls all end here."""

import re
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, Self, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from .events import Floats

ANY_CLASS = "*"
HIGHEST_THRESHOLD = 10**12
START_THRESHOLD = 100

_SECONDS = {"us": 1e-6, "ms": 1e-3, "s": 1.0, "m": 60.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_DURATION = re.compile(rf"\s*([0-9.]+(?:e-?[0-9]+)?)\s*({'|'.join(_SECONDS)})\s*", re.IGNORECASE)

Number = TypeVar("Number", int, float)


def seconds(value: Any) -> Any:
    """Read `250ms`, `5s`, `2m` or `1h`. Anything else is left for the number check."""
    match = _DURATION.fullmatch(value) if isinstance(value, str) else None
    return float(match[1]) * _SECONDS[match[2].lower()] if match else _no_boolean(value)


def _no_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("give a number, not true or false")
    return value


def _by_class(value: Any) -> Any:
    """Read `5`, `a=5,b=7` or `a=5,*=7` as a table."""
    if isinstance(value, Mapping):
        return value
    if not isinstance(value, str) or "=" not in value:
        return {ANY_CLASS: value}
    table = {}
    for part in value.split(","):
        name, _, number = (text.strip() for text in part.rpartition("="))
        if not name:
            raise ValueError(f"{part!r} names no class: write N or a=N,b=M")
        if name in table:
            raise ValueError(f"class {name!r} is named twice")
        table[name] = number
    return table


def _window(value: Any) -> Any:
    text = str(value).strip().lower()
    if text == "auto":
        return text
    if text.isascii() and text.isdigit() and 0 < int(text) <= HIGHEST_THRESHOLD:
        return int(text)
    if _DURATION.fullmatch(text) and 0 < seconds(text) < np.inf:
        return text
    raise ValueError("give a number of arrivals (200), a time with its unit (5s), or auto")


Count = Annotated[int, BeforeValidator(_no_boolean), Field(ge=0, le=HIGHEST_THRESHOLD)]
Price = Annotated[float, BeforeValidator(seconds), Field(ge=0, le=1e18)]
Positive = Annotated[float, BeforeValidator(_no_boolean), Field(gt=0, le=1e18)]
Duration = Annotated[float, BeforeValidator(seconds), Field(ge=0)]
Counts = Annotated[dict[str, Count], BeforeValidator(_by_class)]
Prices = Annotated[dict[str, Price], BeforeValidator(_by_class)]


class Settings(BaseModel):
    """One queue's settings. A table by class may hold `*`, for every class that it leaves out."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    threshold: Counts = {}
    min: Counts = {}
    max: Counts = {}
    hold_cost: Prices = {}
    drop_cost: Prices = {}
    abandon_cost: Prices = {}
    servers: Annotated[Count, Field(ge=1, le=10**6)] = 1
    window: Annotated[int | str, BeforeValidator(_window)] = "auto"
    step: Literal["auto", "constant", "decreasing"] = "auto"
    step_size: Positive | None = None
    command_interval: Duration = 0.25
    infer_drops: bool = False
    fixed: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in (*self.min, *self.max):
            low, high = self.bounds(name)
            if low > high:
                which = "" if name == ANY_CLASS else f" for class {name!r}"
                raise ValueError(f"min ({low}) is above max ({high}){which}")
        if self.step == "auto" and self.step_size is not None:
            raise ValueError("step_size needs step constant or decreasing")
        if self.step != "auto" and self.step_size is None:
            raise ValueError(f"step {self.step} needs a step_size")
        return self

    def named_classes(self) -> list[tuple[str, str]]:
        """Each key whose table names a class, with that class."""
        tables = ((key, value) for key, value in self if isinstance(value, dict))
        return [(key, name) for key, table in tables for name in table if name != ANY_CLASS]

    def bounds(self, name: str) -> tuple[int, int]:
        """The lowest and highest threshold that the class may be given."""
        return of_class(self.min, name, 1), of_class(self.max, name, HIGHEST_THRESHOLD)

    def start(self, name: str) -> int:
        """The threshold that the class starts with, unless the queue reports another."""
        low, high = self.bounds(name)
        return of_class(self.threshold, name, max(low, min(START_THRESHOLD, high)))


def of_class(table: Mapping[str, Number], name: str, default: Number) -> Number:
    return table.get(name, table.get(ANY_CLASS, default))


def of_classes(table: Mapping[str, Number], names: Sequence[str], default: Number) -> Floats:
    return np.array([of_class(table, name, default) for name in names], np.float64)
