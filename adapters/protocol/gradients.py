"""The message of the gradient topic, and shorter forms of it."""

from typing import Any

from pydantic_core import from_json

from queuetune.estimator import Report
from queuetune.estimator.control_loop import ControlLoop
from queuetune.estimator.core.events import Floats

from .messages import encode

_MATRICES = "workload", "loss"
_BY_CLASS = "gradient", "advice", "alarm", "rates"


def matrices_fit(classes: tuple[str, ...], largest: int) -> bool:
    """Whether they may. It would take long to write them only to find that they do not."""
    return len(_MATRICES) * len(classes) * sum(len(name) + 7 for name in classes) <= largest


def gradient_message(
    report: Report, controller: ControlLoop, matrices: bool = True
) -> dict[str, Any]:
    window, names = report.window, report.window.classes
    return {
        "time": window.end,
        "duration": window.duration,
        "offered": window.offered,
        "damaged": window.damaged,
        "shortened": not matrices,
        "cost": float(report.cost.sum()),
        "gradient": {
            "cost": by_class(names, report.gradient),
            "workload": by_class(names, window.workload_gradient) if matrices else None,
            "loss": by_class(names, window.loss_gradient) if matrices else None,
            "average": by_class(names, report.average_gradient),
            "standard_error": by_class(names, report.standard_error),
            **{key: by_class(names, each) for key, each in report.feedback_gradient.items()},
        },
        "advice": controller.thresholds,
        "saving": controller.saving,
        "alarm": controller.alarm,
        "doubts": controller.doubts,
        "servers": controller.findings.servers,
        "replicas": controller.replicas,
        "price_of_anarchy": controller.price_of_anarchy,
        "capacity_saving": report.capacity_saving,
        "rates": {"arrival": by_class(names, window.arrival_rate), "capacity": window.capacity},
    }


def by_class(names: tuple[str, ...], values: Floats | None) -> dict[str, Any]:
    """A vector or matrix as JSON objects. Unknown values are null."""
    if values is None:
        return dict.fromkeys(names)
    if values.ndim == 2:
        rows = zip(names, values.tolist(), strict=True)
        return {name: dict(zip(names, row, strict=True)) for name, row in rows}
    return dict(zip(names, values.tolist(), strict=True))


def shorten_gradient(payload: bytes, largest: int) -> list[bytes]:
    """Without the matrices, or else without all that is by class."""
    message = from_json(payload) | {"shortened": True}
    message["gradient"] = (message["gradient"] or {}) | dict.fromkeys(_MATRICES)
    if len(shorter := encode(message)) > largest:
        shorter = encode(message | dict.fromkeys(_BY_CLASS))
    return [shorter] if len(shorter) <= largest else []
