"""The safeguards on a class's limit, and the resolver that orders them.

Each safeguard is a pure function of the situation. It returns a low, a high and a reason, or None
if it has nothing to say. The floors come first: they keep servers busy and jobs moving, and no
ceiling may undo that. Only the floors for hidden servers and for a burst yield to ceilings. The
step moves the limit freely within what is left.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

from .situation import MIN_OVERLOAD, Situation

# A guess of the servers is followed up to this many times the need, so a wrong one shows soon.
MAX_GROWTH = 1.5
# Spare places beyond the servers show whether throughput still rises. They may cost this share of
# the rejections, and add a wait of this share of the price, or else double the servers.
MAX_SPARE_COST_SHARE, MAX_SPARE_WAIT_SHARE = 0.08, 0.15
WANDER_WAIT_SHARE = 0.15  # of the price: the wait that a rough number gets for each unit of wander
# A job's wait delays those behind it about as much again, so half the price is the most worth it.
# A wait that is worked out from the throughput gets less, since the model's errs high.
MAX_WAIT_SHARE, MAX_MODELLED_WAIT_SHARE = 0.5, 0.4
MAX_DEADLINE_SHARE = 0.85  # of the deadline for the mean latency; the rest is for its spread
# A ceiling only stops a rise until the jobs in flight reach this share of it. So it is in force
# before it is needed, and yet a quiet queue keeps the limit that it has.
MIN_PEAK_SHARE = 0.7
MIN_OVERLOAD_SHARE = 0.2  # of the price, that an overload must have lasted; less is a burst
OVERLOAD_LINE_FACTOR = 1.25  # on the best line for Poisson arrivals, since real ones come in bursts
STANDING_SHARE = 0.9  # of the peak; waiting users stay about there, and never pass it


class Bound(NamedTuple):
    reason: str
    low: float = 0.0
    high: float = math.inf
    lasts: bool = False  # whether the step goes on from `high`, or returns when the bound lifts


class Range(NamedTuple):
    low: float
    high: float
    low_reason: str = ""  # empty where the first range still holds
    high_reason: str = ""
    lasting_high: float = math.inf


def resolve(first: Range, bounds: Iterable[Bound | None]) -> Range:
    """Each bound narrows what the earlier ones have left, and yields where it contradicts them."""
    low, high, low_reason, high_reason, lasting_high = first
    for reason, its_low, its_high, lasts in filter(None, bounds):
        if low < high and its_low > low:
            low, low_reason = min(its_low, high), reason
        if low < high and its_high < high:
            high, high_reason = max(its_high, low), reason
        if lasts:
            lasting_high = min(lasting_high, max(its_high, low))
    return Range(low, high, low_reason, high_reason, lasting_high)


# Floors


def stuck_jobs(now: Situation) -> Bound | None:
    """Jobs that never leave must not shut the queue, so there is room for one beside them."""
    reason = "no job leaves, so one more may show whether the queue is stuck"
    return Bound(reason, low=math.floor(now.stuck) + 1) if now.stuck else None


def idle_servers(now: Situation) -> Bound | None:
    """Nothing is rejected while a server is probably idle, whatever a job's service costs."""
    return _busy_servers(now, _spare_places(now), "fewer would leave servers idle")


def hidden_servers(now: Situation) -> Bound | None:
    """A limit near a rough number of servers hides whether there are more, so it gets more places.

    The more the rejections cost, the more it gets. So a wrong guess that is costly shows soon.
    """
    model = now.model
    if model.is_sure or not (model.has_knee and model.service_time):
        return None
    most = max(model.median_servers, model.line_for(MAX_SPARE_WAIT_SHARE * now.price))
    spare = min(_cheap_places(now), most)
    return _busy_servers(now, spare, "there may be more servers than we have seen")


def _busy_servers(now: Situation, spare: float, reason: str) -> Bound | None:
    model, most = now.model, _most_to_try(now)
    if model.has_knee:
        servers = max(min(model.median_servers + spare, most), model.median_servers)
        low = servers * (now.in_flight / (now.total_in_flight or 1) if now.classes > 1 else 1)
    elif model.service_time:
        # No job is known to wait, so nothing speaks for a cut, and only a higher limit shows more.
        servers, low = min(model.servers, most), now.limit
    else:
        return None
    enough = min(now.limit, servers)
    if now.others is not None:  # All that reject raise their limits at once.
        idle = servers * model.shared_by - now.others - now.limit
        enough = now.limit + idle / (model.shared_by * now.rejecting_classes)
    return Bound(reason, low=max(low, enough))


def _most_to_try(now: Situation) -> float:
    return MAX_GROWTH * max(now.total_peak, now.demand * now.is_rejecting) + 1


