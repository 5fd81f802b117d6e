"""Reports one backend's requests to the service, and keeps its limits at those commanded."""

import math
import threading
import time
from collections import deque
from collections.abc import Mapping
from contextlib import closing, suppress

import structlog

from queuetune.adapters.agents.proxy import AdminError, LogListener, Warnings
from queuetune.adapters.agents.proxy_routes import RouteLimits
from queuetune.adapters.client.admission.commands import CommandFilter, Orders
from queuetune.adapters.client.errors import InputError
from queuetune.adapters.client.limits import CLASSES
from queuetune.adapters.client.transport.address import Broker
from queuetune.adapters.client.transport.reporter import Message, Reporter

from .admin import Admin, Counts
from .audit import PERIOD, Audit, Mismatch
from .config import MAX_LIMIT, Ended, class_and_route, is_name, read_line, setting
from .review import problems_in, read_config
from .route_map import RouteMap
from .sequence import Sequence, lanes_in
from .servers import Servers

log = structlog.get_logger()

POLL, SERVERS_EVERY = 0.02, 0.5  # seconds
MAX_LINE_BYTES = 2**16
LOG_CONNECTS_WITHIN = 2.0  # seconds. HAProxy tries once a second.
LIFTED_SECONDS = 60.0  # seconds without limits, after the events were last found wrong

_NO_LINES = "Has each frontend the log lines of --print-config, this --log-port, and no logasap?"
_SOME_LINES = (
    "Does a frontend lack our log lines, or have dontlog-normal, logasap or a silent level?"
)

Limits = tuple[int | None, int | None]  # those of one entry of the stick table
LIFTED: Limits = None, None


class _Lines:
    """Reads the log lines of one connection."""

    def __init__(self) -> None:
        self._rest = b""

    def __call__(self, data: bytes) -> list[bytes]:
        *lines, rest = (self._rest + data).split(b"\n")
        self._rest = rest[:MAX_LINE_BYTES]
        return lines


