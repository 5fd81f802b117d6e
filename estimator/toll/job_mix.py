"""All that the windows have shown of each kind of job, and of the line that they share."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ..core.cost import Prices
from ..core.events import Event, Floats
from ..core.hints import HintKey, in_words
from ..core.kinds import KIND_TALLY, Kind, Kinds, KindTally, as_table
from ..core.state import ABANDONMENT, OVERDUE, Records, grown
from ..core.window import Window
from .drift import DRIFT, follow_drift
from .fit import expected_times

MEMORY_OFFERS = 20_000.0  # offered jobs, over which service times and the mix of kinds count
LINE_MEMORY = 3000.0  # admitted jobs, over which the line does
# A job's service time is read from its place in the line, which depends on the number of servers.
# So when a guess of that number changes by over MAX_SERVERS_FACTOR, the times that were read under
# it were wrong, and keep only STALE_WEIGHT of their weight.
MAX_SERVERS_FACTOR, STALE_WEIGHT = 1.3, 0.01
MIN_SHOWN_JOBS = 3  # jobs, from which on a kind is worth a row in a table

_TIMES = "served", "seconds", "logs", "squares"
_ROW = np.dtype(
    [*KIND_TALLY.descr, *DRIFT, ("all_offered", "f8"), ("all_refused", "f8"), ("expected", "f8")]
)
_LINE = "admitted ahead found job_seconds holding mishaps drops retries"
LINE = np.dtype([(name, "f8") for name in _LINE.split()])


@dataclass(frozen=True, slots=True)
class KindFigures:
    class_: str
    hint: str
    seconds: float | None  # of service, as learnt
    offered: int  # these two since the kind was first seen
    refused: int
    refused_lately: float  # a share

    def as_json(self) -> dict[str, Any]:
        return {key.rstrip("_"): value for key, value in asdict(self).items()}


class JobMix:
    """`rows` has a record for each of `kinds`. Its sums fade, and so do those of `line`."""

    def __init__(self) -> None:
        self.rows: Records = np.zeros(0, _ROW)
        self._kinds, self._lines = Kinds(), np.zeros(1, LINE)
        self._servers = 0  # under which the latest times were read
        self._guessed = 0.0  # the served jobs in `rows` for which that number was only a guess

    @property
    def kinds(self) -> list[Kind]:
        return self._kinds.names

    @property
    def line(self) -> dict[str, float]:
        return dict(zip(_LINE.split(), self._lines[0].tolist(), strict=True))

    def add(self, window: Window, prices: Prices) -> Floats:
        """Returns the expected seconds of work that each class was rejected."""
        new = self._by_number(window)
        rows, sound = self.rows, not (window.damaged or window.stalled)
        if max(window.servers, self._servers) > MAX_SERVERS_FACTOR * min(
            window.servers, self._servers
        ):
            self._servers, self._lines[:] = window.servers, 0
            if self._guessed > rows["served"].sum() / 2:
                rows[["recent", "excess"]], self._guessed, sound = 0, 0.0, False
                for field in _TIMES:
                    rows[field] *= STALE_WEIGHT
        if sound:
            follow_drift(rows, new)
            self._add_line(window, prices, new)
        else:
            new[[*_TIMES, "stay"]] = 0
        kept = np.exp(-window.offers / MEMORY_OFFERS)
        for field in KIND_TALLY.names or ():
            rows[field] = rows[field] * kept + new[field]
        is_guess = window.model.origin == "events"
        self._guessed = self._guessed * kept + is_guess * new["served"].sum()
        rows["all_offered"] += new["offered"]
        rows["all_refused"] += new["refused"]

        lost = np.zeros(len(window.classes))
        for i, name in enumerate(window.classes):
            own = self.of_class(name)
            rows["expected"][own] = self.times_of(name, [])
            lost[i] = new["refused"][own] @ rows["expected"][own]
        return lost

    def _by_number(self, window: Window) -> Records:
        def forget(number: int) -> None:
            self.rows[number] = 0

        kinds, tally = window.kinds
        plain: list[Kind] = [(name, None) for name in window.classes]
        numbers = self._kinds.numbers([*kinds, *plain], window.offered, forget)[: len(kinds)]
        self.rows = grown(self.rows, len(self.kinds) - len(self.rows))
        new = np.zeros(len(self.rows), KIND_TALLY)
        np.add.at(as_table(new), numbers, as_table(tally))
        return new

    def _add_line(self, window: Window, prices: Prices, new: Records) -> None:
        admitted, mishaps = window.count(Event.ARRIVAL), [ABANDONMENT, OVERDUE]
        sums = self._lines.view(np.float64)
        sums *= np.exp(-admitted.sum() / LINE_MEMORY)
        sums += (
            admitted.sum(),
            new["ahead"].sum(),
            new["found"].sum(),
            window.job_seconds.sum(),
            admitted @ prices.hold,
            (prices.table[mishaps] * window.amounts[mishaps]).sum(),
            window.count(Event.DROP).sum(),
            window.tally["retries"].sum(),
        )

    def of_class(self, name: str) -> list[int]:
        return [number for number, kind in enumerate(self.kinds) if kind[0] == name]

    def times_of(self, name: str, more_steps: list[int]) -> Floats:
        """The expected time of each of the class's kinds, and then of these steps."""
        own = self.of_class(name)
        rows = grown(self.rows[own], len(more_steps))
        # A class with no served job gets the mean time of all classes, or zero if that is unknown.
        if rows["served"].sum() < 1:
            served = self.rows["served"].sum()
            return np.full(len(rows), self.rows["seconds"].sum() / served if served else 0.0)
        hints: list[HintKey] = [*(self.kinds[number][1] for number in own), *more_steps]
        steps = [hint if isinstance(hint, int) else np.nan for hint in hints]
        return expected_times(rows, np.array(steps, np.float64))

    def figures(self, unfinished: Iterable[KindTally] = ()) -> Iterator[KindFigures]:
        """By class; labels in their order, and then numbers in theirs.

        The counts include those of the `unfinished` windows.
        """
        offered, refused = Counter[Kind](), Counter[Kind]()
        for kinds, rows in unfinished:
            offered.update(dict(zip(kinds, rows["offered"].astype(int).tolist(), strict=False)))
            refused.update(dict(zip(kinds, rows["refused"].astype(int).tolist(), strict=False)))

        def order(number: int) -> tuple[str, bool, str | int]:
            name, hint = self.kinds[number]
            return name, isinstance(hint, int), "" if hint is None else hint

        for number in sorted(range(len(self.kinds)), key=order):
            (name, hint), row = self.kinds[number], self.rows[number]
            if row["all_offered"] >= MIN_SHOWN_JOBS:
                seconds = float(row["expected"]) or None
                counts = (
                    int(row["all_offered"]) + offered[name, hint],
                    int(row["all_refused"]) + refused[name, hint],
                )
                lately = float(row["refused"] / max(row["offered"], 1e-300))
                yield KindFigures(name, in_words(hint), seconds, *counts, lately)
