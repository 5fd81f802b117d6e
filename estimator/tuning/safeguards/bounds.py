"""The safeguards on a class's limit, and the resolver that orders them.

Each safeguard is a pure function of the situation. It returns a low, a high and a reason, or None
if it has nothing to say. The floors come first: they keep servers busy and jobs moving, and no
ceiling may undo that. The step moves the limit freely within what is left.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

from ...core.state import MAX_JOBS
from ...core.window import MAX_STRETCH
from .situation import MIN_OVERLOAD, Situation

# While no job waits, a limit has spare places beyond the mean number of jobs in flight. They are
# SPARE_SHARE of that number, plus SPARE_DEVIATIONS standard deviations for its random swings.
SPARE_SHARE, SPARE_DEVIATIONS = 0.2, 4.0
MAX_GROWTH = 1.5  # A floor raises a limit at once to this many times the places needed.
# Once the jobs in flight reach NEAR_SHARE of a limit, it leaps ahead of the load, but to at most
# MAX_LEAP times their number. It must have room for the jobs of the next LOOK_AHEAD seconds, since
# the next command is not in force sooner.
NEAR_SHARE, MAX_LEAP, LOOK_AHEAD = 1 / 3, 20.0, 0.5
# Where the servers are known, a spare place is kept only if it costs under this share of what the
# rejections cost.
MAX_SPARE_COST_SHARE = 0.08
# A job that waits also delays the jobs behind it, by about as much again. So a wait of over half
# the price (MAX_WAIT_SHARE) costs more than a rejection. A wait that is worked out from the model
# gets only MAX_MODELLED_WAIT_SHARE, since the model's throughput errs high, and so its waits err
# low.
MAX_WAIT_SHARE, MAX_MODELLED_WAIT_SHARE = 0.5, 0.4
MAX_DEADLINE_SHARE = 0.85  # of the deadline for the mean latency; the rest is for its spread
# A ceiling cuts a limit only once the recent peak of jobs in flight reaches this share of it. Until
# then it only stops the limit from rising. So it is in force before it is needed, and yet a quiet
# queue keeps the limit that it has.
MIN_PEAK_SHARE = 0.7
# An overload counts once the servers have been full for this share of the price. Less is a burst.
MIN_OVERLOAD_SHARE = 0.2
# In an overload we allow this many times the line that is best for Poisson arrivals, since real
# arrivals come in bursts.
OVERLOAD_LINE_FACTOR = 1.25
# A line at over this share of its peak is taken to stand still, as with users who wait for their
# answers. It would never pass a limit at the peak, so the limit is cut to this share of the peak.
STANDING_SHARE = 0.9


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


def no_servers(now: Situation) -> Bound | None:
    """A job queue is there to keep its tasks until a worker comes."""
    reason = "no worker runs, so the queue keeps its tasks"
    return Bound(reason, low=MAX_JOBS) if now.awaits_workers else None


def usual_latency(now: Situation) -> Bound | None:
    """Jobs that take their usual time get all the places that they need, whatever the model says.

    The spare places shrink as latency rises, so that the limit comes to rest where a wait begins.
    """
    demand, stretch = min(now.present.demand, now.total_peak), now.present.stretch
    if not demand or stretch >= MAX_STRETCH or now.model.origin in ("stated", "configured"):
        return None
    by_chance = SPARE_DEVIATIONS * math.sqrt(demand / now.model.replicas)
    spare = (SPARE_SHARE * demand + by_chance) * min((MAX_STRETCH - stretch) / (MAX_STRETCH - 1), 1)
    reason = "jobs take their usual time"
    if not now.is_rejecting:
        return Bound(reason, low=min(demand + spare, now.limit) / now.classes)
    return Bound(reason, low=(demand + spare) * now.share)


def ahead_of_load(now: Situation) -> Bound:
    """Where no job is known to wait, nothing speaks for a cut, and the limit keeps ahead of need.

    Before any job has left, we know only how many more will have come by the next command.
    """
    seconds = now.model.quickest_service_time
    need = now.rate * seconds if seconds else now.total_in_flight + now.rate * LOOK_AHEAD
    is_near = now.total_in_flight > NEAR_SHARE * now.limit
    low = min(MAX_GROWTH * need, MAX_LEAP * now.total_in_flight) * is_near
    low = max(low, MAX_GROWTH * (now.limit if now.is_rejecting else now.in_flight))
    # If the limit rises at all, it rises by MAX_GROWTH. The next command cannot follow at once, and
    # the load would outgrow a small rise before then.
    low = max(low, MAX_GROWTH * now.limit + 1) if low > now.limit else now.limit
    return Bound("no job is seen to wait", low=low)


def idle_servers(now: Situation) -> Bound:
    """Nothing is rejected while a server is probably idle, whatever a job's service costs."""
    model = now.model
    if not model.has_knee:
        bound = ahead_of_load(now)
        most = max(model.servers, now.limit) if model.service_time else math.inf
        return bound._replace(low=min(bound.low, most))
    most = MAX_GROWTH * max(now.total_peak, now.demand * now.is_rejecting) + 1
    servers = max(min(model.median_servers + _spare_places(now), most), model.median_servers)
    enough = min(now.limit, servers)
    # The idle servers are divided among the classes and replicas that reject, since all of those
    # raise their limits at once.
    if now.others is not None:
        idle = servers * model.shared_by - now.others - now.limit
        enough = now.limit + idle / (model.shared_by * now.rejecting_classes)
    return Bound("fewer would leave servers idle", low=max(servers * now.share, enough))


