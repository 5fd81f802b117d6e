"""The toll as a queue is told it. docs/reference/protocol.md has the same for those who apply it.

Each kind of job has a *rule* of two numbers, both in seconds of service. While it is inside, a job
adds its *weight* to the queue's work. It is admitted if the work that it finds is below its *room*.
"""

from typing import TypeAlias

from typing_extensions import TypedDict

from .hints import HintKey

JobRule: TypeAlias = tuple[float, float]  # the weight and the room


class ClassRules(TypedDict):
    """One class's part of a toll."""

    min: int  # While the class's content is below this, every job is admitted; from `max` on, none.
    max: int
    total: int  # for a queue that cannot weigh jobs: admit while all classes together hold fewer
    usual: JobRule  # without a hint, or with one that is not listed
    labels: dict[str, JobRule]
    first_step: int
    steps: list[JobRule]  # from that one on; those at the ends hold for all beyond


class Toll(TypedDict):
    free: int  # While all classes together hold fewer jobs, a server is idle, and all are admitted.
    classes: dict[str, ClassRules]  # A class that is not named goes by its threshold.


def rule_of(class_rules: ClassRules, hint: HintKey) -> JobRule:
    if isinstance(hint, str):
        return class_rules["labels"].get(hint, class_rules["usual"])
    if hint is None or not (steps := class_rules["steps"]):
        return class_rules["usual"]
    return steps[min(max(hint - class_rules["first_step"], 0), len(steps) - 1)]
