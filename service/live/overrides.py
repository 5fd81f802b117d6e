"""What an operator has overridden for one queue, on top of its config."""

from typing import Self

from pydantic import BaseModel, ConfigDict, Field, StrictBool

from queuetune.adapters.client import limits
from queuetune.estimator import Settings
from queuetune.estimator.core.settings import Count


class Overrides(BaseModel):
    """None leaves it to the config. In a change, a pin of None lifts that pin."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    paused: StrictBool | None = None
    shadow: StrictBool | None = None
    admit_all: StrictBool | None = None  # Meanwhile the tuning goes on as in shadow mode.
    pin: dict[str, Count | None] = Field(default={}, max_length=limits.CLASSES)

    @property
    def pins(self) -> dict[str, int]:
        return {name: value for name, value in self.pin.items() if value is not None}

    def changed(self, change: "Overrides") -> Self:
        pins = {name: value for name, value in (self.pin | change.pin).items() if value is not None}
        return self.model_copy(update=change.model_dump(exclude_unset=True) | {"pin": pins})

    def in_words(self) -> str:
        """Describe a change of the controls."""
        names = {"paused": "pause", "shadow": "shadow mode", "admit_all": "admit all"}
        states = {True: "on", False: "off", None: "back to the default"}
        given = (key for key in names if key in self.model_fields_set)
        parts = [f"{names[key]} {states[getattr(self, key)]}" for key in given]
        for name, limit in self.pin.items():
            parts.append(f"{name} unpinned" if limit is None else f"{name} pinned at {limit}")
        return ", ".join(parts) or "no change"

    def applied(self, settings: Settings) -> Settings:
        """Raises ValueError if the pins cannot go with the settings."""
        switches = {"fixed": self.paused, "shadow": self.admit_all or self.shadow}
        changes = {key: value for key, value in switches.items() if value is not None}
        if not (changes or self.pin):
            return settings
        bounds = {"min": settings.min | self.pins, "max": settings.max | self.pins}
        return Settings.model_validate(settings.model_dump() | changes | bounds)
