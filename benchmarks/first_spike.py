"""A real app behind a database, quiet for a minute and then overloaded, as its clients saw it."""

import asyncio
import tempfile
import time
from multiprocessing import Barrier, Pool
from pathlib import Path

import numpy as np

from tests import apps
from tests.guides import Guide
from tests.processes import free_port

SLOTS, WORK, DROP_COST, TIMEOUT = 4, 0.1, 1.0, 5.0  # The database can serve 40 queries a second.
QUIET, SPIKE, AFTER = (60, 16), (30, 80), (10, 16)  # seconds, and requests in each
LIMITS = {1: (5, 7, 10), 3: (2, 3, 4)}  # by the number of processes
APP = r"""
import asyncio
from fastapi import FastAPI
from queuetune.adapters.client import AdmissionMiddleware, Gate

app, gate = FastAPI(), Gate("site", "mqtt://127.0.0.1:{broker}", threshold={limit})
app.add_middleware(AdmissionMiddleware, gate=gate, workers=None)

@app.get("/")
async def work(seconds: float):
    reader, writer = await asyncio.open_connection("127.0.0.1", {database})
    writer.write(b"GET /?seconds=%f HTTP/1.1\r\nConnection: close\r\n\r\n" % seconds)
    await reader.read()
    writer.close()
"""
PRICES = {"No flag": (), "`--drop-cost 1s`": ("--drop-cost", "1s")}
_READY = Barrier(sum(len(each) + len(PRICES) for each in LIMITS.values()))


def _jobs(seed, *spans):
    jobs, began = [], 0
    for seconds, rate in spans:
        jobs += [(began + due, work) for due, work in apps.load(seed, seconds, [rate], WORK)]
        began, seed = began + seconds, seed + 1
    return jobs


async def _latencies(port, jobs):
    """None for a rejected request."""

    async def request(due, seconds):
        await asyncio.sleep(due)
        began = time.monotonic()
        return time.monotonic() - began if await apps.is_served(port, seconds, "/") else None

    return await asyncio.gather(*(request(*job) for job in jobs))


def _run(seed, processes, limit, flags):
    """A fixed limit needs no quiet minute, so those runs are over before ours meet the spike."""
    with tempfile.TemporaryDirectory() as name, Guide("guides/python.md", Path(name)) as guide:
        folder, database, port = Path(name), free_port(), guide.ports[8000]
        if flags is not None:
            ports = "--embedded-port", guide.ports[1883], "--metrics-port", guide.ports[9817]
            service = guide.start("queuetune", "serve", *ports, *flags)
            service.wait_for(lambda: guide.service.get("/readyz")[0] == 200)
        source = APP.format(broker=guide.ports[1883], limit=limit, database=database)
        (folder / "app.py").write_text(source)
        command = f"uvicorn app:app --workers {processes} --no-access-log --port {port}"
        app = guide.start(*command.split())
        app.wait_for(lambda: app.log.read_text().count("startup complete") == processes)
        with apps.start_backend(folder, database, servers={0: SLOTS}):
            _READY.wait(300)
            judged = _jobs(seed, SPIKE, AFTER)
            jobs = judged if flags is None else _jobs(seed - 1, QUIET, SPIKE, AFTER)
            answers = asyncio.run(_latencies(port, jobs))[-len(judged) :]
        servers = guide.service.metric("servers") if flags is not None else None
    outcome = apps.outcome_of(answers.count(None), list(filter(None, answers)), DROP_COST)
    return outcome, servers


def spike_table(seeds=(10,)):
    figures = "Rejected", "p99", "Timed out", "Servers found", "Cost / best fixed"
    yield ["Processes", "Limit", *figures]
    runs = [(n, limit, None) for n, limits in LIMITS.items() for limit in limits]
    runs += [(n, 100, flags) for n in LIMITS for flags in PRICES.values()]
    results = []
    for seed in seeds:
        with Pool(len(runs)) as pool:
            outcomes = pool.starmap(_run, [(seed, *run) for run in runs], 1)
        results.append(dict(zip(runs, outcomes, strict=True)))

    def cost(run):
        return sum(each[run][0].cost for each in results)

    for n, limits in LIMITS.items():
        best = min(((n, limit, None) for limit in limits), key=cost)
        rows = {f"Best fixed: {best[1]}": best} | {k: (n, 100, v) for k, v in PRICES.items()}
        for name, run in rows.items():
            outcomes, servers = zip(*(each[run] for each in results), strict=True)
            latencies = np.concatenate([each.latencies for each in outcomes])
            yield [
                str(n),
                name,
                f"{np.mean([each.loss for each in outcomes]):.0%}",
                f"{np.quantile(latencies, 0.99):.2f} s",
                str((latencies > TIMEOUT).sum()),
                ", ".join(f"{each:.0f}" for each in servers if each),
                f"{cost(run) / cost(best):.2f}",
            ]


TABLES = {"first-spike": spike_table}
