"""`queuetune replay`."""

import argparse
import json
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from queuetune.adapters.broker import Broker
from queuetune.adapters.errors import InputError
from queuetune.estimator import Controller, Decision, Report
from queuetune.estimator.controller import compile_kernels
from queuetune.estimator.loop import run_loop
from queuetune.estimator.simulation import SimulatedQueue, simulate
from queuetune.estimator.state import Records
from queuetune.estimator.totals import Totals
from queuetune.service.config import load_config
from queuetune.service.result import Result
from queuetune.service.terminal import progress, warn
from queuetune.service.workload import Workload, open_workload, report_path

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
    with open_workload(args) as workload:
        report = report_path(args) if args.report else None
        with progress("Replaying", workload.trace.jobs) as advance:
            if broker:
                import asyncio

                result = asyncio.run(_play(workload, broker, args.speed or 1.0, advance))
            else:
                result = replay(workload, advance)
        result = _with_system_cost(result)
        print(json.dumps(result.as_json()) if args.json else result.as_text())
        if report:
            from queuetune.service.advice import advise
            from queuetune.service.report import write_report  # slow to import

            write_report(report, advise(workload), result)


def replay(workload: Workload, advance: Advance) -> Result:
    trace = workload.trace
    controller = Controller(workload.settings, twin=trace.has_events)
    untuned = _OTHER_CORE.submit(_untuned, workload)
    reports: Iterator[Report]
    if trace.has_events:
        reports = (report for batch in workload.record() for report in controller.feed(batch))
    else:
        reports = run_loop(controller, trace.job_chunks(), workload.service_rate)
    totals, offered = Totals(), 0
    decisions: list[Decision] = []
    advice: list[tuple[float, dict[str, int]]] = []
    for report in reports:
        totals.add(report)
        if report.decision:
            decisions.append(report.decision)
        if workload.settings.shadow and (not advice or advice[-1][1] != controller.thresholds):
            advice.append((report.window.end, controller.thresholds))
        advance(report.window.offered - offered)
        offered = report.window.offered
    if trace.has_events:
        totals.add(controller.flush())
    thresholds = controller.estimator.in_force if advice else controller.thresholds
    return Result(workload, controller, totals, decisions, thresholds, untuned.result(), advice)


async def _play(workload: Workload, broker: Broker, speed: float, advance: Advance) -> Result:
    """The service decides. A controller of our own only watches, for the summary."""
    from queuetune.adapters.player import Player
    from queuetune.service.logs import configure_logs

    configure_logs("warning")
    trace, settings = workload.trace, workload.settings
    watcher = Controller(settings.model_copy(update={"fixed": True, "shadow": False}), twin=False)
    totals = Totals()
    queue = SimulatedQueue(settings, workload.service_rate)

    obey = not (settings.fixed or settings.shadow)
    compile_kernels()  # Now, or the trace would run on while we do.
    player = Player(broker, workload.queue, speed, trace.origin, obey=obey)
    async with player.connected():
        if trace.has_events:
            batches = player.play_events(workload.record())
        else:
            batches = player.play_jobs(queue, trace.job_chunks())
        async for batch in batches:
            for report in watcher.feed(batch):
                totals.add(report)
            if player.decisions:
                watcher.estimator.assume_feedback(player.decisions[-1].feedback)
            advance(batch.offered)
    totals.add(watcher.flush())
    if not player.decisions and obey:
        warn(f"no thresholds came back: does `queuetune serve --broker {broker}` run?")
    thresholds = watcher.thresholds | (player.decisions[-1].thresholds if player.decisions else {})
    return Result(workload, watcher, totals, player.decisions, thresholds, _untuned(workload))


def _untuned(workload: Workload) -> Records | None:
    if workload.trace.has_events:
        return None
    return simulate(workload.settings, workload.trace.job_chunks(), workload.service_rate)


def _with_system_cost(result: Result) -> Result:
    """The price of anarchy needs the same jobs under a controller that serves all classes."""
    workload = result.workload
    if workload.settings.optimiser == "system" or workload.trace.has_events:
        return result
    settings = workload.settings.model_copy(update={"optimiser": "system"})
    with progress("Comparing", workload.trace.jobs) as advance:
        system = replay(replace(workload, settings=settings), advance)
    return replace(result, system_cost=float(system.totals.cost.sum()))
