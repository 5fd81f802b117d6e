"""`queuetune replay`."""

import argparse
import json
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from queuetune.adapters.client.address import Broker
from queuetune.adapters.client.errors import InputError
from queuetune.estimator import Controller, Decision, Report
from queuetune.estimator.controller import compile_kernels
from queuetune.estimator.core.state import Records
from queuetune.estimator.simulation.closed_loop import run_loop
from queuetune.estimator.simulation.queue import SimulatedQueue, simulate
from queuetune.estimator.simulation.totals import Totals
from queuetune.service.config import load_config
from queuetune.service.offline.result import Result
from queuetune.service.offline.trace_run import TraceRun, open_run, report_path
from queuetune.service.terminal import progress, warn

Advance = Callable[[float], None]

LARGE_FILE = 30 * 2**20  # bytes; the kernels are loaded while such a file is read
_OTHER_CORE = ThreadPoolExecutor(1)


def run(args: argparse.Namespace) -> None:
    if args.speed and not args.broker:
        raise InputError("--speed needs --broker; without one a replay runs as fast as it can")
    broker = load_config(args).service.connection(args.broker) if args.broker else None
    if broker and broker.is_nats:
        raise InputError("--broker: replay speaks MQTT; give it the cluster's MQTT listener")
    if Path(args.file).is_file() and Path(args.file).stat().st_size > LARGE_FILE:
        sys.setswitchinterval(0.0005)  # The reader needs the interpreter often, but only briefly.
        _OTHER_CORE.submit(compile_kernels)
    with open_run(args) as trace_run:
        report = report_path(args) if args.report else None
        with progress("Replaying", trace_run.trace.jobs) as advance:
            if broker:
                import asyncio

                result = asyncio.run(_play(trace_run, broker, args.speed or 1.0, advance))
            else:
                result = replay(trace_run, advance)
        result = _with_system_cost(result)
        print(json.dumps(result.as_json()) if args.json else result.as_text())
        if report:
            from queuetune.service.offline.advice import advise
            from queuetune.service.offline.report import write_report  # slow to import

            write_report(report, advise(trace_run), result)


def replay(trace_run: TraceRun, advance: Advance) -> Result:
    trace = trace_run.trace
    controller = Controller(trace_run.settings, twin=trace.has_events)
    untuned = _OTHER_CORE.submit(_untuned, trace_run)
    reports: Iterator[Report]
    if trace.has_events:
        reports = (report for batch in trace_run.record() for report in controller.feed(batch))
    else:
        reports = run_loop(controller, trace.job_chunks(), trace_run.service_rate)
    totals, offered = Totals(), 0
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
    if trace.has_events:
        totals.add(controller.flush())
    thresholds = controller.in_force if advice else controller.thresholds
    return Result(trace_run, controller, totals, decisions, thresholds, untuned.result(), advice)


async def _play(trace_run: TraceRun, broker: Broker, speed: float, advance: Advance) -> Result:
    """The service decides. A controller of our own only watches, for the summary."""
    from queuetune.adapters.agents.player import Player
    from queuetune.service.logs import configure_logs

    configure_logs("warning")
    trace, settings = trace_run.trace, trace_run.settings
    watcher = Controller(settings.model_copy(update={"fixed": True, "shadow": False}), twin=False)
    totals = Totals()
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
            advance(batch.offered)
    totals.add(watcher.flush())
    if not player.decisions and obey:
        warn(f"no thresholds came back: does `queuetune serve --broker {broker}` run?")
    thresholds = watcher.thresholds | (player.decisions[-1].thresholds if player.decisions else {})
    return Result(trace_run, watcher, totals, player.decisions, thresholds, _untuned(trace_run))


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
