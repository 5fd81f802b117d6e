"""What an operator can say about one queue. Flags, config keys and library calls all end here."""

import re
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, Self, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from .events import MAX_SERVERS, Floats

ANY_CLASS = "*"
HIGHEST_THRESHOLD = 10**12
START_THRESHOLD = 100
START_GAIN = 0.5
LATENESS = 2.0  # seconds, unless stated

_SECONDS = {"us": 1e-6, "ms": 1e-3, "s": 1.0, "m": 60.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_UNITS = f"the units of time are {', '.join(_SECONDS)}"
_DURATION = re.compile(rf"\s*([0-9.]+(?:e-?[0-9]+)?)\s*({'|'.join(_SECONDS)})\s*", re.IGNORECASE)

Number = TypeVar("Number", int, float)


def seconds(value: Any) -> Any:
    """Read `250ms`, `5s`, `2m` or `1h`. Anything else is left for the number check."""
    match = _DURATION.fullmatch(value) if isinstance(value, str) else None
    if not match and isinstance(value, str) and re.fullmatch(r"\s*[0-9.]+\s*[^\W\d]+\.?\s*", value):
        raise ValueError(_UNITS)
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


def _part(value: Any) -> Any:
    """Read `1%` as 0.01."""
    if isinstance(value, str) and re.fullmatch(r"\s*([0-9]+\.?[0-9]*|\.[0-9]+)\s*%\s*", value):
        return float(value.strip()[:-1]) / 100
    return value


def _listed(value: Any) -> Any:
    return [part.strip() for part in value.split(",")] if isinstance(value, str) else value


def _window(value: Any) -> Any:
    text = str(value).strip().lower().removesuffix(".0")  # as Helm writes a whole number
    if text == "auto":
        return text
    if text.isascii() and text.isdigit() and 0 < int(text) <= HIGHEST_THRESHOLD:
        return int(text)
    if _DURATION.fullmatch(text) and 0 < seconds(text) < np.inf:
        return text
    raise ValueError(f"give a number of arrivals (200), a time, or auto; {_UNITS}")


Count = Annotated[int, BeforeValidator(_no_boolean), Field(ge=0, le=HIGHEST_THRESHOLD)]
Price = Annotated[float, BeforeValidator(seconds), Field(ge=0, le=1e18)]
Positive = Annotated[float, BeforeValidator(_no_boolean), Field(gt=0, le=1e18)]
Duration = Annotated[float, BeforeValidator(seconds), Field(ge=0)]
CountByClass = Annotated[dict[str, Count], BeforeValidator(_by_class)]
PriceByClass = Annotated[dict[str, Price], BeforeValidator(_by_class)]
WeightByClass = Annotated[dict[str, Positive], BeforeValidator(_by_class)]
ShareByClass = Annotated[
    dict[str, Annotated[float, Field(ge=0, le=1e9)]], BeforeValidator(_by_class)
]
GainByClass = Annotated[dict[str, Annotated[float, Field(gt=0, lt=1)]], BeforeValidator(_by_class)]
SlopeByClass = Annotated[dict[str, Annotated[float, Field(ge=0, le=1)]], BeforeValidator(_by_class)]

Loss = Annotated[float, BeforeValidator(_part), Field(gt=0, lt=1)]
LossByClass = Annotated[dict[str, Loss], BeforeValidator(_by_class)]

Parameter = Literal["threshold", "gain", "level"]
PARAMETERS: tuple[Parameter, ...] = ("threshold", "gain", "level")
# For each of gain, level and slope that the rule has: its value for each class.
Feedback = dict[str, dict[str, float]]

_GOALS = "max_loss", "max_wait", "max_p99"
_IN_COMMANDS = "weight", "negotiation_weight", "total", "deadline", "work_cost", *_GOALS

# Keys that mean something in one mode only. Elsewhere they would be ignored in silence.
_NEEDS = {
    "negotiation_weight": ("optimiser", "negotiation"),
    "gain": ("feedback", "multiplicative"),
    "level": ("feedback", "multiplicative"),
    "slope": ("feedback", "linear"),
    "work_cost": ("admission", "toll"),
}
# Keys that must keep their defaults under the toll.
_NOT_WITH_TOLL = {
    "unit": "the toll weighs jobs by their time. Send the size as the hint",
    "infer_drops": "only the queue knows which jobs the toll rejected",
    "feedback": "each is a rule for rejecting jobs",
    "total": "the toll gives no class places of its own",
    "optimiser": "the toll is what a job costs all classes",
    "objective": "the toll has no limit to weigh a job-second by",
    "step": "the toll takes no steps",
    "model": "jobs have no size in the fluid model",
    "tune": "the toll has only limits to tune",
}


class Settings(BaseModel):
    """One queue's settings. A table by class may hold `*`, for every class that it leaves out."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    threshold: CountByClass = {}
    min: CountByClass = {}
    max: CountByClass = {}
    hold_cost: PriceByClass = {}
    drop_cost: PriceByClass = {}
    abandon_cost: PriceByClass = {}
    admission: Literal["threshold", "toll"] = "threshold"
    work_cost: ShareByClass = {}
    deadline: Annotated[Duration, Field(gt=0)] | None = None
    servers: Annotated[Count, Field(ge=1, le=MAX_SERVERS)] | None = None
    window: Annotated[int | str, BeforeValidator(_window)] = "auto"
    step: Literal["auto", "constant", "decreasing"] = "auto"
    step_size: Positive | None = None
    command_interval: Duration = 0.25
    lateness: Duration | None = None
    infer_drops: bool = False
    fixed: bool = False
    shadow: bool = False
    no_probes: bool = False
    unit: Literal["jobs", "size"] = "jobs"
    max_loss: LossByClass = {}
    max_wait: Annotated[Duration, Field(gt=0)] | None = None
    max_p99: Annotated[Duration, Field(gt=0)] | None = None

    model: Literal["discrete", "fluid"] = "discrete"
    objective: Literal["linear", "threshold_weighted"] = "linear"
    weight: WeightByClass = {}
    optimiser: Literal["system", "users", "negotiation"] = "system"
    negotiation_weight: ShareByClass = {}
    total: Annotated[Count, Field(ge=1)] | None = None

    feedback: Literal["none", "multiplicative", "linear"] = "none"
    gain: GainByClass = {}
    level: CountByClass = {}
    slope: SlopeByClass = {}
    throttle_cost: PriceByClass = {}
    tune: Annotated[tuple[Parameter, ...], BeforeValidator(_listed)] = PARAMETERS

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in (*self.min, *self.max):
            low, high = self.bounds(name)
            if low > high:
                which = "" if name == ANY_CLASS else f" for class {name!r}"
                raise ValueError(f"min ({low}) is above max ({high}){which}")
        for key, why in _NOT_WITH_TOLL.items() if self.admission == "toll" else ():
            if getattr(self, key) != Settings.model_fields[key].default:
                raise ValueError(f"admission toll cannot go with this {key}: {why}")
        if self.step == "auto" and self.step_size is not None:
            raise ValueError("step_size needs step constant or decreasing")
        if self.step != "auto" and self.step_size is None:
            raise ValueError(f"step {self.step} needs a step_size")
        for key, (mode, value) in _NEEDS.items():
            if getattr(self, key) and getattr(self, mode) != value:
                raise ValueError(f"{key} needs {mode} {value}")
        if self.feedback == "linear" and not self.slope:
            raise ValueError("feedback linear needs a slope")
        if self.feedback != "none" and self.infer_drops:
            raise ValueError("infer_drops cannot tell which jobs the feedback rejected")
        if self.feedback != "none" and self.unit == "size":
            raise ValueError("feedback counts jobs, so it cannot go with unit size")
        goals = [key for key in (*_GOALS, "total") if getattr(self, key)]
        if len(goals) > 1:
            raise ValueError(f"{' and '.join(goals)} each decide the limits: give one")
        if self.has_goal and not self.plain:
            raise ValueError(f"{goals[0]} needs step auto, optimiser system and feedback none")
        if self.has_goal and self.work_cost:
            raise ValueError(f"{goals[0]} replaces the price of a rejection, and so work_cost too")
        if self.deadline and self.max_p99:
            raise ValueError("deadline prices slow jobs and max_p99 limits them: give one")
        if self.total is not None:
            least = sum(self.bounds(name)[0] for name in self.sharing_classes or [ANY_CLASS])
            if least > self.total:
                raise ValueError(f"total ({self.total}) is below the sum of min ({least})")
        return self

    @property
    def has_goal(self) -> bool:
        return any(getattr(self, key) for key in _GOALS)

    @property
    def plain(self) -> bool:
        """Whether the thresholds are tuned in the usual way, and not in one of the papers'."""
        return self.step == "auto" and self.optimiser == "system" and self.feedback == "none"

    @property
    def limits_routes(self) -> bool:
        """Whether routes may get limits. The other modes each have a rule for the whole queue."""
        has_own_rule = self.has_goal or self.total or self.admission == "toll" or self.infer_drops
        is_usual = (self.unit, self.objective, self.model) == ("jobs", "linear", "discrete")
        return self.plain and is_usual and "threshold" in self.tune and not has_own_rule

    def has_price(self, name: str) -> bool:
        """Whether the class's price of a rejection is stated, or follows from a deadline."""
        return bool(self.deadline) or not {name, ANY_CLASS}.isdisjoint(self.drop_cost)

    @property
    def overdue_after(self) -> float:
        """The latency beyond which a job is counted as overdue."""
        return self.deadline or self.max_p99 or np.inf

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """What gradients are taken by, for each class."""
        return PARAMETERS if self.feedback == "multiplicative" else ("threshold",)

    @property
    def mode(self) -> dict[str, Any]:
        """What is being optimised, and how: the part of the settings that commands repeat."""
        always = {"model", "objective", "optimiser", "feedback", "unit"}
        stated = {key for key in _IN_COMMANDS if getattr(self, key)}
        stated |= {"admission"} if self.admission == "toll" else set()
        return self.model_dump(include=always | stated)

    @property
    def sharing_classes(self) -> list[str]:
        """The classes that have a part of the total even before they send a job."""
        names = {**self.threshold, **self.min, **self.max} if self.total is not None else {}
        return [name for name in names if name != ANY_CLASS]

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

    def resumed(self, thresholds: Mapping[str, int], feedback: Feedback) -> Self:
        """These settings, but starting from a command. What does not fit the mode is left out."""
        update: dict[str, Any] = {"threshold": {**self.threshold, **thresholds}}
        if self.feedback == "multiplicative":
            gains = {name: gain for name, gain in feedback.get("gain", {}).items() if 0 < gain < 1}
            update |= {"gain": self.gain | gains, "level": self.level | feedback.get("level", {})}
        return self.model_copy(update=update)

    def start_feedback(self, name: str) -> dict[str, float]:
        """The parameters of the class's feedback rule at the start."""
        if self.feedback == "multiplicative":
            level = of_class(self.level, name, max(self.start(name) // 2, 1))
            return {"gain": of_class(self.gain, name, START_GAIN), "level": level}
        return {"slope": of_class(self.slope, name, 0.0)} if self.feedback == "linear" else {}


def of_class(table: Mapping[str, Number], name: str, default: Number) -> Number:
    return table.get(name, table.get(ANY_CLASS, default))


def of_classes(table: Mapping[str, Number], names: Sequence[str], default: Number) -> Floats:
    return np.array([of_class(table, name, default) for name in names], np.float64)
