"""The commands and their flags. Values stay text until a command checks them."""

import argparse
import functools
import math
from typing import Any, NoReturn

from queuetune.adapters.client.errors import InputError

BY_CLASS = "N|a=N,b=M"

# Each is a field of estimator.Settings, and so a key of the config. No metavar means a switch.
FlagTable = dict[str, tuple[str | None, str]]
QUEUE_FLAGS: FlagTable = {
    "threshold": (BY_CLASS, "the limit at the start, unless the queue reports its own (100)"),
    "drop_cost": (BY_CLASS, "seconds of latency as bad as one rejection (20 usual service times)"),
    "hold_cost": (BY_CLASS, "the cost of one job in the system for one second (1)"),
    "abandon_cost": (BY_CLASS, "the cost of a job that leaves unserved (0)"),
    "admission": ("RULE", "threshold, or toll to admit each job by its price (threshold)"),
    "work_cost": (BY_CLASS, "toll: what a rejection costs on top, for each second of its work (0)"),
    "deadline": ("TIME", "a job that takes longer in all also costs as much as a rejection"),
    "min": (BY_CLASS, "never advise less (1)"),
    "max": (BY_CLASS, "never advise more (no limit)"),
    "servers": ("N", "jobs served at once (learnt from a queue or its log; else 1)"),
    "window": ("200|5s", "arrivals, or event time, between two steps (auto)"),
    "step": ("RULE", "auto, constant or decreasing (auto)"),
    "step_size": ("X", "how far a limit moves for a gradient of 1, with constant or decreasing"),
    "command_interval": ("TIME", "the least event time between two commands (250ms)"),
    "lateness": ("TIME", "how late an event may come and still be put in its place (2s)"),
    "infer_drops": (None, "the source calls every offered job an arrival"),
    "unit": ("jobs|size", "what the limits and costs count (jobs)"),
    "max_loss": (
        "1%",
        "instead of a drop cost: the least latency with this share rejected, for each class",
    ),
    "max_wait": ("TIME", "instead of a drop cost: the fewest rejections with this mean latency"),
    "max_p99": (
        "TIME",
        "instead of a drop cost: the fewest rejections with 99%% of jobs within this",
    ),
    "no_probes": (None, "never try a higher limit to check the model"),
    "shadow": (None, "send no command, but show the advice and what it would save"),
    "fixed": (None, "estimate, but never move a limit"),
}
MODE_FLAGS: FlagTable = {
    "model": ("NAME", "discrete, or fluid for the papers' own estimator (discrete)"),
    "objective": ("NAME", "linear or threshold_weighted (linear)"),
    "weight": (BY_CLASS, "multiplies the class's whole cost (1)"),
    "optimiser": ("WHO", "system, users or negotiation (system)"),
    "negotiation_weight": (BY_CLASS, "the class's power in negotiation (1)"),
    "total": ("N", "the limits always sum to this"),
    "feedback": ("RULE", "none, multiplicative or linear (none)"),
    "gain": (BY_CLASS, "multiplicative: the chance of admission from the level on (0.5)"),
    "level": (BY_CLASS, "multiplicative: the jobs in flight at which it starts (half the limit)"),
    "slope": (BY_CLASS, "linear: the chance of rejection for each job in flight"),
    "throttle_cost": (BY_CLASS, "the cost of a job rejected by feedback (the drop cost)"),
    "tune": ("LIST", "which of threshold,gain,level may move (all)"),
}


# What --help shows first: an example, and the usual flags.
FIRST = {
    "demo": ("--seconds 60", ""),
    "serve": (
        "--drop-cost 2s --broker mqtt://127.0.0.1:1883 --state ./state",
        "--drop-cost --broker --state --shadow --deadline --config",
    ),
    "replay": (
        "jobs.csv --load 0.9 --drop-cost 2s",
        "FILE --drop-cost --load --servers --threshold",
    ),
    "advise": (
        "access.log --drop-cost 1s",
        "FILE --drop-cost --servers --load --log-format --report",
    ),
    "backup": ("./state-copy --state ./state", "DIR --state"),
    "setup": ("--broker nats://127.0.0.1:4222", "--broker --username --password-file"),
    "inspect": ("access.log", "FILE --time-column --size-column --class-column"),
    "agent": ("haproxy --backend app", ""),
    "agent tc": ("--dev eth0 --broker mqtt://127.0.0.1:1883", "--dev --broker --dry-run"),
    "agent dramatiq": (
        "--redis redis://127.0.0.1:6379",
        "--redis --dramatiq-queue --broker --dry-run",
    ),
    "agent celery": ("--redis redis://127.0.0.1:6379", "--redis --celery-queue --broker --dry-run"),
    "agent haproxy": (
        "--backend app --print-config",
        "--backend --print-config --socket --dry-run",
    ),
    "reproduce": ("anarchy --plot anarchy.png", ""),
}


