"""IPA by the scale of all service times, for one server.

If every service took longer by a small part e, a job would leave later by e times all the service
of its busy period so far. `delay` is that sum, and adding it up over the departures is the classic
G/G/1 estimator. In the fluid form it counts the jobs served instead, each of which is one more in
the queue. A drop turns the class's part of the delay into lost jobs, as in a full period.
"""

from ...core.jit import Record, inline
from ...core.state import Records, jobs_inside


@inline
def on_departure(queue: Record, classes: Records, tally: Records) -> None:
    """Call this while the job still counts as content."""
    service_time = queue.capacity.open_gap
    content = jobs_inside(queue)
    for i in range(len(classes)):
        part = classes[i].jobs / content
        if queue.fluid:
            tally[i].slower_job_seconds += (classes[i].delay + part / 2) * service_time
            classes[i].delay += part
        else:
            classes[i].delay += part * service_time
            tally[i].slower_job_seconds += classes[i].delay


@inline
def on_drop(queue: Record, klass: Record, tally: Record) -> None:
    if queue.fluid:
        tally.slower_drops += klass.delay
    elif queue.service_time > 0:
        tally.slower_drops += klass.delay / queue.service_time
    klass.delay = 0.0
