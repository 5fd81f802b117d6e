"""Reports one cluster's requests to the service, and keeps its limits at those commanded."""

import re
import threading
import time
from collections import deque
from contextlib import closing, suppress

import msgpack
import structlog

from queuetune.adapters.agents.proxy import AdminError, LogListener, Warnings
from queuetune.adapters.agents.proxy_routes import LearntRoutes, RouteLimits
from queuetune.adapters.client.admission.commands import CommandFilter
from queuetune.adapters.client.errors import InputError
from queuetune.adapters.client.transport.address import Broker
from queuetune.adapters.client.transport.reporter import Message, Reporter

from .admin import MAX_LIMIT, EnvoyAdmin
from .audit import EnvoyAudit
from .breaker import for_routes
from .config import log_cluster, read_entry
from .requests import RequestEvents

log = structlog.get_logger()

STEP, POLL_EVERY = 0.02, 0.3  # seconds
LOG_CONNECTS_WITHIN = 1.5  # seconds. Envoy tries at least once a second.
MIN_UNHELD_SECONDS = 2.0  # In a line that all share, some routes get their limits a little sooner.
MAX_MESSAGE_BYTES = 2**24

_UNSEEN = (
    "many requests of the cluster are not in our log, so no limit is set. Has each router that "
    "uses it the lines of --print-config, with this --log-port? Is traffic mirrored to it?"
)
_OWN_LINE = (
    "requests wait in Envoy for a connection, where the limit does not count them: raise the "
    "cluster's max_connections to 1024 or more"
)
_NO_HOSTS = "it has no endpoints, so Envoy answers 503 by itself and logs nothing for us"
_UNHELD = (
    "{route} should be limited, but the breaker that it shares would reject other routes too. "
    "Give it its own with --print-config --route {flag}"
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
            self._states = admin.states()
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
        self._thresholds: dict[str, int | None] = {}  # None asks for that of the config.
        self._sent: dict[str, int | None] = {}
        self._routes, self._route_limits = LearntRoutes(), RouteLimits(commands)
        self._unheld_since: dict[str, float] = {}  # by class
        self._undercut: dict[str, int] = {}  # a class's own limit, while its routes' is lower
        self._was_away = False
        self._begin(time.time())

    def _begin(self, now: float) -> None:
        self._requests = RequestEvents(now, self._active, self._routes)
        self._audit, self._polled_at = EnvoyAudit(now, self._total), time.monotonic()

    @property
    def _active(self) -> dict[str, int]:
        return {class_: each.active for class_, each in self._states.items()}

    @property
    def _total(self) -> int:
        return sum(each.total for each in self._states.values())

    def run(self, queue: str, broker: Broker, stop: threading.Event) -> None:
        """Until `stop` is set. Only this thread talks to Envoy."""
        if any(each.max_connections < each.limit for each in self._states.values()):
            log.warning("in Envoy's config", why=f"under load, {_OWN_LINE}")
        with closing(LogListener(self._log_port, _FluentdMessages)) as listener:
            listener.read_for(LOG_CONNECTS_WITHIN)
            with suppress(AdminError):
                self._states = self._admin.states()
                self._begin(time.time())
            on_settings = self._routes.note_settings
            reporter = Reporter(queue, broker, self._take, self._obey, on_settings=on_settings)
            with closing(reporter):
                try:
                    while not stop.is_set():
                        if not reporter.is_unheard:
                            self._route_limits.note_service()
                        self._step(listener.read_for(STEP))
                finally:
                    self._restore()

    def _step(self, records: list[object]) -> None:
        classes = {each.logged_name: class_ for class_, each in self._states.items()}
        with self._lock:
            for entry in filter(None, (read_entry(each, classes) for each in records)):
                self._requests.add(entry)
                if entry.is_start:
                    self._audit.add_start(entry.time)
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
        asked, states, answered = time.time(), self._admin.states(), time.time()
        with self._lock:
            self._states = states
            if self._was_away:
                log.info("Envoy answers again")
                self._last_words.append(self._message() | {"last": True})
                self._was_away = False
                self._begin(answered)
            self._requests.add_poll(asked, answered, self._active)
        self._audit.add_poll(asked, answered, self._total)
        if any(each.active >= each.max_connections < each.limit for each in states.values()):
            self._warnings.tell("in Envoy's config", _OWN_LINE)
        if not all(each.hosts for each in states.values()):
            self._warnings.tell("the cluster is down", _NO_HOSTS)
        if self._audit.is_blind:
            self._warnings.tell("our counts and Envoy's disagree", _UNSEEN)
        elif self._requests.corrections:
            self._warnings.tell("our counts and Envoy's disagree", "entries of the log were lost")
        self._requests.corrections = 0

    def _apply(self) -> None:
        """Give Envoy the limits, also when it has lost them, as after a restart.

        A breaker that we have had no limit for keeps what it has, which may be an earlier agent's.
        """
        for class_, state in list(self._states.items()):
            limit = self._limit_of(class_, state.limit)
            if self._audit.is_blind:
                limit = None
            elif limit is None and not (class_ in self._thresholds or class_ in self._sent):
                continue
            is_due = limit != self._sent.get(class_, -1) or limit not in (None, state.limit)
            if is_due and not self._dry_run:
                self._admin.set_limit(class_, limit)
                self._sent[class_], self._states = limit, self._admin.states()

    def _limit_of(self, class_: str, in_force: int) -> int | None:
        """The class's own limit, or that for its routes if it is lower."""
        verdict = for_routes(self._route_limits, class_, self._requests.recent_routes[class_])
        now, own = time.monotonic(), self._thresholds.get(class_)
        if verdict.unheld_route is None:
            self._unheld_since.pop(class_, None)
        elif now - self._unheld_since.setdefault(class_, now) > MIN_UNHELD_SECONDS:
            self._warnings.tell("a route needs a breaker", _advice(verdict.unheld_route))
        higher = self._undercut.get(class_, in_force) if own is None else own
        if verdict.limit is None or verdict.limit >= higher:
            self._undercut.pop(class_, None)
            return own
        self._undercut[class_] = higher
        return verdict.limit

    def _restore(self) -> None:
        with self._lock:
            self._last_words.append(self._message() | {"last": True})
        try:
            for class_ in () if self._dry_run else self._states:
                self._admin.set_limit(class_, None)
            log.info("nothing was changed" if self._dry_run else "the config's limits are restored")
        except AdminError as error:
            log.warning("cannot restore the limits", why=str(error))

    def _obey(self, payload: bytes) -> None:
        if not (orders := self._commands.accept(payload)):
            return
        limits: dict[str, int | None] = {
            name: min(n, MAX_LIMIT) for name, n in orders.thresholds.items() if name in self._states
        }
        if orders.restore or orders.admit_all:
            limits = dict.fromkeys(self._states, None if orders.restore else MAX_LIMIT)
        self._thresholds = self._thresholds | limits
        self._route_limits.obey(orders)
        routes = {name: each.limits for name, each in orders.routes.items()}
        log.info("would set" if self._dry_run else "limits", max_requests=limits, routes=routes)

    def _message(self) -> Message:
        limits = {class_: each.limit for class_, each in self._states.items()}
        return self._requests.take() | {"thresholds": limits | self._undercut}

    def _take(self) -> Message:
        with self._lock:
            return self._last_words.popleft() if self._last_words else self._message()


def _advice(route: str) -> str:
    """A label hides the uncommon words of a path, and so does the flag."""
    path = re.sub(r"\{~\w+\}", "WORD", route.partition(" ")[2]) or "/PATH"
    return _UNHELD.format(route=route or "a route that has never answered", flag=f"'{path}=CLASS'")
