"""Notices a fixed number of users who each wait for their answer.

They ask less often while more of them wait, so rejecting them only makes them ask more often. We
estimate that *reaction*: by how much the offered rate falls with each further job in flight. It is
one over the time that a user pauses between an answer and the next request. Such users give two
signs, and bursts give neither:

- The gap to the next offer is longer when more jobs are in flight.
- While all servers are busy and nothing is rejected, the line *stands*: it hardly changes its
  length, because each user who is answered soon asks again. The length of an ordinary line wanders
  like a random walk.
"""

import math

import numpy as np

from ..core.jit import Record, inline

MEMORY_OFFERS, RECENT_OFFERS = 2000.0, 100.0  # offers that the variances and the means span
# The first sign counts once the gaps and the jobs in flight correlate by MIN_FIRST_ERRORS standard
# errors, and then for as long as they do by MIN_LASTING_ERRORS.
MIN_FIRST_ERRORS, MIN_LASTING_ERRORS = 4.5, 2.0
# The range for the gaps' variance over their squared mean, which is 1 for random arrivals. Paced
# senders have less and batches have more. Both are ruled out, since they too show the first sign.
MIN_GAP_SPREAD, MAX_GAP_SPREAD = 0.5, 1.5

# The second sign is tested over stretches of departures, each twice as long as the one before.
MIN_STRETCH, MAX_STRETCH = 32, 2**16
# A line stands if its length stays within a range of this factor times the square root of the
# stretch's departures. A random walk would range over about 2.3 times that root.
MAX_STANDING_RANGE = 0.8
RANGE_DEVIATIONS = 5.0  # standard deviations that a standing line's range is taken to span
STANDING_STRETCHES = 4  # A line that stood counts as standing for this many further stretches.
# Averaged over time, a standing line must be this many jobs longer than it is just after a
# departure, which shows that departures are soon replaced. Random arrivals give 0.
MIN_REFILL_JOBS = 0.6
# No saving is reported while waiting users are remembered. Each offer that shows a reaction makes
# us remember them for this many offers more.
REMEMBERED_PER_OFFER = 20

USERS = np.dtype(
    [
        ("offered_at", "f8"),
        ("content", "f8"),  # the jobs in flight after that offer
        ("weight", "f8"),  # fading means and (co)variances of those contents and the gaps after
        ("mean_content", "f8"),
        ("mean_gap", "f8"),
        ("content_variance", "f8"),
        ("gap_variance", "f8"),
        ("covariance", "f8"),
        ("square_gap", "f8"),
        ("remembered", "i8"),  # offers
        ("by_gaps", "f8"),  # the reaction
        ("departures", "i8"),  # in this stretch
        ("stretch", "i8"),
        ("low", "i8"),
        ("high", "i8"),
        ("began", "f8"),
        ("departed_at", "f8"),
        ("left", "i8"),  # the content after that departure
        ("refills", "f8"),  # job-seconds above the contents that the departures left
        ("ceiling", "i8"),  # more jobs in flight than this show that the line has moved after all
        ("credit", "i8"),  # departures for which it counts as standing
        ("by_standing", "f8"),  # the reaction
    ]
)


@inline
def add_offer(users: Record, now: float, content: int) -> None:
    gap, before = now - users.offered_at, users.content
    users.offered_at, users.content = now, content
    # The next departure will count this job for all the time since the last departure, so we take
    # off the time before the job came.
    users.refills -= now - users.departed_at
    users.weight = min(users.weight + 1, MEMORY_OFFERS)
    # We compare with recent means, since otherwise any two slow trends would seem to correlate.
    more, longer = before - users.mean_content, gap - users.mean_gap
    users.mean_content += more / min(users.weight, RECENT_OFFERS)
    users.mean_gap += longer / min(users.weight, RECENT_OFFERS)
    if users.weight > 2:
        users.content_variance += (more**2 - users.content_variance) / users.weight
        users.gap_variance += (longer**2 - users.gap_variance) / users.weight
        users.covariance += (more * longer - users.covariance) / users.weight
    users.square_gap += (users.mean_gap**2 - users.square_gap) / users.weight
    users.remembered = max(users.remembered - 1, 0)

    square, variances = users.square_gap, users.content_variance * users.gap_variance
    needed = MIN_LASTING_ERRORS if users.by_gaps else MIN_FIRST_ERRORS
    clear = users.covariance > 0 and users.covariance**2 * users.weight > needed**2 * variances
    if clear and MIN_GAP_SPREAD * square < users.gap_variance < MAX_GAP_SPREAD * square:
        users.by_gaps = users.covariance / users.content_variance / square
        users.remembered = min(users.remembered + REMEMBERED_PER_OFFER, MAX_STRETCH)
    else:
        users.by_gaps = 0.0


@inline
def add_departure(users: Record, queue: Record, content: int) -> None:
    users.credit = max(users.credit - 1, 0) * (content <= users.ceiling)
    users.refills += (content + 1 - users.left) * (queue.worked - users.departed_at)
    users.departed_at, users.left = queue.worked, content
    if content <= queue.servers:
        interrupt(users)
        return
    if users.departures == 0:
        users.low = users.high = content
        users.began, users.refills = queue.worked, 0.0
    users.low, users.high = min(users.low, content), max(users.high, content)
    users.departures += 1
    if users.departures < max(users.stretch, MIN_STRETCH):
        return
    width = users.high - users.low + 1
    refilled = users.refills > MIN_REFILL_JOBS * (queue.worked - users.began)
    if (
        width < MAX_STANDING_RANGE * math.sqrt(users.departures)
        and refilled
        and queue.service_time > 0
    ):
        users.remembered = min(
            users.remembered + REMEMBERED_PER_OFFER * (users.stretch > 0) * users.departures,
            MAX_STRETCH,
        )
        users.credit, users.ceiling = STANDING_STRETCHES * users.departures, users.high + width
        # The variance of a standing line's length is the throughput over the reaction, so its range
        # gives the reaction.
        users.by_standing = queue.servers / queue.service_time / (width / RANGE_DEVIATIONS) ** 2
    users.stretch, users.departures = min(2 * users.departures, MAX_STRETCH), 0


@inline
def interrupt(users: Record) -> None:
    """End the stretch without testing it, because a job was rejected or a server was free."""
    users.departures = users.stretch = 0


def reaction(users: Record) -> float:
    stands = users["credit"] and users["remembered"]  # One short stretch may be chance.
    return max(float(users["by_gaps"]), float(users["by_standing"]) if stands else 0.0)
