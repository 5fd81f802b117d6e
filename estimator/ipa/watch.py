"""Shows a real queue's events to the learners, and acts on what they find."""

from queuetune.estimator.core.events import ARRIVAL, DEPARTURE, DROP
from queuetune.estimator.core.jit import Record, inline
from queuetune.estimator.core.state import MORE_SERVERS, Records, Rings, jobs_inside
from queuetune.estimator.learning import curve, echo, first_line, leaks, overtaking, users
from queuetune.estimator.learning.knowledge import Knowledge
from queuetune.estimator.learning.servers import EVENTS, believe

from . import incidents, waiting_line

PEAK_FADING = 0.99  # each block of the curve
MANY_MORE = 1.3  # times the servers, which is an upheaval


@inline
def before_arrival(queue: Record, classes: Records, rings: Rings, known: Knowledge) -> None:
    if leaks.floor_is_dead(known.facts[0].floor, queue):
        incidents.write_off_floor(queue, classes, rings)
        _after_leak(queue, known)


@inline
def after_offer(queue: Record, classes: Records, facts: Record, i: int, kind: int) -> None:
    users.add_offer(facts.users, queue.worked, jobs_inside(queue))
    if i == facts.echo.klass:
        echo.add_offer(facts.echo, queue.elapsed, kind != ARRIVAL)
    elif classes[i].events[DROP] > 2 * classes[facts.echo.klass].events[DROP]:
        echo.follow(facts.echo, i, queue.elapsed)


@inline
def after_arrival(queue: Record, facts: Record) -> bool:
    """Returns whether the number of servers is worth another thought."""
    if jobs_inside(queue) <= facts.servers.peak:
        return False
    facts.servers.peak = jobs_inside(queue)
    return True


@inline
def after_leaving(
    queue: Record, classes: Records, known: Knowledge, kind: int, gap_counts: bool, sped_up: bool
) -> bool:
    """Returns the same."""
    facts, jobs = known.facts[0], jobs_inside(queue)
    leaks.after_leaving(facts.floor, queue, classes)
    if kind != DEPARTURE:
        return False
    users.add_departure(facts.users, queue, jobs, not curve.is_rough(facts.curve))
    if sped_up and facts.curve.calm:  # There may be more servers now.
        curve.start_again(facts.curve, known.bins)
    # A toll admits only quick jobs to a long line, which would look like more servers.
    if not gap_counts or queue.aftermath or queue.tolled:
        facts.curve.gap, facts.curve.left = 0.0, jobs
        return False
    if not curve.add_departure(facts.curve, known.bins, jobs, queue.capacity.variance):
        return sped_up
    facts.servers.peak = max(
        facts.servers.peak * PEAK_FADING, jobs, min(facts.servers.peak, queue.servers)
    )
    return True


@inline
def after_latency(queue: Record, facts: Record, latency: float, found: int) -> bool:
    """Of a job that was known by its id, and `found` so many inside. Returns the same."""
    if found == 0:
        overtaking.add_service_time(facts.ranks, latency)
    surely = facts.ranks.in_class if facts.ranks.hits else 0
    telling = not (queue.aftermath or queue.tolled)
    return telling and first_line.add_job(facts.first_line, latency, found, surely)


@inline
def after_overtaking(
    queue: Record,
    classes: Records,
    rings: Rings,
    known: Knowledge,
    number: int,
    rank: int,
    in_class: int,
) -> bool:
    """The job of this `number` was known by its id, and has been served. Returns the same."""
    facts = known.facts[0]
    ranks = facts.ranks
    before = ranks.highest, ranks.credit > 0
    counts = number >= ranks.since and not queue.aftermath
    if counts and overtaking.add_rank(ranks, rank, in_class, jobs_inside(queue) + 1):
        curve.start_again(facts.curve, known.bins)
        facts.servers.peak = jobs_inside(queue) + 1  # The earlier one was that of a line.
    first = queue.line_start - queue.busy
    if leaks.oldest_is_dead(facts.floor, queue, waiting_line.job_at(rings.jobs, first), rank):
        incidents.write_off(queue, classes, rings, first)
        _after_leak(queue, known)
    return before != (ranks.highest, ranks.credit > 0)


@inline
def _after_leak(queue: Record, known: Knowledge) -> None:
    """The leaked jobs were overtaken by all, as if they were at servers."""
    facts = known.facts[0]
    if facts.servers.stated or facts.servers.configured:
        curve.start_again(facts.curve, known.bins)
        facts.servers.disputed = False
    overtaking.forget_ranks(facts.ranks, queue.history_end)
    facts.floor.jobs = facts.floor.rests = facts.floor.overtaken = 0
    facts.curve.left = jobs_inside(queue)


@inline
def rethink_servers(queue: Record, classes: Records, jobs: Records, known: Knowledge) -> None:
    facts, before = known.facts[0], queue.servers
    servers = believe(facts, queue)
    if servers == before:
        return
    waiting_line.set_servers(queue, classes, jobs, servers)
    if facts.servers.origin != EVENTS and servers >= MANY_MORE * before and queue.history_end:
        queue.upheavals |= MORE_SERVERS
    # The service times were read from the same events under another number.
    factor = curve.work_ratio(facts.curve, known.bins, servers, before)
    queue.capacity.span *= factor
    queue.stall_after *= factor
    if factor != 1:
        waiting_line.revise_service(queue, classes, factor, incidents.FRESH_JOBS / abs(factor - 1))
