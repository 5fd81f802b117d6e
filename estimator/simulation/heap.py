"""A binary heap in the first `size` records of an array, with the earliest `time` first."""

from ..core.jit import inline
from ..core.state import Records


@inline
def push(heap: Records, size: int, time: float) -> int:
    """Makes room for one more. Returns the place that the caller is to fill."""
    place = size
    while place > 0 and heap[(place - 1) // 2].time > time:
        heap[place] = heap[(place - 1) // 2]
        place = (place - 1) // 2
    return place


@inline
def pop(heap: Records, size: int) -> None:
    last, place = size - 1, 0
    while 2 * place + 1 < last:
        child = 2 * place + 1
        if child + 1 < last and heap[child + 1].time < heap[child].time:
            child += 1
        if heap[last].time <= heap[child].time:
            break
        heap[place] = heap[child]
        place = child
    heap[place] = heap[last]
