"""The two operations on the ring of jobs whose time grows with the jobs in flight.

Compiled, a loop is the quickest. As plain Python, those loops would take most of a busy app's time,
so each has a twin that leaves the work to numpy.
"""

import numpy as np

from ...core.jit import Record, inline, inline_or
from ...core.state import JOB, Records

_BYTES = np.dtype((np.void, JOB.itemsize))  # numpy copies records field by field, and these whole.


@inline
def job_at(jobs: Records, number: int) -> Record:
    return jobs[number & (len(jobs) - 1)]


def _find_with_numpy(jobs: Records, start: int, end: int, i: int, name: int) -> int:
    places = (np.frombuffer(jobs, JOB)["id"] == name).nonzero()[0].tolist()
    numbers = sorted([start + (place - start) % len(jobs) for place in places])
    return next((n for n in numbers if n < end and job_at(jobs, n).class_index == i), -1)


@inline_or(_find_with_numpy)
def find_id(jobs: Records, start: int, end: int, i: int, name: int) -> int:
    """The first number from `start` to before `end` of class i's job with this id, or -1."""
    for number in range(start, end):
        job = job_at(jobs, number)
        if job.id == name and job.class_index == i:
            return number
    return -1


def _move_with_numpy(jobs: Records, start: int, end: int) -> None:
    if start == end:
        return
    ring, first, last = np.frombuffer(jobs, _BYTES), start % len(jobs), end % len(jobs)
    if last < first:  # The jobs wrap around the end of the ring.
        ring[1 : last + 1] = ring[:last]
        ring[0], last = ring[-1], len(jobs) - 1
    ring[first + 1 : last + 1] = ring[first:last]


@inline_or(_move_with_numpy)
def move_up(jobs: Records, start: int, end: int) -> None:
    """The jobs from `start` to before `end` each get the next higher number."""
    for number in range(end, start, -1):
        jobs[number & (len(jobs) - 1)] = job_at(jobs, number - 1)
