"""How a gate tunes itself alone: always, or while its service is away."""

import logging
from collections.abc import Callable, Mapping

from pydantic_core import to_json

from ..admission.commands import CommandFilter, Orders
from ..admission.line import LOCAL, Line
from ..transport.reporter import LARGEST_BATCH, Message
from .collector import Collected
from .tuning import HAS_FAILED, Keys, Tuning

log = logging.getLogger("queuetune")


class SelfTuning:
    """`wanted` gives the keys to tune by, or None while it is not ours to tune.

    `hand_back` is called when that begins. Its owner calls `step` again and again.
    """

    def __init__(
        self,
        queue: str,
        line: Line,
        bounds: CommandFilter,
        take: Callable[[], Message],
        wanted: Callable[[], Keys | None],
        hand_back: Callable[[], None],
    ) -> None:
        self._queue, self._line, self._bounds = queue, line, bounds
        self._take, self._wanted, self._hand_back = take, wanted, hand_back
        self._tuning: Tuning | None = None
        self._is_closed = False

    @property
    def is_active(self) -> bool:
        return self._tuning is not None

    @property
    def max_waits(self) -> Mapping[str, float]:
        return tuning.max_waits if (tuning := self._tuning) else {}

    def samples(self) -> list[Collected]:
        return tuning.samples() if (tuning := self._tuning) else []

    def step(self) -> bool:
        """Tune by the events so far. Returns whether it has also reviewed the figures."""
        if (keys := self._wanted()) is None:
            if self._tuning:
                self._end()
                self._hand_back()
            return False
        if not (self._tuning or self._line.has_had_jobs):  # An idle process need load nothing.
            return False
        tuning = self._tuning or self._begin(keys)
        while self._feed(tuning) and not self._is_closed and self._wanted() is not None:
            pass
        return tuning.review()

    def start_again(self) -> None:
        """Lift our limits and forget all that was learnt, after a step has raised."""
        log.exception(HAS_FAILED, self._queue)
        self._end()
        self._line.obey(Orders({}, {}, None, restore=True))

    def _begin(self, keys: Keys) -> Tuning:
        self._tuning = Tuning(self._queue, keys, self._line.clock)
        self._commands = self._bounds.anew()
        with self._line.lock:
            self._line.events.add_reader(LOCAL)
        self._line.lift_route_limits()  # They are the service's, and we would never revise them.
        log.info("%s: the gate tunes itself", self._queue)
        return self._tuning

    def _end(self) -> None:
        if self._tuning:
            self._tuning.close()
        with self._line.lock:
            self._line.events.remove_reader(LOCAL)
            self._tuning = None

    def _feed(self, tuning: Tuning) -> bool:
        """Returns whether more events wait."""
        if (message := self._take())["time"]:
            for command in tuning.feed(message):
                if orders := self._commands.accept(to_json(command)):
                    self._line.obey(orders)
        return len(message["time"]) == LARGEST_BATCH

    def close(self) -> None:
        """This takes no lock, so that the child of a fork may call it."""
        self._is_closed = True
        if self._tuning:
            self._tuning.close()
