"""One worker's part in its host: it shows its counts, hands in its events, and obeys the leader.

When the leader dies, the members race to take its place. The winner goes on from the last copy of
the tuner that it was sent.
"""

import errno
import logging
import mmap
import os
import socket
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from ..admission import seats, service_times
from ..admission.backlog import Backlog
from ..admission.commands import CommandFilter
from ..admission.event_log import FIELDS
from ..admission.line import LOCAL, Line
from ..local.tuning import Keys
from .leader import ASK, ORDERS, SAVED, Leader
from .link import WorkerLink, address_of
from .merge import OpenJobs

log = logging.getLogger("queuetune")

ATTEMPTS, PAUSE = 20, 0.01  # to join, and the seconds between them, while leaders come and go


class Member:
    """With `keys`, the limits are the host's, and its leader tunes them. Else it shares counts.

    `app` is the same in all workers of one app. `stated` gives what the tuner should know of the
    servers. If the workers cannot share, `go_alone` is called.
    """

    def __init__(
        self,
        queue: str,
        app: object,
        keys: Keys | None,
        line: Line,
        backlog: Backlog,
        stated: Callable[[], dict[str, Any]],
        go_alone: Callable[[], None],
    ) -> None:
        self._queue, self._keys, self._line, self._backlog = queue, keys, line, backlog
        self._address, self._stated, self._go_alone = (
            address_of((app, queue, keys)),
            stated,
            go_alone,
        )
        self.max_waits: Mapping[str, float] = {}
        self._link: WorkerLink | None = None
        self._leader: Leader | None = None
        self._rope: socket.socket | None = None
        self._saved: mmap.mmap | None = None
        self._open, self._is_stopped = OpenJobs(), False
        self._thread = threading.Thread(target=self._run, name="queuetune-host", daemon=True)
        self._thread.start()

    def _run(self) -> None:
        try:
            while not self._is_stopped:
                link = self._join()
                with suppress(OSError):
                    self._follow(link)
                link.close()
        except Exception as error:
            log.warning("%s: this worker goes on apart from the others: %s", self._queue, error)
            self._go_alone()
        finally:
            self._line.share(None)
            self._backlog.share(seats.Seats(), self._backlog.times)
            if self._leader:
                self._leader.close(0.0)
            if self._rope:
                self._rope.close()

    def _join(self) -> WorkerLink:
        for _ in range(ATTEMPTS):
            self._lead_if_nobody_does()
            connection = socket.socket(socket.AF_UNIX)
            try:
                connection.connect(self._address)
                self._link = link = WorkerLink(connection)
                self._move_in(link)
                return link
            except (ConnectionError, TimeoutError):
                connection.close()
                time.sleep(PAUSE)
        raise ConnectionError("no worker leads")

    def _lead_if_nobody_does(self) -> None:
        listener = socket.socket(socket.AF_UNIX)
        try:
            listener.bind(self._address)
        except OSError as error:
            listener.close()
            if error.errno == errno.EADDRINUSE:
                return
            raise
        listener.listen(seats.MAX_WORKERS)
        times, saved = self._backlog.times.memory[:], self._saved[:] if self._saved else b""
        self._leader = Leader(listener, self._queue, self._keys, times, saved)

    def _move_in(self, link: WorkerLink) -> None:
        (_, worker), (seats_file, times_file, rope) = link.receive()
        own_seats = seats.Seats(_mapped(seats_file), worker)
        self._backlog.share(own_seats, service_times.ServiceTimes(_mapped(times_file)))
        old_rope, self._rope = self._rope, socket.socket(fileno=rope)
        self._rope.setblocking(False)
        if old_rope:
            old_rope.close()
        if self._keys is not None:
            self._line.share(own_seats)
            with self._line.lock:
                self._line.events.add_reader(LOCAL)

    def _follow(self, link: WorkerLink) -> None:
        """Do as the leader says, until it or we must go."""
        commands = CommandFilter(1, None)
        untold = self._open.rows(self._backlog.known_until, "arrival")  # to a new leader
        while True:
            try:
                (kind, *content), files = link.receive()
            except TimeoutError:
                if self._keys is not None:  # A leader that stands still would never open a route.
                    self._line.lift_route_limits()
                    commands = commands.anew()
                continue
            except ConnectionError:
                if self._is_stopped and self._keys is not None:
                    self._answer(link, untold)
                return
            if kind == ASK:
                self._answer(link, untold)
                untold = []
            elif kind == ORDERS:
                if orders := commands.accept(content[0]):
                    self._line.obey(orders)
                self.max_waits = self.max_waits if content[1] is None else content[1]
            elif kind == SAVED:
                self._saved = _mapped(files[0])

    def _answer(self, link: WorkerLink, untold: list[Any]) -> None:
        self._backlog.catch_up()
        fields, is_all = [], False
        with self._line.lock:
            while not is_all:
                _, more, is_all = self._line.events.read(LOCAL)
                fields += more
            known_until, thresholds = self._backlog.known_until, self._line.thresholds
        rows = list(zip(*[iter(fields)] * FIELDS, strict=True))
        self._open.add(rows)
        if rows and untold:
            untold = [(min(time, rows[0][0]), *rest) for time, *rest in untold]
        link.send((untold + rows, known_until, self._stated() | {"thresholds": thresholds}))

    def hurry(self) -> None:
        """Have the leader look at the events without waiting for its next round."""
        if rope := self._rope:
            with suppress(OSError):  # It has been rung enough, or has gone.
                rope.send(b"!")

    def close(self, seconds: float = 2.0) -> None:
        self._is_stopped = True
        if self._leader:
            self._leader.close(seconds)
        with suppress(OSError):
            if self._link:
                self._link.stop_receiving()
        self._thread.join(seconds)

    def leave_to_parent(self) -> None:
        self._is_stopped = True
        if self._leader:
            self._leader.let_go()
        if self._link:
            self._link.close()


def _mapped(file: int) -> mmap.mmap:
    try:
        return mmap.mmap(file, 0)
    finally:
        os.close(file)
