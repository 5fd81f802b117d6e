"""From the file flags to a trace, with the queue that it is to be run through."""

import argparse
import dataclasses
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from queuetune.adapters import limits
from queuetune.adapters.errors import InputError, quoted
from queuetune.adapters.traces.reading import Options
from queuetune.adapters.traces.trace import STANDARD_INPUT, Trace, open_trace
from queuetune.estimator import Settings
from queuetune.estimator.sharing import whole_places

from .config import load_config
from .terminal import progress, warn

PLAUSIBLE_LOAD = 0.02, 5.0


@dataclass(frozen=True)
class Workload:
    trace: Trace
    queue: str
    settings: Settings
    service_rate: float

    @property
    def load(self) -> float | None:
        """Offered work over capacity. None for a trace without length, or one of events."""
        trace = self.trace
        if trace.has_events or not trace.duration:
            return None
        capacity = self.service_rate * self.settings.servers
        return trace.mean_size * trace.jobs / trace.duration / capacity


@contextmanager
def read_trace(args: argparse.Namespace) -> Iterator[Trace]:
    options = Options(
        **{each.name: getattr(args, each.name) for each in dataclasses.fields(Options)}
    )
    size = Path(args.file).stat().st_size if Path(args.file).is_file() else None
    with ExitStack() as stack:
        with progress("Reading", size) as advance:
            trace = stack.enter_context(open_trace(args.file, options, advance))
        yield trace


@contextmanager
def open_workload(args: argparse.Namespace) -> Iterator[Workload]:
    config, queue = load_config(args), _queue_name(args)
    if queue not in config.queues and config.queues:
        if args.queue is None and len(config.queues) == 1:
            (queue,) = config.queues
        else:
            warn(f"{args.config} has no [queues.{queue}], so [defaults] holds; see --queue")
    settings = config.settings(queue)
    with read_trace(args) as trace:
        for warning in trace.notes.warnings.values():
            warn(f"{trace.name}: {warning}")
        _check_classes(args, settings, trace)
        if not trace.has_events:  # We set up the queue, so its thresholds are known.
            start = {name: settings.start(name) for name in trace.classes}
            if settings.total and not settings.threshold:
                even = whole_places(
                    np.full(len(start), settings.total / len(start)), settings.total
                )
                start = dict(zip(start, map(int, even), strict=True))
            settings = settings.model_copy(update={"threshold": start})
        _check_total(settings, trace)
        workload = Workload(trace, queue, settings, _service_rate(args, trace, settings.servers))
        load = workload.load
        if load and not args.load and not PLAUSIBLE_LOAD[0] < load < PLAUSIBLE_LOAD[1]:
            warn(f"the load comes out as {load:.3g}: set --service-rate or --load to change it")
        yield workload


def _queue_name(args: argparse.Namespace) -> str:
    if args.queue is None:
        stem = "" if args.file == STANDARD_INPUT else Path(args.file).name.split(".")[0]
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
