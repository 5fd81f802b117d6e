"""A request's wait, from the lengths that its line had when those before it took their turns."""

from collections import deque


class LineMarks:
    """If so many were waiting at some time, then that many more requests had come by that time."""

    def __init__(self) -> None:
        self._turns = 0
        self._marks: deque[tuple[float, float]] = deque()  # up to which turn, and by what time

    def wait_at_turn(self, now: float, still_waiting: float) -> float:
        """The least that the request has waited whose turn it is."""
        self._turns += 1
        marks = self._marks
        while marks and marks[0][0] < self._turns:
            marks.popleft()
        wait = now - marks[0][1] if marks else 0.0
        self._note_length(now, still_waiting)
        return wait

    def _note_length(self, now: float, waiting: float) -> None:
        """Some may have gone to another worker, so no mark is left beyond the line's end."""
        marks, last, since = self._marks, self._turns + waiting, now
        while marks and marks[-1][0] >= last:
            since = marks.pop()[1]
        if waiting:
            marks.append((last, since))
        else:
            marks.clear()