def _spare_places(now: Situation) -> float:
    """Places beyond the servers, which show whether the throughput still rises."""
    model = now.model
    if not model.service_time or model.origin == "stated":
        return 0.0
    if not model.is_sure:
        return 1 / model.replicas
    # This is the rejections' cost per second. A place that is always filled costs 1 per second.
    rejections = (now.load - 1) * model.throughput * now.price
    return (1 < MAX_SPARE_COST_SHARE * rejections < math.inf) / model.replicas


# Ceilings. They need a knee: without one, no job is known to wait.


def missed_deadline(now: Situation, deadline: float) -> Bound | None:
    """Keep the line within the deadline.

    The gradient cannot do that alone. Once every job is late, one more job makes no other late, so
    the gradient sees no gain in a lower limit.
    """
    wait = MAX_DEADLINE_SHARE * deadline - now.model.service_time
    return _longest_wait(now, wait, "a longer line would miss the deadline")


def costly_wait(now: Situation) -> Bound | None:
    """Keep the line so short that waiting in it costs less than a rejection.

    The step learns only from rejections. This bound needs none, so it is what stops a first spike.
    """
    reason = "a longer line would cost more than rejecting"
    bound = _longest_wait(now, MAX_MODELLED_WAIT_SHARE * now.price, reason)
    return bound and bound._replace(lasts=_teaches_the_step(now))


def _teaches_the_step(now: Situation) -> bool:
    """Whether the step should go on from a ceiling, even after that has lifted.

    A ceiling at which jobs are rejected is a better start than the target of a step that has learnt
    nothing yet.
    """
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

    Once the step has learnt, its target already reflects how soon this queue's overloads end. This
    bound then overrules it only if the servers have been full for as long as the price, and only
    while more jobs come than leave.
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
    """The class's part of a ceiling of `jobs` on all classes. It is never under an equal part."""
    if now.total_in_flight <= jobs:
        return jobs
    return jobs * max(now.in_flight / now.total_in_flight, 1 / now.classes)


def unreached_limit(now: Situation) -> Bound | None:
    """Cut a limit that is never reached down to the recent peak, if the waits are too long.

    Without rejections the gradient is zero, so the step would never lower such a limit. At the
    peak, rejections begin again and the step can learn. The cut lasts, so we make it only if we are
    sure of the number of servers. Otherwise one slow job would look like a long wait.
    """
    if not now.model.is_sure:
        return None
    is_standing = now.in_flight >= STANDING_SHARE * now.peak
    reason = "nothing is rejected, yet the longest waits are too long"
    return Bound(reason, high=now.peak * (STANDING_SHARE if is_standing else 1.0), lasts=True)
