"""Connects a ledger to the service: its events go out, and the thresholds come in."""

import threading
from collections.abc import Callable
from typing import Any

import structlog

from queuetune.adapters.client.admission.commands import MAX_LIMIT, CommandFilter, Orders
from queuetune.adapters.client.transport.address import Broker
from queuetune.adapters.client.transport.reporter import Reporter

from .ledger import Ledger
from .redis_access import demotion

log = structlog.get_logger()

ROUND = 1.0  # seconds
RECONCILE_EVERY = 5  # rounds
GRACE = 5  # seconds in which a producer must get an admitted job into Redis


class LedgerAgent:
    """`find` is asked in each round for the ledger, and told whether the last round went well."""

    def __init__(
        self, find: Callable[[bool], Ledger], commands: CommandFilter, dry_run: bool
    ) -> None:
        self._find, self._commands, self._dry_run = find, commands, dry_run
        self._ledger = find(True)
        self._orders: Orders | None = None
        self._settings: dict[str, Any] = {}  # of the queue, as the service last told them
        self._lock = threading.Lock()  # Or a repeat could overwrite a newer command.
        self._problem: str | None = None

    def run(self, queue: str, broker: Broker, stop: threading.Event) -> None:
        reporter = Reporter(
            queue, broker, lambda: self._ledger.take(), self._obey, on_settings=self._note_settings
        )
        rounds = 0
        while not stop.wait(ROUND):
            rounds += 1
            try:
                self._ledger = self._find(not self._problem)
                if not (problem := demotion(self._ledger.redis)):
                    self._apply(None)  # Redis may have been away, or lost them.
                    if rounds % RECONCILE_EVERY == 0:
                        self._ledger.reconcile(GRACE)
            except Exception as error:  # Celery has errors of its own for a broker that is away.
                problem = str(error)
            if problem and problem != self._problem:
                log.warning("no Redis, will retry", why=problem)
            self._problem = problem
        reporter.close()

    def _note_settings(self, settings: dict[str, Any]) -> None:
        self._settings = settings

    def _obey(self, payload: bytes) -> None:
        if orders := self._commands.accept(payload):
            event = "would set" if self._dry_run else "thresholds"
            log.info(event, thresholds=orders.thresholds, toll=orders.toll is not None)
            self._apply(None if self._dry_run else orders)

    def _apply(self, orders: Orders | None) -> None:
        """These, or the last ones again."""
        with self._lock:
            if orders and self._orders and not self._orders.restore:
                orders = orders._replace(thresholds=self._orders.thresholds | orders.thresholds)
            self._orders = orders or self._orders
            if self._orders and self._orders.restore:
                self._ledger.forget_orders()
                # The service has gone into shadow mode, as its receipts will say.
                self._orders, self._settings = None, self._settings | {"shadow": True}
            elif self._orders:
                self._ledger.set_thresholds(self._orders.thresholds)
                self._ledger.set_toll(self._orders.toll)
            if not self._dry_run:
                self._set_bounds()

    def _set_bounds(self) -> None:
        """In shadow mode the service's min and max only bound its advice."""
        is_shadow = self._settings.get("shadow") is True
        stated = {} if is_shadow else self._settings
        bounds = self._commands.stated_bounds(stated.get("min", {}), stated.get("max", {}))
        if self._orders and self._orders.admit_all:
            bounds = {"*": (MAX_LIMIT, MAX_LIMIT)}
        self._ledger.set_bounds(bounds, is_shadow and not self._orders)
