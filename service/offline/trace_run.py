"""From the file flags to a trace, with the queue that it is to be run through."""

import argparse
import dataclasses
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from queuetune.adapters.client import limits
from queuetune.adapters.client.errors import InputError, quoted
from queuetune.adapters.traces.fields.units import no_duration
from queuetune.adapters.traces.reading import Options
from queuetune.adapters.traces.trace import STANDARD_INPUT, Trace, open_trace
from queuetune.estimator import Batch, Settings
from queuetune.estimator.core.events import MAX_SERVERS
from queuetune.estimator.core.settings import ANY_CLASS, START_THRESHOLD
from queuetune.estimator.tuning.methods.shared_total import whole_places
from queuetune.service.config import load_config
from queuetune.service.terminal import duration, number, progress, warn

from .review import FAULT, NO_LINE, Review, review_of

PLAUSIBLE_LOAD = 0.02, 5.0
TOLD_FIRST = (
    "bytes",
    "unit",
    "layout",
    "clock",
)  # warnings that stand in the first lines of the output


@dataclass(frozen=True)
class TraceRun:
    trace: Trace
    queue: str
    settings: Settings
    service_rate: float
    start_given: bool
    servers_given: bool
    rate_given: bool
    review: Review | None  # of a web log

    @property
    def heading(self) -> str:
        trace, servers = self.trace, self.settings.servers
        heading = f"{trace.name}: {trace.jobs:,} jobs in {duration(trace.duration)}"
        if self.review and trace is self.review.line:
            heading += f" (of {self.review.log.jobs:,}; the others stood in no line)"
        heading += f", {servers} server{'s' * (servers > 1)}" if servers else ""
        return heading if self.load is None else f"{heading} at load {self.load:.2f}"

    @property
    def is_log_as_record(self) -> bool:
        """Whether this is a web log that no simulated line stands for."""
        return bool(self.review and self.trace.has_events)

    def record(self) -> Iterator[Batch]:
        """An event trace. Where drops are inferred, it is by the recorded queue's thresholds."""
        stated = {name: self.settings.start(name) for name in self.trace.classes}
        for batch in self.trace.event_chunks():
            needed = self.settings.infer_drops and not batch.thresholds
            yield replace(batch, thresholds=stated) if needed else batch

    @property
    def load(self) -> float | None:
        """Offered work over capacity. None for a trace without length, or one of events."""
        trace = self.trace
        if trace.has_events or not trace.duration:
            return None
        capacity = self.service_rate * (self.settings.servers or 1)
        return trace.mean_size * trace.jobs / trace.duration / capacity


def size_of(files: list[str]) -> int | None:
    return sum(path.stat().st_size for path in map(Path, files) if path.is_file()) or None


@contextmanager
def read_trace(args: argparse.Namespace) -> Iterator[Trace]:
    options = Options(
        **{each.name: getattr(args, each.name) for each in dataclasses.fields(Options)}
    )
    with ExitStack() as stack:
        with progress("Reading", size_of(args.files)) as advance:
            trace = stack.enter_context(open_trace(args.files, options, advance, args.queue))
        yield trace


@contextmanager
def open_run(args: argparse.Namespace) -> Iterator[TraceRun]:
    """A web log that one line does not explain is run as a record, unless flags describe a line."""
    config, queue = load_config(args), _queue_name(args)
    if queue not in config.queues and config.queues:
        if args.queue is None and len(config.queues) == 1:
            (queue,) = config.queues
        else:
            warn(f"{args.config} has no [queues.{queue}], so [defaults] holds; see --queue")
    settings = config.settings(queue)
    with read_trace(args) as trace:
        has_rate = bool(args.load or args.service_rate)
        if not has_rate:
            _check_seconds(args, trace)
        for key, warning in trace.notes.warnings.items():
            if args.json or key not in TOLD_FIRST:
                warn(f"{trace.name}: {warning}")
        _check_classes(args, settings, trace)
        if settings.unit == "size":
            _check_sizes(trace)
        _check_total(settings, trace)
        if (
            args.hint_column
            and trace.has_hints
            and args.command == "replay"
            and settings.admission != "toll"
        ):
            warn("hints are used only with --admission toll")
        review = review_of(trace, min(settings.drop_cost.values(), default=0.0))
        if review and review.why_not and not has_rate:
            trace = _fit_to_run(args, settings, review)
        has_servers, servers = bool(settings.servers), settings.servers or _servers(trace, has_rate)
        rate, given = _service_rate(args, trace, servers), bool(settings.threshold)
        if not trace.has_events:  # We set up the queue, so its thresholds and servers are known.
            known = {"threshold": _start(settings, trace), "servers": servers}
            settings = settings.model_copy(update=known)
        run = TraceRun(trace, queue, settings, rate, given, has_servers, has_rate, review)
        load = run.load
        if (
            load
            and not (args.load or trace.logged)
            and not PLAUSIBLE_LOAD[0] < load < PLAUSIBLE_LOAD[1]
        ):
            if load > 1 and not has_rate and args.command == "advise":
                raise InputError(
                    f"{trace.name}: if the sizes are seconds, the load is {number(load)}. Say how "
                    "fast they are served with --service-rate, --load, --duration-unit or --servers"
                )
            warn(f"the load comes out as {load:.3g}: set --service-rate or --load to change it")
        yield run


