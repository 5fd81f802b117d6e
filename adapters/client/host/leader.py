"""The thread in one of the workers that admits the others, and runs the tuner for all.

Its own worker is a member like any other. In each round it asks all members for their events, feeds
those to the tuner, and passes on the commands.
"""

import logging
import math
import mmap
import os
import select
import socket
import threading
import time
from contextlib import suppress
from typing import Any

from pydantic_core import to_json

from ..admission import seats, service_times
from ..local.collector import SharedFile
from ..local.tuning import HAS_FAILED, MAX_PAUSE, MIN_PAUSE, Keys, Tuning
from ..local.tuning_thread import INTERVAL
from ..transport.pace import MIN_GAP
from .link import WorkerLink
from .merge import Merge

log = logging.getLogger("queuetune")

WELCOME, ASK, ORDERS, SAVED = "welcome", "ask", "orders", "saved"  # what a member is sent
MAX_ANSWER_SECONDS = 0.03  # A busy member's events wait for the next round.
SAVE_EVERY = 5.0  # seconds. Whoever leads next has missed what was learnt since.


def new_file(size: int, content: bytes = b"") -> int:
    """One in memory, which only those can reach who are sent it."""
    file = os.memfd_create("queuetune")
    os.ftruncate(file, size)
    os.pwrite(file, content, 0)
    return file


