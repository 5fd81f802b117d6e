"""`queuetune agent`."""

import argparse
import signal
import threading

from queuetune.adapters.client import limits
from queuetune.adapters.client.address import Broker, read_secret
from queuetune.adapters.client.errors import InputError, needs_extra, quoted
from queuetune.adapters.client.reporter import CommandFilter, Reporter
from queuetune.service.config import load_config
from queuetune.service.logs import configure_logs, log

RECONCILE_EVERY = 5.0  # seconds
GRACE = 5  # seconds in which a producer must get an admitted job into Redis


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
        import redis
    from queuetune.adapters.agents.ledger import Ledger

    try:
        password = read_secret("redis_password", None)
        client = redis.Redis.from_url(args.redis, password=password, socket_timeout=5)
        client.ping()
    except ValueError:
        raise InputError("--redis: write it as redis://HOST:PORT/DB") from None
    except redis.RedisError as error:
        raise InputError(f"--redis: {error}") from None
    ledger = Ledger(client, args.namespace, args.dramatiq_queue)
    latest: dict[str, int] = {}

    def obey(payload: bytes) -> None:
        if command := commands.accept(payload):
            log.info("would set" if args.dry_run else "thresholds", thresholds=command[0])
            latest.update({} if args.dry_run else command[0])
            ledger.set_thresholds(dict(latest))

    reporter = Reporter(name, broker, ledger.take, obey)
    log.info("watching", queue=name)
    while not stop.wait(RECONCILE_EVERY):
        try:
            ledger.set_thresholds(dict(latest))  # Redis may have been away, or lost them.
            ledger.reconcile(GRACE)
        except redis.RedisError as error:
            log.warning("no Redis, will retry", why=str(error))
    reporter.close()
