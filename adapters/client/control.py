"""Who sets a gate's limits: the service, the gate itself, or the leader of its host's workers.

This owns all of a gate's threads, and does not know the gate. So a gate that nobody uses any more
can be collected, and then closes this.
"""

import _thread
import atexit
import logging
import math
import os
import threading
import time
import weakref
from collections.abc import Mapping
from typing import Any

from .admission.backlog import ONE_SERVER, Backlog
from .admission.commands import CommandFilter, Orders
from .admission.line import LOCAL, SERVICE, Line
from .host.member import Member
from .local import local_estimator
from .local.self_tuning import SelfTuning
from .local.tuning import Keys
from .local.tuning_thread import TuningThread
from .transport.address import Broker
from .transport.reporter import Message, Reporter

log = logging.getLogger("queuetune")

MAX_UNHEARD_SECONDS = 1.5  # before a gate tunes itself. A broker's restart takes less.


class Control:
    """`tuner` is one that was made from the `keys`, if those had to be checked."""

    def __init__(
        self,
        queue: str,
        broker: Broker | None,
        keys: Keys,
        tuner: Any,
        line: Line,
        commands: CommandFilter,
        is_polled: bool,
    ) -> None:
        self._queue, self._broker, self._keys, self._is_polled = queue, broker, keys, is_polled
        self._line, self._commands = line, commands
        self._is_shadow = bool(tuner and tuner.is_shadow)
        self._may_pool = not broker and tuner.can_span_processes
        self.workers: int | None = None  # as the user has stated them
        self.app: object = None  # set by middleware, if other processes serve the same app
        self.backlog: Backlog | None = None  # behind middleware
        self.reporter: Reporter | None = None
        self._tuning: SelfTuning | None = None
        self._thread: TuningThread | None = None
        self._member: Member | None = None
        self._last_orders: Orders | None = None  # of the service
        self._pid, self._started_in = os.getpid(), 0  # the second is zero while no thread runs
        self._forks: dict[int, threading.Lock] = {}  # A child needs a lock that nobody has held.
        self._is_closed = self._is_pooled = False
        line.set_shadow(self._is_shadow)
        line.on_half_full = self._hurry
        _CONTROLS.add(self)

    # Its threads

    def wake(self) -> None:
        """Call this before each job. It also notices a fork that ran no hooks, as uWSGI's."""
        if self._started_in != os.getpid():
            self._start()

    def notice_fork(self) -> None:
        if self._pid != os.getpid():
            with self._forks.setdefault(os.getpid(), threading.Lock()):
                if self._pid != os.getpid():
                    self._after_fork()

    def open_backlog(self) -> Backlog:
        self.backlog = self.backlog or Backlog(self._line)
        return self.backlog

    def _start(self) -> None:
        self.notice_fork()
        with self._line.lock:  # Starting a thread may switch greenlets, so that is done outside.
            if self._started_in:
                return
            self._started_in, self._heard_at = self._pid, time.monotonic()
            if self._is_closed:
                return
            if self._broker:
                self._line.events.add_reader(SERVICE)
        if self._broker:
            self.reporter = Reporter(
                self._queue,
                self._broker,
                self.take,
                self.obey,
                self._line.source,
                self._note_settings,
            )
        self._is_pooled = bool(self.app and self._may_pool and not self.workers)
        if self._is_pooled:
            self._join_host()
        else:
            self._tune_alone()

    def join(self, app: object) -> None:
        """Middleware calls this at its first request in a process, before `wake`."""
        self.notice_fork()
        with self._line.lock:
            if self._is_polled or self._is_closed or self.app:
                return
            self.app = app
        self.wake()
        if not self._is_pooled and self.backlog and self.backlog.places:
            self._join_host()  # The last workers can be kept free only by one who sees them all.

    def _join_host(self) -> None:
        if self.backlog:
            keys = self._keys if self._is_pooled else None
            shared = self._line, self.backlog, self._stated_servers, self._leave_host
            self._member = Member(self._queue, self.app, keys, *shared)

    def _leave_host(self) -> None:
        if self._is_pooled and not self._is_closed:
            self._is_pooled = False
            self._tune_alone()

    def _tune_alone(self) -> None:
        if not self._broker or (local_estimator.is_installed() and not self._keys.get("fixed")):
            hooks = lambda: self.take(LOCAL), self._keys_to_tune_by, self._hand_back
            self._tuning = SelfTuning(self._queue, self._line, self._commands, *hooks)
            self._thread = None if self._is_polled else TuningThread(self._tuning)

    def _hurry(self) -> None:
        """A class is half full. If that is harmless, its limit must rise before it is reached."""
        for worker in (self.reporter, self._thread, self._member):
            if worker:
                worker.hurry()

    def poll(self) -> None:
        if not self._is_polled:
            raise RuntimeError("only a gate with a clock is polled: this one has a thread for that")
        self.wake()
        if self._tuning and not self._is_closed:
            self._tuning.step()

    def _before_fork(self) -> None:
        """The parent of forked workers has no jobs, and is safer to fork with no threads."""
        if self.reporter and not self._is_closed and not self._line.has_ever_had_jobs:
            self._stop(2.0)
            self.reporter.join()
            self.reporter = self._tuning = self._thread = None
            self._line.renew_source()
            self._started_in = 0

    def _after_fork(self) -> None:
        """Become a new replica, which starts when first used, since many children never use it."""
        for each in (self.reporter, self._member):
            if each:
                each.leave_to_parent()
        if self._tuning:
            self._tuning.close()
        self._line.begin()
        if self._is_self_tuned:
            self._line.lift_route_limits()
        if self.backlog:
            self.backlog.begin()
        self.reporter = self._tuning = self._thread = self._member = self.app = None
        self._pid, self._started_in, self._is_pooled = os.getpid(), 0, False

    def _stop(self, seconds: float) -> None:
        for each in (self._thread, self._member, self.reporter):
            if each:
                each.close(seconds)

    def close(self, seconds: float = 2.0) -> None:
        """Waits for so long until the last events have been passed on."""
        if self._is_closed or self._pid != os.getpid():
            return
        self._is_closed = True
        if self._tuning and self._is_polled:
            self._tuning.close()
        self._stop(seconds)
        if self._is_self_tuned:  # Nobody is left to open a route again.
            self._line.lift_route_limits()

    def close_soon(self) -> None:
        """For the garbage collector, which may have interrupted any thread inside any lock.

        Even `Thread.start` takes one, so that is left to a bare thread.
        """
        if self._started_in == os.getpid() and not (self._is_closed or self._is_polled):
            _thread.start_new_thread(threading.Thread(target=self.close, daemon=True).start, ())

    # Who is in charge

    @property
    def _is_self_tuned(self) -> bool:
        return self._is_pooled or bool(self._tuning and self._tuning.is_active)

    def _keys_to_tune_by(self) -> Keys | None:
        """None while the service is in charge, or the operator had switched its tuning off."""
        if not self.reporter:
            return None if self._broker else self._keys
        if not self.reporter.is_unheard:
            self._heard_at = time.monotonic()
        keys, last = {**self._keys, **self.reporter.receipts.settings}, self._last_orders
        is_off = (
            keys.get("shadow") or keys.get("fixed") or (last and (last.restore or last.admit_all))
        )
        return None if is_off or time.monotonic() - self._heard_at < MAX_UNHEARD_SECONDS else keys

    def _hand_back(self) -> None:
        log.info("%s: the service is in charge again", self._queue)
        self._line.obey(self._last_orders or Orders(self._line.thresholds, {}, None))

    def max_wait(self, class_: str) -> float:
        """The wait that the class's requests may keep having in front of the app."""
        waits: Mapping[str, float] = {}
        if self._is_pooled and self._member:
            waits = self._member.max_waits
        elif self._tuning and self._tuning.is_active:
            waits = self._tuning.max_waits
        elif self.reporter and not (self._last_orders and self._last_orders.admit_all):
            waits = self.reporter.receipts.max_waits
        return waits.get(class_, math.inf) if self._commands.clamp(class_, 1) <= 1 else math.inf

    def obey(self, payload: bytes) -> None:
        if orders := self._commands.accept(payload):
            self._last_orders = orders
            if orders.restore:  # The service has gone into shadow mode, as its receipts will say.
                self._line.set_shadow(True)
            self._line.obey(orders)

    def _note_settings(self, settings: Keys) -> None:
        self._line.set_shadow(self._is_shadow or settings.get("shadow") is True)

    # What they are told

    def take(self, reader: str = SERVICE) -> Message:
        if self.backlog:
            self.backlog.catch_up()
        return self._line.take(reader) | self._stated_servers()

    def _stated_servers(self) -> dict[str, Any]:
        if self.backlog and self.backlog.places == 1 and not self._is_pooled:
            return ONE_SERVER
        return {"servers": self.workers} if self.workers else {}


_CONTROLS: weakref.WeakSet[Control] = weakref.WeakSet()


def _for_all(method: Any) -> None:
    for control in list(_CONTROLS):
        method(control)


atexit.register(_for_all, Control.close)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: _for_all(Control._before_fork),
        after_in_child=lambda: _for_all(Control._after_fork),
    )
