"""One window from those of a queue's replicas, which all close at the same moment.

The replicas share their thresholds, so the derivative of the whole cost is the sum of theirs. A
replica that has stalled or lost events adds its cost but not its derivatives, and the whole window
counts as stalled or damaged only if most replicas are. While some replicas go by the thresholds,
the derivatives of those that go by a toll are left out too.
"""

from collections.abc import Sequence
from dataclasses import replace
from statistics import median_high

import numpy as np

from ...core.events import Event
from ...core.kinds import KindTally
from ...core.window import Window

_HIGHEST = (
    "peak",
    "longest_drain",
)  # These take the highest and not the sum, since they are compared with one line's threshold.


def pooled(windows: Sequence[Window], duration: float) -> Window:
    active = [each for each in windows if each.tally["events"].any()] or list(windows)
    sound = [each for each in active if not (each.damaged or each.stalled)]
    troubled = 2 * len(sound) < len(active)
    sound = active if troubled else sound
    by_thresholds = [each for each in sound if each.offers and not each.tolled]
    tolled = any(each.tolled for each in active)
    sound = by_thresholds if tolled and by_thresholds else sound

    sums = np.sum([each.tally.view(np.float64) for each in windows], axis=0)
    tally = sums.view(windows[0].tally.dtype)
    for field in _HIGHEST:
        tally[field] = np.max([each.tally[field] for each in sound], axis=0)
    if windows[0].model.shared_by > 1:
        means = np.array([each.per_second(each.job_seconds).sum() for each in windows])
        tally["others_at_drops"] += (means.sum() - means) @ [w.count(Event.DROP) for w in windows]
    service_times = [each.service_time for each in sound if each.service_time]
    return replace(
        max(sound, key=lambda each: each.tally["events"].sum()),
        end=max(each.end for each in active),
        duration=duration,
        replicas=len(active),
        line_seconds=sum(each.duration for each in windows),
        damaged=troubled and any(each.damaged for each in active),
        stalled=troubled and any(each.stalled for each in active),
        servers=median_high(each.servers for each in active),
        # Where the replicas differ, these two err toward admitting more.
        peak=max(each.peak for each in sound),
        stuck=np.max([each.stuck for each in sound], axis=0),
        leaked=np.max([each.leaked for each in windows], axis=0),
        content=np.mean([each.content for each in sound], axis=0),
        backlog=float(np.mean([each.backlog for each in sound])),
        saturated_for=median_high(each.saturated_for for each in sound),
        in_force=np.ceil(np.median([each.in_force for each in active], axis=0)),
        known=np.any([each.known for each in windows], axis=0),
        arrival_rate=np.sum([each.arrival_rate for each in windows], axis=0),
        capacity=sum(each.capacity for each in windows),
        service_time=float(np.mean(service_times or [0.0])),
        tally=tally,
        columns=np.sum([each.columns for each in sound], axis=0),
        extra=np.sum([each.extra for each in sound], axis=0),
        tolled=tolled and not by_thresholds,
        kinds=KindTally(
            [kind for each in windows for kind in each.kinds.kinds],
            np.concatenate([each.kinds.rows for each in windows]),
        ),
    )