def output_path(args: argparse.Namespace, flag: str, default: str = "") -> Path:
    path = Path(getattr(args, flag) or default)
    if path.exists() and any(Path(each).exists() and path.samefile(each) for each in args.files):
        raise InputError(f"--{flag}: that is the trace itself; choose another file")
    if not path.parent.is_dir():
        raise InputError(f"--{flag}: there is no folder {path.parent}")
    return path


def _fit_to_run(args: argparse.Namespace, settings: Settings, review: Review) -> Trace:
    """What to run of a web log that one line does not explain.

    Its service times are known if nothing waited, or if the servers that it waited for are stated.
    """
    if review.line and args.command == "advise":
        return review.line
    is_stated = args.log_servers or (settings.servers and review.why_not == NO_LINE)
    return review.log if is_stated and review.why_not != FAULT else review.log.as_record()


def _servers(trace: Trace, has_rate: bool) -> int:
    """A rate or a load describes one server, unless the log shows how many there are."""
    logged = trace.logged
    return (
        min(logged.servers, MAX_SERVERS)
        if logged and (logged.capacity.servers or not has_rate)
        else 1
    )


def _start(settings: Settings, trace: Trace) -> dict[str, int]:
    if settings.total and not settings.threshold:
        even = np.full(len(trace.classes), settings.total / len(trace.classes))
        return dict(zip(trace.classes, map(int, whole_places(even, settings.total)), strict=True))
    start = {name: settings.start(name) for name in trace.classes}
    if settings.unit == "size" and ANY_CLASS not in settings.threshold:
        for name in start.keys() - settings.threshold.keys():
            low, high = settings.bounds(name)
            start[name] = max(low, min(round(START_THRESHOLD * trace.mean_size), high))
    return start


def _check_seconds(args: argparse.Namespace, trace: Trace) -> None:
    """Without a rate, sizes are taken for seconds. Only a replay may give every job one second."""
    is_sizeless = trace.sizeless == trace.jobs and not trace.has_events
    if trace.notes.question or (is_sizeless and args.command == "advise"):
        missing = "no request was served, so none shows its work" if trace.logged else no_duration()
        raise InputError(f"{trace.name}: {trace.notes.question or missing}")


def _check_sizes(trace: Trace) -> None:
    if trace.sizeless == trace.jobs:
        raise InputError(f"--unit size: {trace.name} has no sizes; see --size-column")
    if trace.mean_size < 1:
        warn("limits are whole numbers, so sizes below 1 are too small: use a smaller unit")


def _queue_name(args: argparse.Namespace) -> str:
    if args.queue is None:
        stem = "" if args.files[0] == STANDARD_INPUT else Path(args.files[0]).name.split(".")[0]
        return "replay" if limits.queue_name_problem(stem) else stem
    if problem := limits.queue_name_problem(args.queue):
        raise InputError(f"--queue: {quoted(args.queue)} {problem}")
    return str(args.queue)


def _check_classes(args: argparse.Namespace, settings: Settings, trace: Trace) -> None:
    """A mistyped class would silently get the defaults. A config may serve other traces, too."""
    for key, name in settings.named_classes():
        if name not in trace.classes:
            have = ", ".join(map(quoted, trace.classes[:12]))
            problem = f"{trace.name} has no class {quoted(name)}, only {have}"
            if getattr(args, key) is not None:
                raise InputError(f"--{key.replace('_', '-')}: {problem}")
            warn(f"{key}: {problem}")


def _check_total(settings: Settings, trace: Trace) -> None:
    least, most = map(sum, zip(*map(settings.bounds, trace.classes), strict=True))
    if settings.total and not least <= settings.total <= most:
        raise InputError(
            f"--total: the bounds of {len(trace.classes)} classes cannot sum to {settings.total}"
        )


def _service_rate(args: argparse.Namespace, trace: Trace, servers: int) -> float:
    if trace.has_events and (args.load or args.service_rate):
        warn(f"{trace.name} holds events, which show the real service: the rate is not used")
    if trace.has_events or not args.load:
        return float(args.service_rate or 1.0)
    work = trace.mean_size * trace.jobs
    if not (trace.duration and work):
        raise InputError(f"--load: {trace.name} spans no time or has no work; use --service-rate")
    return float(work / trace.duration / servers / args.load)