def _spare_places(now: Situation) -> float:
    model = now.model
    if not model.service_time or model.origin == "stated":
        return 0.0
    if model.is_sure:
        return 1 / model.replicas if _cheap_places(now) > 1 else 0.0
    slower = model._replace(service_time=max(model.service_time, model.usual_service_time))
    wait = WANDER_WAIT_SHARE * model.wander * now.price if now.price < math.inf else 0.0
    return max(1 / model.replicas, slower.line_for(wait))


def _cheap_places(now: Situation) -> float:
    """A place costs a second of latency each second, and under contention some throughput too."""
    model = now.model
    if now.price == math.inf:
        return 0.0
    rejections = (now.load - 1) * model.throughput * now.price
    place = 1 + model.contention * now.price / model.service_time
    return MAX_SPARE_COST_SHARE * rejections / place


def cheap_burst(now: Situation) -> Bound | None:
    """The servers could have cleared a burst for less than its rejections cost, so admit the next.

    The step sees only that one more place was worth it, and would take many bursts to get there.
    """
    has_room = now.model.has_knee and now.model.service_time and now.load < 1
    if not (now.burst and has_room) or now.step_has_learnt:
        return None
    seconds = MAX_WAIT_SHARE * now.price - now.burst_seconds
    more = min(now.burst, seconds * now.model.throughput * (1 - now.load))
    return Bound("admitting the last burst would have cost less", low=now.limit + more)


# Ceilings. They need a knee: without one, no job is known to wait.


def missed_deadline(now: Situation, deadline: float) -> Bound | None:
    """Keep the line within the deadline.

    Where every job is late one more harms no other, so the gradient could not lead back.
    """
    wait = MAX_DEADLINE_SHARE * deadline - now.model.service_time
    return _longest_wait(now, wait, "a longer line would miss the deadline")


def costly_wait(now: Situation) -> Bound | None:
    """This needs no rejection to learn from, so it is what stops a first spike."""
    reason = "a longer line would cost more than rejecting"
    bound = _longest_wait(now, MAX_MODELLED_WAIT_SHARE * now.price, reason)
    return bound and bound._replace(lasts=_teaches_the_step(now))


def _teaches_the_step(now: Situation) -> bool:
    """A ceiling that rejects is no passing guess, and a better start than none."""
    return now.is_rejecting and not now.step_has_learnt


def _longest_wait(now: Situation, wait: float, reason: str) -> Bound | None:
    if not (now.model.has_knee and now.model.service_time):
        return None
    jobs = now.model.servers + now.model.line_for(wait)
    is_near = now.total_peak > MIN_PEAK_SHARE * jobs
    return Bound(reason, high=_part_of(now, jobs) if is_near else max(jobs, now.limit))


def overload(now: Situation, was_overloaded: bool = False) -> Bound | None:
    """In a lasting overload, a line need only keep the servers from running dry by chance.

    The step would find that too, but it takes several times the price to get there. The length is
    where the gradient of an M/M/1/K queue with this load and throughput is about zero. A dearer
    class is left to the step, since the cheaper ones may be what has kept the servers busy.

    A step that has learnt knows how soon this queue's overloads end. It is overruled only by one
    that has lasted for the whole price, and only until a server is free.
    """
    proof = now.price * (1.0 if now.step_has_learnt else MIN_OVERLOAD_SHARE)
    begins = now.is_growing and now.saturated_for > proof
    goes_on = was_overloaded and not now.step_has_learnt
    if not ((begins or goes_on) and now.is_cheapest and now.load >= MIN_OVERLOAD):
        return None
    if now.price == math.inf:
        return None
    model, excess = now.model, now.load - 1
    jobs = now.price * model.throughput
    line = math.log(now.load + jobs * excess**2 + math.sqrt(2 * jobs) * excess) / math.log(now.load)
    high = _part_of(now, model.median_servers + OVERLOAD_LINE_FACTOR * max(line - 2, 0))
    reason = "more jobs come than the servers can take, so a long line only adds latency"
    return Bound(reason, high=high, lasts=_teaches_the_step(now))


def _part_of(now: Situation, jobs: float) -> float:
    """The class's limit, if all together may have so many. No class gets under an equal part."""
    if now.total_in_flight <= jobs:
        return jobs
    return jobs * max(now.in_flight / now.total_in_flight, 1 / now.classes)


def unreached_limit(now: Situation) -> Bound | None:
    """Without rejections the gradient is zero. At the recent peak, they and it begin again.

    This is for a class that has had none for long, though its waits were too long. The cut
    lasts, so it needs a sure number of servers: a slow job alone looks like a long wait.
    """
    if not now.model.is_sure:
        return None
    is_standing = now.in_flight >= STANDING_SHARE * now.peak
    reason = "nothing is rejected, yet the longest waits are too long"
    return Bound(reason, high=now.peak * (STANDING_SHARE if is_standing else 1.0), lasts=True)
