"""Notices that latency has stayed the same while the content has changed much.

Then there is no line up to the highest of those contents. When the jobs of a large pool become
slower, content and latency rise together just as if one had formed, and only this shows the error.
"""

import numpy as np

from queuetune.estimator.core.jit import Record, inline

SAME = 1.4  # a factor between latencies
MUCH = 2.0  # one between contents; the square of that, since either end may be off

PLATEAU = np.dtype([("latency", "f8"), ("blocks", "i8"), ("fullest", "f8")])


@inline
def shows_more(plateau: Record, content: float, latency: float, servers: float) -> bool:
    """Take a block's means. Returns whether there must be far more than these servers."""
    if not plateau.latency / SAME < latency < plateau.latency * SAME:
        plateau.blocks, plateau.fullest = 0, 0.0
    plateau.blocks += 1
    plateau.latency += (latency - plateau.latency) / plateau.blocks
    plateau.fullest = max(plateau.fullest, content)
    return bool(plateau.fullest > MUCH * max(content, servers))
