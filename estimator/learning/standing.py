"""Notices a fixed number of users who each wait for their answer.

While all servers are busy and nothing is refused, the content of an ordinary queue is a random
walk. A line that stands at one length instead is held there by users who ask less when they wait
more. The twin cannot replay such traffic: refusing these users makes them ask more often.
"""

import numpy as np

from queuetune.estimator.core.jit import Record, inline

SHORTEST = 256  # departures in the first stretch that is judged; each further one is twice as long
LONGEST = 2**16
NARROW = 0.8  # times the root of the departures; a random walk ranges over about 2.3 times it
REMEMBERED = 20  # times the stretch

STANDING = np.dtype([(name, "i8") for name in ("departures", "stretch", "low", "high", "credit")])


@inline
def add_content(line: Record, content: int, servers: int) -> None:
    """Call this after each departure. The line is standing while it has credit."""
    line.credit = max(line.credit - 1, 0)
    if content <= servers:
        interrupt(line)
        return
    if line.departures == 0:
        line.low = line.high = content
    line.low, line.high = min(line.low, content), max(line.high, content)
    line.departures += 1
    if line.departures >= max(line.stretch, SHORTEST):
        if (line.high - line.low) ** 2 < NARROW**2 * line.departures:
            line.credit = REMEMBERED * line.departures
        line.stretch, line.departures = min(2 * line.departures, LONGEST), 0


@inline
def interrupt(line: Record) -> None:
    line.departures = line.stretch = 0
