"""Reports one backend's requests to the service, and keeps its limits at those commanded."""

import threading
import time
from collections import deque
from collections.abc import Mapping
from contextlib import closing

import structlog

from queuetune.adapters.client.address import Broker
from queuetune.adapters.client.commands import CommandFilter, Orders
from queuetune.adapters.client.errors import InputError
from queuetune.adapters.client.limits import CLASSES
from queuetune.adapters.client.reporter import Message, Reporter

from .admin import Admin, AdminError, ClassCounts
from .config import LARGEST, Ended, is_name, read_line, setting
from .log_listener import LogListener
from .sequence import Sequence

log = structlog.get_logger()

POLL, SERVERS_EVERY, WARN_EVERY = 0.02, 0.5, 30.0  # seconds

Limits = tuple[int | None, int | None]  # on a class's own content, and on the backend's


class HaproxyAgent:
    def __init__(self, admin: Admin, backend: str, commands: CommandFilter, dry_run: bool) -> None:
        try:
            pid, counts = admin.poll()
            if not (dry_run or admin.is_admin()):
                raise AdminError("the socket needs `level admin`; or use --dry-run")
        except AdminError as error:
            raise InputError(str(error)) from None
        self._admin = admin
        self._backend = backend
        self._commands = commands
        self._dry_run = dry_run
        self._lock = threading.Lock()  # The reporter's threads take events and bring orders.
        self._sequence = Sequence(pid, time.time(), counts)
        self._last_words: deque[Message] = deque(maxlen=8)  # of the processes before this one
        self._thresholds: dict[str, int] = {}
        self._wanted = {name: (each.limit, each.total) for name, each in counts.items()}
        self._servers: int | None = None
        self._servers_at = self._warned_at = -WARN_EVERY
        self._has_lines = False

    def run(self, queue: str, broker: Broker, log_port: int, stop: threading.Event) -> None:
        """Until `stop` is set. Only this thread talks to HAProxy."""
        with (
            closing(LogListener(log_port)) as listener,
            closing(Reporter(queue, broker, self._take, self._obey)),
        ):
            try:
                while not stop.is_set():
                    lines, due = list[Ended | None](), time.monotonic() + POLL
                    while (left := due - time.monotonic()) > 0:
                        lines += [read_line(each, self._backend) for each in listener.lines(left)]
                    try:
                        self._step(list(filter(None, lines)))
                    except AdminError as error:
                        self._warn("no HAProxy, will retry", why=str(error))
            finally:
                self._restore()

    def _step(self, lines: list[Ended]) -> None:
        (pid, counts), now = self._admin.poll(), time.time()
        if time.monotonic() - self._servers_at > SERVERS_EVERY:
            self._servers, self._servers_at = self._admin.servers(), time.monotonic()
        with self._lock:
            if not self._sequence.follows(pid, now, counts):
                log.info("HAProxy has started again", pid=pid)
                self._last_words.append(self._sequence.take(self._thresholds) | {"last": True})
                self._sequence = Sequence(pid, now, counts)
            corrections = self._sequence.corrections
            for line in lines:
                self._sequence.add_line(line)
            self._sequence.add_poll(now, counts)
            self._has_lines |= bool(lines)
        if self._sequence.corrections > corrections:
            cure = "Has each frontend the two lines of --print-config, and this --log-port?"
            self._warn("log lines are missing", **({} if self._has_lines else {"why": cure}))
        self._apply(self._wanted, counts)

    def _apply(self, wanted: Mapping[str, Limits], counts: Mapping[str, ClassCounts]) -> None:
        found = {name: (each.limit, each.total) for name, each in counts.items()}
        changes = (
            name for name, limits in wanted.items() if found.get(name, (None, None)) != limits
        )
        if not self._dry_run:
            self._admin.run(setting(self._admin.table, name, *wanted[name]) for name in changes)

    def _restore(self) -> None:
        with self._lock:
            self._last_words.append(self._sequence.take(self._thresholds) | {"last": True})
        try:
            counts = self._admin.poll()[1]
            self._apply(dict.fromkeys(counts, (None, None)), counts)
            log.info("nothing was changed" if self._dry_run else "the config's limits are restored")
        except AdminError as error:
            log.warning("cannot restore the limits", why=str(error))

    def _warn(self, event: str, **fields: str) -> None:
        if time.monotonic() - self._warned_at > WARN_EVERY:
            self._warned_at = time.monotonic()
            log.warning(event, **fields)

    def _obey(self, payload: bytes) -> None:
        if orders := self._commands.accept(payload):
            limits = _limits_of(orders)
            if orders.restore:
                limits = dict.fromkeys(self._wanted, (None, None))
            log.info("would set" if self._dry_run else "limits", own_and_total=limits)
            with self._lock:
                self._thresholds = self._thresholds | orders.thresholds
                self._wanted = dict(list((self._wanted | limits).items())[-CLASSES:])

    def _take(self) -> Message:
        with self._lock:
            if self._last_words:
                return self._last_words.popleft()
            return self._sequence.take(self._thresholds) | {"servers": self._servers}


def _limits_of(orders: Orders) -> dict[str, Limits]:
    limits: dict[str, Limits] = {
        name: (min(n, LARGEST), None) for name, n in orders.thresholds.items()
    }
    for name, tariff in orders.toll.classes.items() if orders.toll else ():
        total = min(max(tariff.total, tariff.min, 1), LARGEST)
        limits[name] = min(tariff.max, LARGEST), total if tariff.min < tariff.max else None
    return {name: each for name, each in limits.items() if is_name(name)}