class HaproxyAgent:
    def __init__(self, admin: Admin, backend: str, commands: CommandFilter, dry_run: bool) -> None:
        try:
            pid, counts = admin.poll()
            if not (dry_run or admin.is_admin()):
                raise AdminError("the socket needs `level admin`; or use --dry-run")
            _review(admin, backend)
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
        self._wanted = {key: (n.limit, n.total) for key, n in counts.items() if is_name(key)}
        self._routes, self._route_limits = RouteMap(admin, backend), RouteLimits(commands)
        self._servers: int | None = None
        self._server_limits, self._servers_at = Servers(), -math.inf
        self._warnings = Warnings()
        self._audit: Audit | None = None
        self._distrust_until = -math.inf
        self._has_lines = False

    def run(self, queue: str, broker: Broker, log_port: int, stop: threading.Event) -> None:
        """Until `stop` is set. Only this thread talks to HAProxy."""
        with closing(LogListener(log_port, _Lines)) as listener:
            # A rejection whose line comes late would pass for an admitted request.
            listener.wait_for_connection(LOG_CONNECTS_WITHIN)
            with suppress(AdminError):
                pid, counts = self._admin.poll()
                self._sequence = Sequence(pid, time.time(), counts)
            on_settings = self._routes.learnt.note_settings
            reporter = Reporter(queue, broker, self._take, self._obey, on_settings=on_settings)
            with closing(reporter):
                try:
                    while not stop.is_set():
                        if not reporter.is_unheard:
                            self._route_limits.note_service()
                        self._follow(listener)
                finally:
                    self._restore()

    def _follow(self, listener: LogListener[bytes]) -> None:
        lines = [read_line(each, self._backend) for each in listener.read_for(POLL)]
        try:
            self._step(list(filter(None, lines)))
        except AdminError as error:
            self._warnings.tell("no HAProxy, will retry", why=str(error))

    def _step(self, lines: list[Ended]) -> None:
        (pid, counts), now = self._admin.poll(), time.time()
        with self._lock:
            if not self._sequence.follows(pid, now, counts):
                log.info("HAProxy has started again", pid=pid)
                self._last_words.append(self._sequence.take(self._thresholds) | {"last": True})
                self._sequence, self._audit = Sequence(pid, now, counts), None
            corrections = self._sequence.corrections
            for line in lines:
                self._sequence.add_line(line)
            self._sequence.add_poll(now, counts)
            self._has_lines |= bool(lines)
        if self._sequence.corrections > corrections:
            self._warnings.tell(
                "log lines are missing", why=_SOME_LINES if self._has_lines else _NO_LINES
            )
        self._add_to_audit(lines)
        if time.monotonic() - self._servers_at > SERVERS_EVERY:
            backend, servers = self._admin.stats()
            self._servers = self._server_limits.count(backend, servers)
            self._servers_at = time.monotonic()
            self._check(int(backend["stot"]), self._tracked(counts))
        if self._dry_run:
            return
        for line in lines:
            self._routes.learn(line)
        self._routes.update(pid)
        is_distrusted = time.monotonic() < self._distrust_until
        self._apply({} if is_distrusted else self._wanted | self._of_routes(counts), counts)

    def _tracked(self, counts: Mapping[str, Counts]) -> int:
        return self._admin.exempt + sum(each.offered for each in counts.values())

    def _add_to_audit(self, lines: list[Ended]) -> None:
        if audit := self._audit:
            polled, logged = self._sequence.jobs
            audit.polled_jobs += polled
            audit.logged_jobs += logged
            audit.ended += sum(each.event != "drop" for each in lines)

    def _check(self, requests: int, tracked: int) -> None:
        if self._audit and time.monotonic() - self._audit.began < PERIOD:
            return
        tracked_since = self._tracked(self._admin.poll()[1])
        found = set(self._audit.mismatches(requests, tracked_since) if self._audit else ())
        self._audit = Audit(time.monotonic(), requests, tracked)
        if Mismatch.EARLY in found:
            self._distrust_until = time.monotonic() + LIFTED_SECONDS
        for each in found:
            self._warnings.tell("our counts and HAProxy's disagree", why=each.value)

    def _of_routes(self, counts: Mapping[str, Counts]) -> dict[str, Limits]:
        """HAProxy cannot add up the routes that a command leaves to `*`. Each gets that limit."""
        limits: dict[str, Limits] = {}
        routes = self._route_limits
        for lane in lanes_in(counts) if routes else ():
            class_, route = class_and_route(lane)
            limits[f"{class_}/"] = _fitted(routes.of("", class_)), routes.least(class_) or None
            if route:
                limits[lane] = _fitted(routes.of(route, class_)), None
        return limits

    def _apply(self, wanted: Mapping[str, Limits], counts: Mapping[str, Counts]) -> None:
        """Every limit that is not wanted is lifted."""
        found = {key: (each.limit, each.total) for key, each in counts.items()}
        self._admin.run(
            setting(self._admin.table, key, *limits)
            for key in {**found, **wanted}
            if (limits := wanted.get(key, LIFTED)) != found.get(key, LIFTED)
        )

    def _restore(self) -> None:
        with self._lock:
            self._last_words.append(self._sequence.take(self._thresholds) | {"last": True})
        try:
            if not self._dry_run:
                self._apply({}, self._admin.poll()[1])
                self._routes.withdraw()
            log.info("nothing was changed" if self._dry_run else "the config's limits are restored")
        except AdminError as error:
            log.warning("cannot restore the limits", why=str(error))

    def _obey(self, payload: bytes) -> None:
        if orders := self._commands.accept(payload):
            limits = dict.fromkeys(self._wanted, LIFTED) if orders.restore else _limits_of(orders)
            self._route_limits.obey(orders)
            routes = {name: each.limits for name, each in orders.routes.items()}
            event = "would set" if self._dry_run else "limits"
            log.info(event, own_and_total=limits, routes=routes)
            with self._lock:
                self._thresholds = self._thresholds | orders.thresholds
                self._wanted = dict(list((self._wanted | limits).items())[-CLASSES:])

    def _take(self) -> Message:
        with self._lock:
            if self._last_words:
                return self._last_words.popleft()
            return self._sequence.take(self._thresholds) | {"servers": self._servers}


def _review(admin: Admin, backend: str) -> None:
    """Raises InputError if the config cannot work."""
    if (config := read_config(admin.config_paths())) is None:
        log.info("cannot read HAProxy's config, so its faults will show only under traffic")
        return
    problems = list(problems_in(config, backend))
    if fatal := [each.text for each in problems if each.is_fatal]:
        raise InputError(f"HAProxy's config cannot work with the agent: {'; '.join(fatal)}")
    for each in problems:
        log.warning("in HAProxy's config", why=each.text)


def _fitted(limit: int | None) -> int | None:
    return None if limit is None else min(limit, MAX_LIMIT)


def _limits_of(orders: Orders) -> dict[str, Limits]:
    limits: dict[str, Limits] = {
        name: (min(n, MAX_LIMIT), None) for name, n in orders.thresholds.items()
    }
    for name, class_rules in orders.toll.classes.items() if orders.toll else ():
        total = min(max(class_rules.total, class_rules.min, 1), MAX_LIMIT)
        limits[name] = (
            min(class_rules.max, MAX_LIMIT),
            total if class_rules.min < class_rules.max else None,
        )
    return {name: each for name, each in limits.items() if is_name(name)}
