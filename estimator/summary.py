"""The part of a control loop that outlives an upgrade: its limits and its totals."""

from pydantic import BaseModel

from .core.settings import Feedback, Settings


class Summary(BaseModel):
    """Checkpoints store these names. A new one needs a default, so that older ones still open."""

    settings: Settings
    in_force: dict[str, int] = {}  # of every class, in the order in which they came
    feedback: Feedback = {}
    advice: dict[str, int] = {}
    before_probe: dict[str, int] = {}  # the limits that a probe under way has replaced
    in_flight: dict[str, float] = {}  # empty for replicas, since a sum says nothing of each line
    usual_service_time: float = 0.0  # seconds; zero while unknown

    events: dict[str, dict[str, int]] = {}  # by class and kind
    flow_events: dict[str, int] = {}
    faults: dict[str, int] = {}
    retries: int = 0
    routes: dict[str, tuple[int, int, int]] = {}  # each one's offered, rejected and failed jobs
    verdict: dict[str, float] = {}  # the costs of what_if/verdict.py
