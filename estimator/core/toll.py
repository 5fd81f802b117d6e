"""The toll as a queue is told it. docs/protocol.md has the same for those who apply it.

Each kind of job has a *fare* of two numbers, both in seconds of service. While it is inside, a job
adds its *weight* to the queue's work. It is admitted if the work that it finds is below its *room*.
"""

from typing import TypeAlias

from typing_extensions import TypedDict

from .hints import HintKey

Fare: TypeAlias = tuple[float, float]  # the weight and the room


class Tariff(TypedDict):
    """Of one class."""

    min: int  # While the class's content is below this, every job is admitted; from `max` on, none.
    max: int
    total: int  # for a queue that cannot weigh jobs: admit while all classes together hold fewer
    usual: Fare  # without a hint, or with one that is not listed
    labels: dict[str, Fare]
    first_step: int
    steps: list[Fare]  # from that one on; those at the ends hold for all beyond


class Toll(TypedDict):
    free: int  # While all classes together hold fewer jobs, a server is idle, and all are admitted.
    classes: dict[str, Tariff]  # A class that is not named goes by its threshold.


def fare_of(tariff: Tariff, hint: HintKey) -> Fare:
    if isinstance(hint, str):
        return tariff["labels"].get(hint, tariff["usual"])
    if hint is None or not (steps := tariff["steps"]):
        return tariff["usual"]
    return steps[min(max(hint - tariff["first_step"], 0), len(steps) - 1)]
