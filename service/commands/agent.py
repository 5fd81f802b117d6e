"""`queuetune agent`."""

import argparse
import signal
import threading

from queuetune.adapters.agents.envoy import config as envoy_config
from queuetune.adapters.agents.envoy.admin import EnvoyAdmin
from queuetune.adapters.agents.envoy.agent import EnvoyAgent
from queuetune.adapters.agents.haproxy.admin import Admin
from queuetune.adapters.agents.haproxy.agent import HaproxyAgent
from queuetune.adapters.agents.haproxy.config import config_lines
from queuetune.adapters.agents.proxy import AdminError
from queuetune.adapters.client import limits
from queuetune.adapters.client.admission.commands import CommandFilter
from queuetune.adapters.client.errors import InputError, needs_extra, quoted
from queuetune.adapters.client.transport.address import Broker
from queuetune.service.config import load_config
from queuetune.service.logs import configure_logs, log

_OWN_NAME = {
    "tc": "dev",
    "haproxy": "backend",
    "envoy": "cluster",
    "dramatiq": "dramatiq_queue",
    "celery": "celery_queue",
}


def run(args: argparse.Namespace) -> None:
    settings = load_config(args)
    if args.kind == "haproxy" and args.print_config:
        rules = settings.defaults.threshold, args.route, args.header
        print(config_lines(args.backend, args.socket, args.log_port, *rules), end="")
        return
    if args.kind == "envoy" and args.print_config:
        print(_envoy_lines(args), end="")
        return
    name = args.queue or getattr(args, _OWN_NAME[args.kind])
    configure_logs("info")
    stop = threading.Event()
    for number in {signal.SIGINT, signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM)}:
        signal.signal(number, lambda *_: stop.set())
    broker = settings.service.connection(args.broker)
    if problem := limits.queue_name_problem(name, broker.is_nats):
        raise InputError(f"--queue: {quoted(name)} {problem}")
    low, high = settings.defaults.min, settings.defaults.max
    if args.kind == "tc":
        _tc(args, name, broker, (low.get("*"), high.get("*")), stop)
    else:
        run_agent = {"haproxy": _haproxy, "envoy": _envoy}.get(args.kind, _job_queue)
        run_agent(args, name, broker, CommandFilter(low, high), stop)


def _envoy_lines(args: argparse.Namespace) -> str:
    definition = EnvoyAdmin(args.admin, args.cluster).definition
    try:
        return envoy_config.config_lines(args.cluster, args.log_port, args.route, definition)
    except AdminError as error:
        raise InputError(f"--route: a class needs the running Envoy's cluster: {error}") from None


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


def _haproxy(
    args: argparse.Namespace,
    name: str,
    broker: Broker,
    commands: CommandFilter,
    stop: threading.Event,
) -> None:
    if args.route or args.header or args.threshold:
        raise InputError("--route, --header and --threshold shape the config: add --print-config")
    agent = HaproxyAgent(Admin(args.socket, args.backend), args.backend, commands, args.dry_run)
    log.info("watching", queue=name)
    agent.run(name, broker, args.log_port, stop)


def _envoy(
    args: argparse.Namespace,
    name: str,
    broker: Broker,
    commands: CommandFilter,
    stop: threading.Event,
) -> None:
    if args.route:
        raise InputError("--route shapes the config: add --print-config")
    agent = EnvoyAgent(EnvoyAdmin(args.admin, args.cluster), args.log_port, commands, args.dry_run)
    log.info("watching", queue=name)
    agent.run(name, broker, stop)


def _job_queue(
    args: argparse.Namespace,
    name: str,
    broker: Broker,
    commands: CommandFilter,
    stop: threading.Event,
) -> None:
    with needs_extra(args.kind):
        from queuetune.adapters.agents.celery_finders import AtRedis, ThroughApp
        from queuetune.adapters.agents.dramatiq_ledger import DramatiqLedger
        from queuetune.adapters.agents.ledger_agent import LedgerAgent
        from queuetune.adapters.agents.redis_access import connect

        queue, options = getattr(args, _OWN_NAME[args.kind]), (commands, args.dry_run)
        if args.kind == "dramatiq":
            ledger = DramatiqLedger(connect(args.redis, args.namespace), args.namespace, queue)
            agent = LedgerAgent(lambda _: ledger, *options)
        elif args.app:
            agent = LedgerAgent(ThroughApp(args.app, queue), *options)
        else:
            redis = connect(args.redis, args.namespace)
            agent = LedgerAgent(AtRedis(redis, args.namespace, queue), *options)
    log.info("watching", queue=name)
    agent.run(name, broker, stop)
