"""Takes a queue's word for its content, where that is not what its events add up to.

Each job in flight needs a record in memory, and one short message could claim millions. So beyond
MAX_UNEARNED_JOBS, records must be *earned*: each event that we receive allows one more. Until there
are enough, only a part of the line is modelled, and every window counts as damaged.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from ..core.events import CONTENT_CHANGE, Batch, Floats, Indices
from ..core.jit import kernel
from ..core.settings import Settings
from ..core.state import CONTENT_MISMATCH, MAX_JOBS, State, grown

# This many jobs in flight are modelled on the queue's word alone.
MAX_UNEARNED_JOBS = 4096


class StatedContent:
    def __init__(self) -> None:
        self.unseen = np.zeros(0)  # by class: what is stated and not modelled. Usually empty
        self._earned = 0  # records

    def add_events(self, count: int) -> None:
        self._earned = min(self._earned + count, MAX_JOBS)

    def agree(self, state: State, theirs: list[float], settings: Settings, events: int) -> None:
        """`theirs` is each class's content with its leaked jobs, in a batch of so many events."""
        classes = state.classes
        ours = classes["content"].tolist()
        if classes["leaked_jobs"].any():
            kept = np.minimum(theirs, classes["leaked"])
            classes["leaked_jobs"] = np.ceil(
                classes["leaked_jobs"] * kept / classes["leaked"].clip(1e-300)
            )
            classes["leaked"], theirs = kept, (theirs - kept).tolist()
        if len(self.unseen):
            ours = (ours + grown(self.unseen, len(ours) - len(self.unseen))).tolist()
        is_same = theirs == ours or np.allclose(theirs, ours, rtol=1e-9, atol=1e-6)
        if is_same and not len(self.unseen):
            return
        if not (is_same or np.isnan(state.queue["clock"])):
            state.queue["faults"][CONTENT_MISMATCH] += 1
            state.queue["damaged"] = True
        content, size = np.rint(theirs), 1.0
        if settings.unit == "size":
            seen = (classes["served"] + classes["content"]).sum() or max(theirs)
            size = seen / ((classes["served_jobs"] + classes["jobs"]).sum() or 1)
            content = np.array(theirs, np.float64)
        jobs = min(float(content.sum()) / size, MAX_JOBS) if content.any() else 0.0
        if jobs <= MAX_UNEARNED_JOBS + self._earned or state.queue["trusted"]:
            self._earned -= max(int(jobs) - MAX_UNEARNED_JOBS, 0)
            self.unseen = np.zeros(0)
        else:
            share = min((MAX_UNEARNED_JOBS + events) * size / content.sum(), 1.0)
            modelled = np.ceil(content * share / size) * size
            self.unseen, content = np.maximum(content - modelled, 0), np.minimum(modelled, content)
        state.refill(content, size)


def content_before(batch: Batch, after: Mapping[str, float]) -> dict[str, float]:
    changes = np.zeros(len(batch.classes))
    _add_changes(changes, batch.event, batch.class_index)
    before = dict(after)
    for name, change in zip(batch.classes, changes.tolist(), strict=True):
        if name in before:
            before[name] -= change
    return before


@kernel
def _add_changes(changes: Floats, events: NDArray[np.uint8], class_index: Indices) -> None:
    for n in range(len(events)):
        changes[class_index[n]] += CONTENT_CHANGE[events[n]]
