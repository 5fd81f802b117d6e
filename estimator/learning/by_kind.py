"""What the scan adds up for each kind of job. toll/ makes sense of it.

One more second of work delays every later job of its busy period by a second. So the number of
those *followers* is the derivative of the total latency by the job's service time. It is not known
until the period ends. We count the jobs ahead of each job instead, which are known at once and have
the same sum over a busy period.
"""

import math

from ..core.jit import Record, inline
from ..core.state import jobs_inside

# A service time counts as at least this share of the mean, since the logarithm of a time near zero
# would swamp all others.
MIN_SERVICE_SHARE = 1e-4


@inline
def add_offer(queue: Record, tally: Record, admitted: bool) -> None:
    """Call this before the job joins the line."""
    tally.offered += 1
    if admitted:
        found = jobs_inside(queue)
        queue.ahead = queue.ahead + 1 if found >= queue.servers else 0
        tally.ahead += queue.ahead
        tally.found += found
    else:
        tally.refused += 1


@inline
def add_leaving(queue: Record, tally: Record, stay: float, service_time: float) -> None:
    tally.stay += stay
    if service_time >= 0:
        log = math.log(max(service_time, MIN_SERVICE_SHARE * queue.service_time, 1e-9))
        tally.served += 1
        tally.seconds += service_time
        tally.logs += log
        tally.squares += log * log
