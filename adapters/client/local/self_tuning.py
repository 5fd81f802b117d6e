"""How a gate tunes itself: always, or while its service is away."""

import logging
import math
import weakref
from collections.abc import Callable, Mapping
from typing import Any

from pydantic_core import to_json

from ..admission.commands import CommandFilter, Orders
from ..admission.line import LOCAL, Line
from ..transport.reporter import LARGEST_BATCH, Message
from . import local_estimator
from .collector import SOURCES, Collected

log = logging.getLogger("queuetune")

REVIEW_EVERY = 1.0  # seconds between looks at the alarms, the advice and the figures

Keys = Mapping[str, Any]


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
        self.max_waits: dict[str, float] = {}
        self._tuner: Any = None
        self._reviewed_at = -math.inf
        self._alarms: dict[str, str] = {}
        self._advice: dict[str, int] = {}
        self._is_closed = False
        self._source = weakref.WeakMethod(self.samples, SOURCES.discard)
        SOURCES.add(self._source)

    @property
    def is_active(self) -> bool:
        return self._tuner is not None

    def samples(self) -> list[Collected]:
        with local_estimator.running():
            return list(self._tuner.samples(self._queue)) if self._tuner else []

    def step(self) -> bool:
        """Tune by the events so far. Returns whether it has also reviewed the figures."""
        if (keys := self._wanted()) is None:
            if self._tuner:
                self._end()
                self._hand_back()
            return False
        if not self._tuner:
            if not self._line.has_had_jobs:  # The parent of forked workers need load nothing.
                return False
            self._begin(keys)
        while self._feed(self._take()) and not self._is_closed and self._wanted() is not None:
            pass
        if is_due := self._line.clock() - self._reviewed_at > REVIEW_EVERY:
            self._reviewed_at = self._line.clock()
            self._review()
        return is_due

    def start_again(self) -> None:
        """Lift our limits and forget all that was learnt, after a step has raised."""
        log.exception("%s: the tuning has failed, and will start again", self._queue)
        self._end()
        self._line.obey(Orders({}, {}, None, restore=True))

    def _begin(self, keys: Keys) -> None:
        with local_estimator.running():
            module = local_estimator.load()
            self._tuner = module.LocalTuner({key: keys[key] for key in keys.keys() & module.KEYS})
        self._commands = self._bounds.anew()
        with self._line.lock:
            self._line.events.add_reader(LOCAL)
        self._line.lift_route_limits()  # They are the service's, and we would never revise them.
        log.info("%s: the gate tunes itself", self._queue)

    def _end(self) -> None:
        with local_estimator.running(), self._line.lock:
            self._line.events.remove_reader(LOCAL)
            self._tuner, self.max_waits = None, {}

    def _feed(self, message: Message) -> bool:
        """Returns whether more events wait."""
        if not message["time"]:
            return False
        with local_estimator.running():
            commands = self._tuner.feed(message)
        for command in commands:
            if orders := self._commands.accept(to_json(command)):
                self._line.obey(orders)
                log.info("%s: %s", self._queue, command["reason"])
        return len(message["time"]) == LARGEST_BATCH

    def _review(self) -> None:
        with local_estimator.running():
            tuner = self._tuner
            alarms, advice, self.max_waits = tuner.alarms, tuner.shadow_advice, tuner.max_waits
        for cause in alarms.keys() - self._alarms.keys():
            log.warning("%s: %s", self._queue, alarms[cause])
        if advice != self._advice:
            log.info("%s: in shadow mode, the advice is %s", self._queue, advice)
        self._alarms, self._advice = alarms, advice

    def close(self) -> None:
        """This takes no lock, so that the child of a fork may call it."""
        self._is_closed = True
        SOURCES.discard(self._source)
