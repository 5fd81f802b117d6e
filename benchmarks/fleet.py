"""How fast one and two workers work off a backlog."""

import asyncio
import signal
import tempfile
import time
from pathlib import Path

from tests.cluster import Cluster, until_stored

from .live import BATCH, payloads

QUEUES, BATCHES = 64, 94


async def store(cluster, messages):
    async with await cluster.connect() as client:
        for number, message in enumerate(messages):
            await asyncio.gather(
                *(until_stored(client, f"q{n}", message, number) for n in range(QUEUES))
            )


def rate(count, messages):
    with tempfile.TemporaryDirectory() as folder, Cluster(Path(folder), nodes=1) as cluster:
        workers = cluster.add_workers(count, "--window", 2000, "--log-level", "warning")
        cluster.wait_until_spread(workers)
        for worker in workers:
            worker.process.send_signal(signal.SIGSTOP)
        asyncio.run(store(cluster, messages))
        began = time.perf_counter()
        for worker in workers:
            worker.process.send_signal(signal.SIGCONT)
        while sum(worker.metric("messages_total") for worker in workers) < QUEUES * BATCHES:
            time.sleep(0.3)
        return QUEUES * BATCHES * BATCH / (time.perf_counter() - began)


def fleet_table():
    yield ["Workers", "Events per second", "Times one worker"]
    messages = payloads(BATCHES)
    rates = [rate(count, messages) for count in (1, 2)]
    for count, each in enumerate(rates, 1):
        yield [str(count), f"{each:,.0f}", f"{each / rates[0]:.2f}"]


TABLES = {"speed-fleet": fleet_table}
