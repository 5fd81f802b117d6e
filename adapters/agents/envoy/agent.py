"""Reports one cluster's requests to the service, and keeps its limit at the one commanded."""

import threading
import time
from collections import deque
from contextlib import closing, suppress

import msgpack
import structlog

from queuetune.adapters.agents.proxy import AdminError, LogListener, Warnings
from queuetune.adapters.client.admission.commands import CommandFilter
from queuetune.adapters.client.errors import InputError
from queuetune.adapters.client.transport.address import Broker
from queuetune.adapters.client.transport.reporter import Message, Reporter

from .admin import MAX_LIMIT, ClusterState, EnvoyAdmin
from .config import Entry, log_cluster, read_entry
from .requests import CLASS, RequestEvents

log = structlog.get_logger()

STEP, POLL_EVERY = 0.02, 0.3  # seconds
LOG_CONNECTS_WITHIN = 1.5  # seconds. Envoy tries at least once a second.
AUDIT_EVERY, MIN_AUDITED_REQUESTS = 3.0, 10  # seconds, and requests that Envoy counts in them
MIN_SEEN_SHARE = 0.7  # of those, that we must have had in the log, or we set no limit
MAX_MESSAGE_BYTES = 2**24

_UNSEEN = (
    "many requests of the cluster are not in our log, so no limit is set. Has each router that "
    "uses it the lines of --print-config, with this --log-port? Is traffic mirrored to it?"
)
_OWN_LINE = (
    "requests wait in Envoy for a connection, where the limit does not count them: raise the "
    "cluster's max_connections to 1024 or more"
)


class _FluentdMessages:
    """Reads one connection in Forward mode: each message is a tag, and timed records."""

    def __init__(self) -> None:
        self._unpacker = msgpack.Unpacker(
            max_buffer_size=MAX_MESSAGE_BYTES, unicode_errors="replace"
        )

    def __call__(self, data: bytes) -> list[object]:
        try:
            self._unpacker.feed(data)
            return [record for message in self._unpacker for _, record in message[1]]
        except (msgpack.UnpackException, TypeError, LookupError) as error:
            raise ValueError from error


class EnvoyAgent:
    def __init__(
        self, admin: EnvoyAdmin, log_port: int, commands: CommandFilter, dry_run: bool
    ) -> None:
        try:
            self._state = admin.state()
            if log_cluster(log_port) not in admin.clusters():
                raise AdminError(
                    f"Envoy has no cluster {log_cluster(log_port)}: add the lines of --print-config"
                )
            if not dry_run:
                admin.check_may_set()
        except AdminError as error:
            raise InputError(str(error)) from None
        self._admin, self._log_port, self._commands = admin, log_port, commands
        self._dry_run, self._warnings = dry_run, Warnings()
        self._lock = threading.Lock()  # The reporter's threads take events and bring orders.
        self._last_words: deque[Message] = deque(maxlen=8)  # of the processes before this one
        self._wanted: int | None = self._state.limit  # None asks for that of the config.
        self._sent: int | None = self._wanted
        self._is_commanded = self._is_blind = self._was_away = False
        self._begin(self._state)

    def _begin(self, state: ClusterState) -> None:
        self._requests = RequestEvents(time.time(), state.active)
        self._polled_at = self._audited_at = time.monotonic()
        self._audited = state.total, 0

    def run(self, queue: str, broker: Broker, stop: threading.Event) -> None:
        """Until `stop` is set. Only this thread talks to Envoy."""
        if self._state.max_connections < self._state.limit:
            log.warning("in Envoy's config", why=f"under load, {_OWN_LINE}")
        with closing(LogListener(self._log_port, _FluentdMessages)) as listener:
            listener.read_for(LOG_CONNECTS_WITHIN)
            with suppress(AdminError):
                self._begin(self._admin.state())
            with closing(Reporter(queue, broker, self._take, self._obey)):
                try:
                    while not stop.is_set():
                        name = self._state.logged_name
                        entries = (read_entry(each, name) for each in listener.read_for(STEP))
                        self._step(list(filter(None, entries)))
                finally:
                    self._restore()

    def _step(self, entries: list[Entry]) -> None:
        with self._lock:
            for entry in entries:
                self._requests.add(entry.time, entry)
            self._requests.release(time.time())
        try:
            if time.monotonic() - self._polled_at > POLL_EVERY:
                self._polled_at = time.monotonic()
                self._poll()
            if not self._was_away:
                self._apply()
        except AdminError as error:
            self._was_away = True
            self._warnings.tell("no Envoy, will retry", str(error))

    def _poll(self) -> None:
        state = self._admin.state()
        with self._lock:
            if self._was_away:
                log.info("Envoy answers again")
                self._last_words.append(self._message() | {"last": True})
                self._begin(state)
            self._state, self._was_away = state, False
            self._requests.add(time.time(), state.active)
        if state.active >= state.max_connections < state.limit:
            self._warnings.tell("in Envoy's config", _OWN_LINE)
        if time.monotonic() - self._audited_at > AUDIT_EVERY:
            self._audit(state.total)

    def _audit(self, total: int) -> None:
        """The total falls when a host goes, and then tells nothing."""
        counted, seen = total - self._audited[0], self._requests.starts - self._audited[1]
        if 0 <= counted < MIN_AUDITED_REQUESTS:
            return
        self._audited, self._audited_at = (total, self._requests.starts), time.monotonic()
        self._is_blind = seen < MIN_SEEN_SHARE * counted
        if self._is_blind:
            self._warnings.tell("our counts and Envoy's disagree", _UNSEEN)
        elif self._requests.corrections:
            self._warnings.tell("our counts and Envoy's disagree", "entries of the log were lost")
        self._requests.corrections = 0

    def _apply(self) -> None:
        """Give Envoy the limit, also when it has lost it, as after a restart."""
        limit = None if self._is_blind else self._wanted
        is_due = limit != self._sent or (
            self._is_commanded and limit not in (None, self._state.limit)
        )
        if is_due and not self._dry_run:
            self._admin.set_limit(limit)
            self._sent, self._state = limit, self._admin.state()

    def _restore(self) -> None:
        with self._lock:
            self._last_words.append(self._message() | {"last": True})
        try:
            if not self._dry_run:
                self._admin.set_limit(None)
            log.info("nothing was changed" if self._dry_run else "the config's limit is restored")
        except AdminError as error:
            log.warning("cannot restore the limit", why=str(error))

    def _obey(self, payload: bytes) -> None:
        orders = self._commands.accept(payload)
        if orders and (orders.restore or orders.admit_all or CLASS in orders.thresholds):
            limit = min(orders.thresholds.get(CLASS, MAX_LIMIT), MAX_LIMIT)
            self._wanted, self._is_commanded = None if orders.restore else limit, True
            log.info("would set" if self._dry_run else "limit", max_requests=self._wanted)

    def _message(self) -> Message:
        return self._requests.take() | {"thresholds": {CLASS: self._state.limit}}

    def _take(self) -> Message:
        with self._lock:
            return self._last_words.popleft() if self._last_words else self._message()
