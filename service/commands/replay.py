"""`queuetune replay`."""

import argparse
import json
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace

from queuetune.adapters.client.errors import InputError
from queuetune.adapters.client.transport.address import Broker
from queuetune.estimator import Batch, Decision, Event, Report
from queuetune.estimator.control_loop import ControlLoop, compile_kernels
from queuetune.estimator.core.events import IS_OFFER
from queuetune.estimator.core.state import Records
from queuetune.estimator.simulation.closed_loop import ClosedLoop
from queuetune.estimator.simulation.queue import SimulatedQueue, simulate
from queuetune.service.config import load_config
from queuetune.service.first_run import compile_in_background
from queuetune.service.offline.result import Result
from queuetune.service.offline.routes import RouteWatch
from queuetune.service.offline.totals import RunTotals
from queuetune.service.offline.trace_run import TraceRun, open_run, output_path, size_of
from queuetune.service.terminal import progress, warn

Advance = Callable[[float], None]
Watch = Callable[[Batch], None]

LARGE_FILE = 30 * 2**20  # bytes; the kernels are loaded while such a file is read
_OTHER_CORE = ThreadPoolExecutor(1)


def run(args: argparse.Namespace) -> None:
    if args.speed and not args.broker:
        raise InputError("--speed needs --broker; without one a replay runs as fast as it can")
    broker = load_config(args).service.connection(args.broker) if args.broker else None
    if broker and broker.is_nats:
        raise InputError("--broker: replay speaks MQTT; give it the cluster's MQTT listener")
    compile_in_background()
    if (size_of(args.files) or 0) > LARGE_FILE:
        sys.setswitchinterval(0.0005)  # The reader needs the interpreter often, but only briefly.
        _OTHER_CORE.submit(compile_kernels)
    with open_run(args) as trace_run:
        report = output_path(args, "report") if args.report else None
        with _refusals(args) as watch, progress("Replaying", trace_run.trace.jobs) as advance:
            if broker:
                import asyncio

                result = asyncio.run(_play(trace_run, broker, args.speed or 1.0, advance, watch))
            elif trace_run.is_log_as_record:
                result = _replay_incidents(trace_run, advance, watch)
            else:
                result = replay(trace_run, advance, watch)
        result = _with_system_cost(result)
        print(json.dumps(result.as_json()) if args.json else result.as_text())
        if report:
            from queuetune.service.offline.advice import advise
            from queuetune.service.offline.report import write_report  # slow to import

            write_report(report, advise(trace_run), result)


@contextmanager
def _refusals(args: argparse.Namespace) -> Iterator[Watch]:
    """Writes the number of each rejected job that it is shown, if that was asked for."""
    if not args.refused:
        yield lambda _: None
        return
    path, offered = output_path(args, "refused"), 0

    def watch(batch: Batch) -> None:
        nonlocal offered
        offers = batch.event[IS_OFFER[batch.event]]
        file.writelines(f"{offered + n}\n" for n in (offers != Event.ARRIVAL).nonzero()[0].tolist())
        offered += len(offers)

    try:
        with path.open("w") as file:
            yield watch
    except OSError as error:
        raise InputError(f"--refused: {path}: {error.strerror}") from None


def replay(trace_run: TraceRun, advance: Advance, watch: Watch = lambda _: None) -> Result:
    trace = trace_run.trace
    controller = ControlLoop(trace_run.settings, simulates=trace.has_events)
    untuned = _OTHER_CORE.submit(_untuned, trace_run)
    loop = None if trace.has_events else ClosedLoop(controller, trace_run.service_rate, watch)

    def recorded() -> Iterator[Report]:
        for batch in trace_run.record():
            watch(batch)
            yield from controller.feed(batch)
        yield controller.flush()

    reports = loop.run(trace.job_chunks()) if loop else recorded()
    totals, offered = RunTotals(), 0
    decisions: list[Decision] = []
    advice: list[tuple[float, dict[str, int]]] = []
    for report in reports:
        totals.add(report)
        if report.decision:
            decisions.append(report.decision)
        if trace_run.settings.shadow and (not advice or advice[-1][1] != controller.thresholds):
            advice.append((report.window.end, controller.thresholds))
        advance(report.window.offered - offered)
        offered = report.window.offered
    thresholds = controller.in_force if advice else controller.thresholds
    result = Result(
        trace_run,
        controller,
        RouteWatch(trace_run),
        totals,
        decisions,
        thresholds,
        untuned.result(),
        advice,
    )
    return replace(result, outcome=loop.queue.outcome) if loop else result


