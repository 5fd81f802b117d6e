"""Notices a fixed number of users who each wait for their answer.

They ask less often while more of them wait, so refusing them only makes them ask more often. We
estimate that *reaction*: by how much the offered rate falls for each job more inside. It is one
over a user's pause. There are two signs of it, and bursts give neither:

- The gap to the next offer is longer when the content is higher.
- With all servers busy and nothing refused, the content stands still, and each departure is soon
  made up for. The content of an ordinary queue is a random walk.
"""

import math

import numpy as np

from ..core.jit import Record, inline

MEMORY, RECENT = 2000.0, 100.0  # offers
FIRST_SIGN, LASTING_SIGN = 4.5, 2.0  # standard errors, to believe in a reaction and to go on
# A gap's variance over its mean squared. Paced senders have less and batches more, and both would
# show the first sign.
LEAST_SPREAD, MOST_SPREAD = 0.5, 1.5

SHORTEST, LONGEST = 32, 2**16  # departures in a stretch; each is twice as long as the last
NARROW = 0.8  # times the root of the departures; a random walk ranges over about 2.3 times it
DEVIATIONS = 5.0  # in the range of a standing line
STANDS_FOR = 4  # times the stretch
REFILLED = 0.6  # jobs more than a departure leaves, on average over time. Random arrivals give 0
LONG_AFTER = 20  # offers for which the saving stays in doubt, for each that showed a reaction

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
    users.weight = min(users.weight + 1, MEMORY)
    # Against recent means, or any two slow trends would seem to go together.
    more, longer = before - users.mean_content, gap - users.mean_gap
    users.mean_content += more / min(users.weight, RECENT)
    users.mean_gap += longer / min(users.weight, RECENT)
    if users.weight > 2:
        users.content_variance += (more**2 - users.content_variance) / users.weight
        users.gap_variance += (longer**2 - users.gap_variance) / users.weight
        users.covariance += (more * longer - users.covariance) / users.weight
    users.square_gap += (users.mean_gap**2 - users.square_gap) / users.weight
    users.remembered = max(users.remembered - 1, 0)

    square, variances = users.square_gap, users.content_variance * users.gap_variance
    needed = LASTING_SIGN if users.by_gaps else FIRST_SIGN
    clear = users.covariance > 0 and users.covariance**2 * users.weight > needed**2 * variances
    if clear and LEAST_SPREAD * square < users.gap_variance < MOST_SPREAD * square:
        users.by_gaps = users.covariance / users.content_variance / square
        users.remembered = min(users.remembered + LONG_AFTER, LONGEST)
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
    if users.departures < max(users.stretch, SHORTEST):
        return
    width = users.high - users.low + 1
    refilled = users.refills > REFILLED * (queue.worked - users.began)
    if width < NARROW * math.sqrt(users.departures) and refilled and queue.service_time > 0:
        users.remembered = min(
            users.remembered + LONG_AFTER * (users.stretch > 0) * users.departures, LONGEST
        )
        users.credit, users.ceiling = STANDS_FOR * users.departures, users.high + width
        # The variance of such a content is the throughput over the reaction.
        users.by_standing = queue.servers / queue.service_time / (width / DEVIATIONS) ** 2
    users.stretch, users.departures = min(2 * users.departures, LONGEST), 0


@inline
def interrupt(users: Record) -> None:
    """A job was refused, or a server was free."""
    users.departures = users.stretch = 0


def reaction(users: Record) -> float:
    return max(float(users["by_gaps"]), float(users["by_standing"]) if users["credit"] else 0.0)
