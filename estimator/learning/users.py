"""Notices a fixed number of users who each wait for their answer.

They ask less often while more of them wait, so rejecting them only makes them ask more often. We
estimate that *reaction*: by how much the offered rate falls for each job more inside. It is one
over a user's pause. There are two signs of it, and bursts give neither:

- The gap to the next offer is longer when the content is higher.
- With all servers busy and nothing rejected, the content stands still, and each departure is soon
  made up for. The content of an ordinary queue is a random walk.
"""

import math

import numpy as np

from ..core.jit import Record, inline

MEMORY_OFFERS, RECENT_OFFERS = 2000.0, 100.0  # offers
# The standard errors that show a reaction at first, and that keep it shown.
MIN_FIRST_ERRORS, MIN_LASTING_ERRORS = 4.5, 2.0
# A gap's variance over its mean squared. Paced senders have less and batches more, and both would
# show the first sign.
MIN_GAP_SPREAD, MAX_GAP_SPREAD = 0.5, 1.5

MIN_STRETCH, MAX_STRETCH = 32, 2**16  # departures in a stretch; each is twice as long as the last
# Times the root of the departures; a random walk ranges over about 2.3 times it.
MAX_STANDING_RANGE = 0.8
RANGE_DEVIATIONS = 5.0  # in the range of a standing line
STANDING_STRETCHES = 4  # times the stretch
# Jobs more than a departure leaves, on average over time. Random arrivals give 0.
MIN_REFILL_JOBS = 0.6
# Offers for which the saving stays withheld, for each that showed a reaction.
REMEMBERED_PER_OFFER = 20

USERS = np.dtype(
    [
        ("offered_at", "f8"),
        ("content", "f8"),  # after that offer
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
        ("ceiling", "i8"),  # a content that shows that the line has moved after all
        ("credit", "i8"),  # departures for which it counts as standing
        ("by_standing", "f8"),  # the reaction
    ]
)


@inline
def add_offer(users: Record, now: float, content: int) -> None:
    gap, before = now - users.offered_at, users.content
    users.offered_at, users.content = now, content
    users.refills -= now - users.departed_at  # The departure adds all the time since the last.
    users.weight = min(users.weight + 1, MEMORY_OFFERS)
    # Against recent means, or any two slow trends would seem to go together.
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
        # The variance of such a content is the throughput over the reaction.
        users.by_standing = queue.servers / queue.service_time / (width / RANGE_DEVIATIONS) ** 2
    users.stretch, users.departures = min(2 * users.departures, MAX_STRETCH), 0


@inline
def interrupt(users: Record) -> None:
    """A job was rejected, or a server was free."""
    users.departures = users.stretch = 0


def reaction(users: Record) -> float:
    stands = users["credit"] and users["remembered"]  # One short stretch may be chance.
    return max(float(users["by_gaps"]), float(users["by_standing"]) if stands else 0.0)