def _replay_incidents(trace_run: TraceRun, advance: Advance, watch: Watch) -> Result:
    """Routes are slow to follow, so that is done only around incidents. The rest is counted."""
    settings = trace_run.settings.model_copy(update={"fixed": True, "shadow": False})
    counter, totals, routes = (
        ControlLoop(settings, simulates=False),
        RunTotals(),
        RouteWatch(trace_run),
    )
    counter.trust()
    for batch in trace_run.record():
        watch(batch)
        for report in counter.feed(
            replace(batch, route=None, failed=None, timed_out=None, id=None)
        ):
            totals.add(report)
        advance(batch.offered)
    totals.add(counter.flush())
    decisions = [] if trace_run.settings.fixed or trace_run.settings.shadow else routes.decisions
    return Result(trace_run, counter, routes, totals, decisions, counter.in_force, None)


async def _play(
    trace_run: TraceRun, broker: Broker, speed: float, advance: Advance, watch: Watch
) -> Result:
    """The service decides. A controller of our own only watches, for the summary."""
    from queuetune.adapters.agents.player import Player
    from queuetune.service.logs import configure_logs

    configure_logs("warning")
    trace, settings = trace_run.trace, trace_run.settings
    watcher = ControlLoop(
        settings.model_copy(update={"fixed": True, "shadow": False}), simulates=False
    )
    totals = RunTotals()
    queue = SimulatedQueue(settings, trace_run.service_rate)

    obey = not (settings.fixed or settings.shadow)
    compile_kernels()  # Now, or the trace would run on while we do.
    player = Player(broker, trace_run.queue, speed, trace.origin, obey=obey)
    async with player.connected():
        if trace.has_events:
            batches = player.play_events(trace_run.record())
        else:
            batches = player.play_jobs(queue, trace.job_chunks())
        async for batch in batches:
            for report in watcher.feed(batch):
                totals.add(report)
            if player.decisions:
                watcher.assume_feedback(player.decisions[-1].feedback)
            watch(batch)
            advance(batch.offered)
    totals.add(watcher.flush())
    if not player.decisions and obey:
        warn(f"no limits came back: does `queuetune serve --broker {broker}` run?")
    thresholds = watcher.thresholds | (player.decisions[-1].thresholds if player.decisions else {})
    result = Result(
        trace_run,
        watcher,
        RouteWatch(trace_run),
        totals,
        player.decisions,
        thresholds,
        _untuned(trace_run),
    )
    return result if trace.has_events else replace(result, outcome=queue.outcome)


def _untuned(trace_run: TraceRun) -> Records | None:
    if trace_run.trace.has_events:
        return None
    return simulate(trace_run.settings, trace_run.trace.job_chunks(), trace_run.service_rate)


def _with_system_cost(result: Result) -> Result:
    """The price of anarchy needs the same jobs under a controller that serves all classes."""
    trace_run = result.run
    if trace_run.settings.optimiser == "system" or trace_run.trace.has_events:
        return result
    settings = trace_run.settings.model_copy(update={"optimiser": "system"})
    with progress("Comparing", trace_run.trace.jobs) as advance:
        system = replay(replace(trace_run, settings=settings), advance)
    return replace(result, system_cost=float(system.totals.cost.sum()))
