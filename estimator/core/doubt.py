"""A reason not to trust the model, in an operator's words."""

from dataclasses import dataclass

# With these causes, reality contradicts the model or the config, and the alarm sounds. With
# "servers" and "reacting", the saving so far was wrong as well.
ALARMS = "servers", "reacting", "order", "leak", "stall", "miscount"
# With these there is no alarm, but no saving is claimed either.
CAVEATS = (
    "sharing",
    "waiting_users",
    "retries",
    "unchecked",
    "unsure",
    "long_jobs",
    "reused_ids",
    "routes",
)
# This one says nothing against the model.
GOAL = "goal"


@dataclass(frozen=True, slots=True)
class Doubt:
    cause: str  # one of the words above
    text: str