class _Parser(argparse.ArgumentParser):
    def format_help(self) -> str:
        if not (first := FIRST.get(self.prog.removeprefix("queuetune "))):
            return super().format_help()
        actions = {(each.option_strings or [str(each.metavar)])[-1]: each for each in self._actions}
        usual, text = [actions[flag] for flag in first[1].split()], self._get_formatter()
        sections = [("usual flags", usual)] + [
            (group.title or "", [each for each in group._group_actions if each not in usual])
            for group in self._action_groups
        ]
        for title, members in sections:
            text.start_section(title)
            text.add_arguments(members)
            text.end_section()
        return f"Example:\n  {self.prog} {first[0]}\n\n{self.description}.\n\n{text.format_help()}"

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _positive(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"give a number above 0, not {text!r}")


def _count(text: str) -> int:
    if not (text.isascii() and text.isdigit() and 0 < int(text[:9]) <= 10**6):
        raise argparse.ArgumentTypeError(f"give a whole number from 1 to a million, not {text!r}")
    return int(text)


def _add_queue_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", metavar="FILE", help="a TOML file; flags win over it")
    for title, flags in (("the queue (defaults in brackets)", QUEUE_FLAGS), ("modes", MODE_FLAGS)):
        group = parser.add_argument_group(title)
        for name, (metavar, text) in flags.items():
            how: dict[str, Any] = {"metavar": metavar} if metavar else {"action": "store_true"}
            group.add_argument(f"--{name.replace('_', '-')}", help=text, default=None, **how)


def _add_file_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files",
        metavar="FILE",
        nargs="+",
        help="logs or traces, a folder of recordings, or - for standard input",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    group = parser.add_argument_group("reading the file (guessed unless given)")
    for role in ("time", "class", "size", "event", "hint", "start", "end"):
        group.add_argument(f"--{role}-column", metavar="NAME", help="a name, a number or none")
    group.add_argument(
        "--log-format",
        metavar="TEXT",
        help="from the config of nginx, Apache, gunicorn, HAProxy or Envoy",
    )
    group.add_argument(
        "--log-pattern", metavar="TEXT", help="for any other log, as in '{time}...took {duration}'"
    )
    group.add_argument(
        "--log-servers", type=_count, metavar="N", help="the servers that the log was written with"
    )
    group.add_argument("--only", metavar="COLUMN=VALUE", help="leave out all other rows")
    for flag in ("--time-unit", "--duration-unit"):
        group.add_argument(flag, choices=["ns", "us", "ms", "s", "min", "h", "d"])
    group.add_argument(
        "--exact-times", action="store_true", help="do not spread stamps in whole seconds"
    )
    group.add_argument("--date-order", choices=["dmy", "mdy"], help="for dates like 01/02/2024")
    group.add_argument("--zone", help="of dates that state none, such as Europe/Berlin (UTC)")
    group.add_argument("--decimal", choices=["point", "comma"])
    group.add_argument("--encoding", metavar="NAME", help="such as cp1251")
    group.add_argument("--skip-bad", action="store_true", help="go on past unusable lines")


def _add_access_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("access to the broker (or QUEUETUNE_USERNAME and so on)")
    group.add_argument("--username", metavar="NAME", help="to log in with")
    group.add_argument("--password-file", metavar="FILE", help="or set QUEUETUNE_PASSWORD")
    group.add_argument("--ca-file", metavar="FILE", help="for mqtts:// (the system's authorities)")
    group.add_argument("--cert-file", metavar="FILE", help="a client certificate")
    group.add_argument("--key-file", metavar="FILE", help="its key")
    group.add_argument("--max-packet-size", metavar="SIZE", help="the broker's limit (learnt)")


def _command(commands: Any, name: str, text: str) -> argparse.ArgumentParser:
    parser: _Parser = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
    return parser