class Leader:
    """With no `keys`, the workers share only their counts.

    `times` and `saved` are the service times and the tuner that the last leader has left.
    """

    def __init__(
        self, listener: socket.socket, queue: str, keys: Keys | None, times: bytes, saved: bytes
    ) -> None:
        self._listener, self._queue, self._keys, self._saved = listener, queue, keys, saved
        self._bell, self._rope = socket.socketpair(type=socket.SOCK_DGRAM)  # to hurry a round
        self._files = [new_file(seats.SIZE), new_file(service_times.SIZE, times)]
        self._seats = seats.Seats(mmap.mmap(self._files[0], seats.SIZE))
        self._members: dict[WorkerLink, int] = {}  # with each one's number
        self._asked: set[WorkerLink] = set()  # and yet to answer
        self._merge, self._metrics = Merge(), SharedFile()
        self._tuning: Tuning | None = None
        self._stated: dict[str, Any] = {}  # the thresholds and servers that members have reported
        self._command: dict[str, Any] = {"version": 0, "thresholds": {}}
        self._sent_waits: dict[str, float] = {}
        self._saved_at = self._paused_until = -math.inf
        self._has_learnt = self._is_stopped = False
        self._thread = threading.Thread(target=self._run, name="queuetune-leader", daemon=True)
        self._thread.start()

    def _run(self) -> None:
        pause = MIN_PAUSE
        try:
            while not self._is_stopped:
                began = time.monotonic()
                self._gather()
                try:
                    self._tune()
                except Exception:
                    self._start_again(pause)
                    pause = min(2 * pause, MAX_PAUSE)
                self._listen(began + MIN_GAP)
                self._listen(began + INTERVAL, until_bell=True)
            self._hand_over()
        finally:
            self.let_go()

    # The members

    def _listen(self, until: float, until_bell: bool = False, until_answers: bool = False) -> None:
        while (seconds := until - time.monotonic()) > 0 and (self._asked or not until_answers):
            sources = {each.fileno(): each for each in self._members}
            poll = select.poll()
            for file in (*sources, self._listener.fileno(), *[self._bell.fileno()] * until_bell):
                poll.register(file, select.POLLIN)
            ready = [file for file, _ in poll.poll(1000 * seconds)]
            for link in filter(None, map(sources.get, ready)):
                self._hear(link)
            if self._listener.fileno() in ready:
                self._welcome()
            if self._bell.fileno() in ready:
                self._bell.recv(1)
                return

    def _welcome(self) -> None:
        try:
            link = WorkerLink(self._listener.accept()[0])
        except OSError:
            return
        if (worker := self._seats.add_worker(link.pid or 1)) is None:
            link.close()
            return
        self._members[link] = worker
        self._send(link, (WELCOME, worker), *self._files, self._rope.fileno())
        self._send(link, self._orders())
        self._saved_at = -math.inf  # It may be the next to lead.

    def _send(self, link: WorkerLink, message: tuple[Any, ...], *files: int) -> None:
        try:
            link.send(message, files)
        except OSError:
            self._remove(link)

    def _hear(self, link: WorkerLink) -> None:
        try:
            (rows, known_until, stated), _ = link.receive()
        except OSError:
            self._remove(link)
            return
        self._merge.add(self._members[link], rows, known_until)
        thresholds = self._stated.get("thresholds", {}) | stated["thresholds"]
        self._stated = stated | {"thresholds": thresholds | self._command["thresholds"]}
        self._asked.discard(link)

    def _remove(self, link: WorkerLink) -> None:
        if (worker := self._members.pop(link, None)) is not None:
            self._seats.remove_worker(worker)
            self._merge.remove(worker, time.monotonic())
            self._asked.discard(link)
            link.close()

    def _gather(self) -> None:
        for link in self._members.keys() - self._asked if self._keys is not None else ():
            self._asked.add(link)
            self._send(link, (ASK,))
        self._listen(time.monotonic() + MAX_ANSWER_SECONDS, until_answers=True)

    def _tell_all(self, message: tuple[Any, ...], *files: int) -> None:
        for link in list(self._members):
            self._send(link, message, *files)

    # The tuner

    def _tune(self) -> None:
        message, now = self._merge.take(), time.monotonic()
        if self._keys is None or now < self._paused_until or not (message or self._tuning):
            return
        tuning = self._tuning or self._begin(self._keys)
        commands = tuning.feed(message | self._stated) if message else []
        self._has_learnt |= bool(message)
        for command in commands:
            self._note(
                command | {"thresholds": self._command["thresholds"] | command["thresholds"]}
            )
        if is_due := tuning.review():
            self._metrics.write(tuning.samples)
        if commands or is_due or tuning.max_waits.keys() != self._sent_waits.keys():
            self._sent_waits = tuning.max_waits
            self._tell_all(self._orders())
        if now - self._saved_at > SAVE_EVERY:
            self._save()

    def _begin(self, keys: Keys) -> Tuning:
        saved, self._saved = self._saved, b""
        self._tuning = Tuning(self._queue, keys, time.monotonic, saved)
        if saved:
            self._note(self._tuning.resume())
        log.info("%s: this worker tunes the gates of all workers on its host", self._queue)
        return self._tuning

    def _note(self, command: dict[str, Any]) -> None:
        self._command = command | {"version": self._command["version"] + 1}

    def _orders(self) -> tuple[Any, ...]:
        command = to_json(self._command) if self._command["version"] else b""
        return ORDERS, command, dict(self._tuning.max_waits) if self._tuning else None

    def _start_again(self, pause: float) -> None:
        log.exception(HAS_FAILED, self._queue)
        if self._tuning:
            self._tuning.close()
        self._tuning, self._stated, self._paused_until = None, {}, time.monotonic() + pause
        self._note({"thresholds": {}, "restore": True})
        self._tell_all(self._orders())

    def _save(self) -> None:
        if self._tuning and self._has_learnt and len(self._members) > self._is_stopped:
            saved = self._tuning.save()
            self._tell_all((SAVED,), file := new_file(len(saved), saved))
            os.close(file)
            self._saved_at, self._has_learnt = time.monotonic(), False

    def _hand_over(self) -> None:
        self._gather()
        self._tune()
        self._save()
        if self._tuning:
            self._metrics.write(self._tuning.samples, is_last=True)

    def close(self, seconds: float) -> None:
        self._is_stopped = True
        with suppress(OSError):
            self._rope.send(b"!", socket.MSG_DONTWAIT)
        self._thread.join(seconds)

    def let_go(self) -> None:
        """Close all that we hold. The child of a fork must, or nobody would see us die."""
        self._is_stopped, self._keys = True, None
        files, self._files = self._files, []
        for file in files:
            os.close(file)
        for each in (self._listener, self._bell, self._rope, *self._members, self._tuning):
            if each:
                each.close()
