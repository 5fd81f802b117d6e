"""`queuetune demo`: the real service and broker, and a generated queue that obeys them."""

import argparse
import asyncio
from dataclasses import replace

import numpy as np

from queuetune.adapters.agents.player import Player
from queuetune.estimator import Settings
from queuetune.estimator.control_loop import compile_kernels
from queuetune.estimator.core.events import Jobs
from queuetune.estimator.core.hints import Hints
from queuetune.estimator.simulation.queue import SimulatedQueue
from queuetune.service.config import Config, load_config
from queuetune.service.experiments.traffic import merge, modulated_arrivals
from queuetune.service.first_run import compile_in_background
from queuetune.service.logs import configure_logs
from queuetune.service.offline.tolls import hint_rows
from queuetune.service.serving.runtime import running
from queuetune.service.terminal import against, number, table

QUEUE = "demo"
SERVICE_TIME = 0.02  # seconds
LENGTH = 600.0  # seconds of traffic
LINES = 15
# A poor guess: the precious class is starved, and the cheap one may fill the queue.
SETTINGS = Settings(threshold={"web": 2, "batch": 150}, drop_cost={"web": 4.0, "batch": 1.0})


def run(args: argparse.Namespace) -> None:
    flags = load_config(args)
    service = flags.service.model_copy(update={"embedded_port": 0})
    settings = SETTINGS.model_copy(update={"admission": flags.defaults.admission})
    configure_logs("warning")
    print(
        f"One server, {SERVICE_TIME * 1000:.0f} ms a job, two bursty classes. A rejected web job "
        f"is as bad as {SETTINGS.drop_cost['web']:g} s\nof latency, a batch job as "
        f"{SETTINGS.drop_cost['batch']:g} s.\n",
        flush=True,
    )
    compile_in_background()
    compile_kernels()
    asyncio.run(_demo(Config(service, settings), args.seconds))


def _traffic() -> Jobs:
    rng = np.random.default_rng(1)
    arrivals = {}
    for name, calm, burst, spell in (("web", 0.3, 0.8, 1.0), ("batch", 0.1, 0.8, 3.0)):
        spells = rng.exponential(spell, int(2 * LENGTH / spell))
        rates = np.resize([calm, burst], len(spells)) / SERVICE_TIME
        arrivals[name] = modulated_arrivals(rng, rates, spells)
    jobs = merge(arrivals, LENGTH)
    size = rng.exponential(SERVICE_TIME, len(jobs))
    route = np.searchsorted([SERVICE_TIME / 2, 2 * SERVICE_TIME], size).astype(np.int32)
    return replace(jobs, size=size, hint=Hints(route, ("/home", "/search", "/export")))


def _cost(queue: SimulatedQueue) -> float:
    prices = [SETTINGS.drop_cost[name] for name in queue.thresholds]
    return float(queue.outcome["job_seconds"].sum() + queue.outcome["dropped"] @ prices)


async def _demo(config: Config, seconds: float) -> None:
    jobs = _traffic()
    tuned, untuned = (SimulatedQueue(SETTINGS) for _ in range(2))
    untuned.offer(jobs[:0])
    # The first lines come sooner, because that is when the thresholds move most.
    marks = [round(len(jobs) * (line / LINES) ** 2) for line in range(LINES, 0, -1)]
    offered = shown = 0

    async with running(lambda: config, is_demo=True) as service:
        while service.not_ready():  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        print(f"Broker {service.broker}, live page {service.url}\n")
        print("               limits  cost per second so far")
        print("   time    web  batch    tuned   never tuned")
        player = Player(service.broker, QUEUE, LENGTH / seconds, origin=0.0)
        async with player.connected():
            async for batch in player.play_jobs(tuned, [jobs]):
                offered += batch.offered
                if marks and offered >= marks[-1]:
                    marks.pop()
                    untuned.offer(jobs[shown:offered])
                    shown, now = offered, jobs.time[offered - 1]
                    web, batch_jobs = tuned.thresholds.values()
                    costs = f"{_cost(tuned) / now:9.1f}{_cost(untuned) / now:14.1f}"
                    print(f"{now:6.0f}s{web:7}{batch_jobs:7}{costs}", flush=True)
        if kinds := service.registry.queues[QUEUE].controller.kinds:
            print(f"\nThe toll went by each job's route:\n{table(hint_rows(kinds))}")

    untuned.offer(jobs[shown:], until=np.inf)
    cost, start_cost = _cost(tuned), _cost(untuned)
    print(f"\nCost {number(cost)}: {against(cost, start_cost)} than with the starting limits.")
    if player.decisions:
        print(f"{len(player.decisions)} commands; last: {player.decisions[-1].reason}.")
    if not kinds:
        print("To admit each job by its price instead: queuetune demo --admission toll")
    print("Next, with a log of your own: queuetune advise access.log --drop-cost 1s")