def _add_haproxy(kinds: Any) -> argparse.ArgumentParser:
    parser = _command(kinds, "haproxy", "Connect a backend of HAProxy, on this machine")
    parser.add_argument("--backend", required=True, metavar="NAME", help="as in its config")
    parser.add_argument(
        "--socket", default="/run/haproxy/admin.sock", metavar="PATH", help="(%(default)s)"
    )
    parser.add_argument(
        "--log-port", type=_count, default=5514, metavar="N", help="for its log, on loopback (5514)"
    )
    group = parser.add_argument_group("the lines for its config")
    group.add_argument("--print-config", action="store_true", help="print them, and do no more")
    group.add_argument(
        "--route", action="append", default=[], metavar="/PATH=CLASS", help="none always passes"
    )
    group.add_argument(
        "--header", metavar="NAME=CLASS,CLASS", help="the header's value is the class"
    )
    group.add_argument("--threshold", metavar=BY_CLASS, help="while no agent has set one (none)")
    return parser


def _add_envoy(kinds: Any) -> argparse.ArgumentParser:
    parser = _command(kinds, "envoy", "Connect a cluster of Envoy, on this machine")
    parser.add_argument("--cluster", required=True, metavar="NAME", help="as in its config")
    parser.add_argument(
        "--admin", default="127.0.0.1:9901", metavar="HOST:PORT", help="or a socket (%(default)s)"
    )
    parser.add_argument(
        "--log-port", type=_count, default=5515, metavar="N", help="for its log, on loopback (5515)"
    )
    group = parser.add_argument_group("the lines for its config")
    group.add_argument("--print-config", action="store_true", help="print them, and do no more")
    group.add_argument(
        "--route",
        action="append",
        default=[],
        metavar="/PATH=CLASS",
        help="a breaker of its own; none always passes",
    )
    return parser


def _add_job_queue(kinds: Any, name: str, queue: str) -> argparse.ArgumentParser:
    parser = _command(kinds, name, f"Connect a {name.title()} queue, through Redis")
    where = parser.add_mutually_exclusive_group()
    if name == "celery":
        where.add_argument("--app", metavar="MODULE", help="take the Redis from this Celery app")
    where.add_argument(
        "--redis",
        default="redis://127.0.0.1:6379",
        metavar="URL",
        help="redis://HOST:PORT/DB, or sentinel://HOST:PORT,HOST:PORT/MASTER/DB",
    )
    parser.add_argument("--namespace", default=name, metavar="NAME", help="(%(default)s)")
    parser.add_argument(f"--{name}-queue", default=queue, metavar="NAME", help="(%(default)s)")
    return parser


def _add_agents(parser: argparse.ArgumentParser) -> None:
    kinds = parser.add_subparsers(dest="kind", metavar="KIND", required=True)
    tc = _command(kinds, "tc", "Connect a Linux pfifo or bfifo")
    tc.add_argument("--dev", required=True, metavar="DEVICE", help="the network device")
    tc.add_argument("--handle", metavar="10:", help="of the fifo, if the device has several")
    tc.add_argument("--min", metavar="N", help="never set less (two packets)")
    tc.add_argument("--max", metavar="N", help="never set more (the limit found at the start)")
    others = [
        _add_haproxy(kinds),
        _add_envoy(kinds),
        _add_job_queue(kinds, "dramatiq", "default"),
        _add_job_queue(kinds, "celery", "celery"),
    ]
    for kind in others:
        kind.add_argument("--min", metavar=BY_CLASS, help="never set less (1)")
        kind.add_argument("--max", metavar=BY_CLASS, help="never set more (no limit)")
    for kind in (tc, *others):
        kind.add_argument(
            "--broker", default="mqtt://127.0.0.1:1883", metavar="URL", help="(%(default)s)"
        )
        kind.add_argument(
            "--queue", metavar="NAME", help="in the topics (the device, backend, cluster or queue)"
        )
        kind.add_argument("--dry-run", action="store_true", help="report, but change nothing")
        _add_access_flags(kind)


