"""Takes a queue's word for its content, where that is not what its events add up to."""

from collections.abc import Mapping

import numpy as np

from queuetune.estimator.core.events import CONTENT_CHANGE, Batch
from queuetune.estimator.core.settings import Settings
from queuetune.estimator.core.state import CONTENT_MISMATCH, State


def agree(state: State, theirs: list[float], settings: Settings) -> None:
    """`theirs` is each class's content, with the jobs that have leaked."""
    classes = state.classes
    ours = classes["content"].tolist()
    if classes["leaked_jobs"].any():
        kept = np.minimum(theirs, classes["leaked"])
        classes["leaked_jobs"] = np.ceil(
            classes["leaked_jobs"] * kept / classes["leaked"].clip(1e-300)
        )
        classes["leaked"], theirs = kept, (theirs - kept).tolist()
    if theirs == ours or np.allclose(theirs, ours, rtol=1e-9, atol=1e-6):
        return
    if not np.isnan(state.queue["clock"]):
        state.queue["faults"][CONTENT_MISMATCH] += 1
        state.queue["damaged"] = True
    if settings.unit == "jobs":
        state.refill(np.rint(theirs), 1.0)
        return
    seen = (classes["served"] + classes["content"]).sum() or max(theirs)
    jobs = (classes["served_jobs"] + classes["jobs"]).sum()
    state.refill(np.array(theirs, np.float64), seen / (jobs or 1))


def content_before(batch: Batch, after: Mapping[str, float]) -> dict[str, float]:
    changes = np.bincount(batch.class_index, CONTENT_CHANGE[batch.event], len(batch.classes))
    change = dict(zip(batch.classes, changes.tolist(), strict=True))
    return {name: jobs - int(change.get(name, 0)) for name, jobs in after.items()}
