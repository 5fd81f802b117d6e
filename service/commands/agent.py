"""`queuetune agent`."""

import argparse
import signal
import threading

from queuetune.adapters.client import limits
from queuetune.adapters.client.address import Broker
from queuetune.adapters.client.commands import CommandFilter
from queuetune.adapters.client.errors import InputError, needs_extra, quoted
from queuetune.service.config import load_config
from queuetune.service.logs import configure_logs, log


def run(args: argparse.Namespace) -> None:
    settings = load_config(args)
    name = args.queue or (args.dev if args.kind == "tc" else args.dramatiq_queue)
    configure_logs("info")
    stop = threading.Event()
    for number in {signal.SIGINT, signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM)}:
        signal.signal(number, lambda *_: stop.set())
    broker = settings.service.connection(args.broker)
    if problem := limits.queue_name_problem(name, broker.is_nats):
        raise InputError(f"--queue: {quoted(name)} {problem}")
    if args.kind == "tc":
        low, high = (table.get("*") for table in (settings.defaults.min, settings.defaults.max))
        _tc(args, name, broker, (low, high), stop)
    else:
        _dramatiq(
            args, name, broker, CommandFilter(settings.defaults.min, settings.defaults.max), stop
        )


def _tc(
    args: argparse.Namespace,
    name: str,
    broker: Broker,
    bounds: tuple[int | None, int | None],
    stop: threading.Event,
) -> None:
    from queuetune.adapters.agents.tc.agent import Agent
    from queuetune.adapters.agents.tc.counters import Unfolder
    from queuetune.adapters.agents.tc.netlink import Fifo

    fifo = Fifo(args.dev, args.handle)
    Unfolder(fifo.read(), sized=False).unfold([])  # Loads a kernel, which would stall the polling.
    agent = Agent(fifo, *bounds, args.dry_run)
    unit = "size" if fifo.kind == "bfifo" else "jobs"
    log.info("watching", queue=name, kind=fifo.kind, limit=agent.original, service_needs_unit=unit)
    agent.run(name, broker, stop)


def _dramatiq(
    args: argparse.Namespace,
    name: str,
    broker: Broker,
    commands: CommandFilter,
    stop: threading.Event,
) -> None:
    with needs_extra("dramatiq"):
        from queuetune.adapters.agents.ledger import Ledger
        from queuetune.adapters.agents.ledger_agent import LedgerAgent
        from queuetune.adapters.agents.redis_access import connect

    redis = connect(args.redis, args.namespace)
    ledger = Ledger(redis, args.namespace, args.dramatiq_queue)
    log.info("watching", queue=name)
    LedgerAgent(redis, ledger, commands, args.dry_run).run(name, broker, stop)