def _add_capacity_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--queue", metavar="NAME", help="in the config and topics (the file's name)"
    )
    capacity = parser.add_mutually_exclusive_group()
    capacity.add_argument(
        "--service-rate", type=_positive, metavar="R", help="size units per second, per server (1)"
    )
    capacity.add_argument(
        "--load", type=_positive, metavar="X", help="choose the rate that gives this mean load"
    )


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="queuetune",
        description="Tunes a queue's admission limits from its events. Try: queuetune demo",
    )
    parser.add_argument("--version", action="store_true", help="print the version")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    command = functools.partial(_command, commands)

    demo = command("demo", "Watch the live loop tune a generated queue")
    demo.add_argument("--seconds", type=_positive, default=20.0, help="how long it plays (20)")
    demo.add_argument("--admission", metavar="RULE", help="threshold or toll (threshold)")
    demo.add_argument("--metrics-port", metavar="N", default="0", help="(any free port)")

    serve = command("serve", "Tune live queues over MQTT or NATS")
    serve.add_argument("--broker", metavar="URL", help="mqtt:// or nats://HOST:PORT (embedded)")
    serve.add_argument("--embedded-port", metavar="N", help="of the embedded broker (1883)")
    serve.add_argument("--metrics-port", metavar="N", help="for HTTP (9817)")
    serve.add_argument("--metrics-host", metavar="ADDRESS", help="for HTTP (127.0.0.1)")
    serve.add_argument("--allowed-hosts", metavar="A,B", help="more names that HTTP answers for")
    serve.add_argument("--state", metavar="DIR", help="where to keep what must outlive a restart")
    serve.add_argument("--record", metavar="DIR", help="write each queue's events here")
    serve.add_argument("--record-size", metavar="SIZE", help="kept for each queue (500MB)")
    serve.add_argument("--forget-after", metavar="TIME", help="a silent queue leaves memory (1h)")
    serve.add_argument("--log-level", metavar="LEVEL", help="debug, info, warning or error (info)")
    serve.add_argument("--token-file", metavar="FILE", help="lets its holder control the service")
    _add_access_flags(serve)
    _add_queue_flags(serve)

    backup = command("backup", "Copy the service's state, also while it runs")
    backup.add_argument("target", metavar="DIR", help="a new folder for the copy")
    backup.add_argument("--state", metavar="DIR", help="the service's state")
    backup.add_argument("--config", metavar="FILE", help="or the service's config")
    backup.add_argument("--broker", metavar="URL", help="or its broker, if it has no --state")
    backup.add_argument("--embedded-port", metavar="N", help="or that of its own broker (1883)")

    replay = command("replay", "Run a trace through a simulated queue under the controller")
    replay.add_argument("--broker", metavar="mqtt://HOST:PORT", help="play against a live service")
    replay.add_argument("--speed", type=_positive, metavar="X", help="times real time, live (1)")
    replay.add_argument("--report", metavar="FILE", help="write an HTML page with plots")
    replay.add_argument("--refused", metavar="FILE", help="list the rejected jobs, counted from 0")

    advise = command("advise", "Find the best fixed limits for a log or trace, with a report")
    advise.add_argument("--report", metavar="FILE", help="the HTML page (NAME-report.html)")
    for each in (replay, advise):
        _add_capacity_flags(each)
        _add_queue_flags(each)
        _add_file_flags(each)

    setup = command("setup", "Create the streams for a fleet of workers on NATS")
    setup.add_argument("--broker", required=True, metavar="URL", help="nats://HOST:PORT")
    setup.add_argument("--replicas", type=int, choices=[1, 3, 5], help="(3 in a cluster, else 1)")
    setup.add_argument("--keep", default="1h", metavar="TIME", help="events for so long (1h)")
    setup.add_argument("--keep-size", default="1GB", metavar="SIZE", help="and so many (1GB)")
    _add_access_flags(setup)

    inspect = command("inspect", "Say how a trace is read")
    inspect.add_argument("--queue", metavar="NAME", help="in a folder of recordings")
    _add_file_flags(inspect)

    _add_access_flags(replay)
    _add_agents(command("agent", "Connect a real queue to the service"))

    reproduce = command("reproduce", "Run an experiment of the papers")
    reproduce.add_argument("name", nargs="?", metavar="NAME", help="leave it out to list them")
    reproduce.add_argument("--json", action="store_true", help="print one JSON object")
    reproduce.add_argument("--plot", metavar="FILE", help="a .png, .svg or .pdf (NAME.png)")
    reproduce.add_argument("--seed", type=int, default=1, metavar="N", help="of the traffic (1)")
    return parser
