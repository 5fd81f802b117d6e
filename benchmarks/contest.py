"""Real proxies in front of equal backends, under the same seeded load at the same time."""

import asyncio
import functools
import itertools
import random
import re
import sys
import tempfile
import time
from contextlib import ExitStack
from dataclasses import dataclass, field
from multiprocessing import Barrier, Pool
from pathlib import Path
from typing import ClassVar

import numpy as np

from queuetune.adapters.agents.envoy import config as envoy_config
from queuetune.adapters.agents.haproxy.config import config_lines
from tests import apps, envoy
from tests.guides import Guide
from tests.plants import Job, Outcome, Plant, best_fixed, traffic
from tests.processes import eventually, free_port
from tests.web_apps import spans_of

from .envoy import Tuning
from .traffic import read_jobs

SECONDS, WORK, SEEDS = 120, 0.2, (1, 2, 3)
HANG = -30.0  # the work of a request whose call to another service times out
OURS, HAPROXY, FIXED = "Envoy with queuetune", "HAProxy with queuetune", "Best fixed limit"
DEFAULT, TUNED = "Envoy's filter, default", "Envoy's filter, tuned"
CHART = Path(__file__).parent.parent / "docs" / "contest.svg"
# The grids of tuned Envoy. With two classes, each may have a limiter of its own.
_tuned = functools.partial(Tuning, update="1s", measure="600s")
TUNINGS = [[_tuned(*each)] for each in ((0, 4), (25, 4), (25, 7), (100, 4))]
PAIRS = [[_tuned(0, low), _tuned(100, high)] for low, high in itertools.product((1, 2), (7, 14))]
SICK_LIMITS = 1, 2, 3, 4, 6  # that are tried as the fixed limit of a sick route
NEIGHBOURS = 0.6, 0.8, 1, 1.25, 1.6  # times the simulator's best limit
_READY = Barrier(len(SEEDS))


@dataclass(frozen=True)
class Case:
    plant: Plant
    rate: float  # a server does 5 per second
    prices: dict = field(default_factory=lambda: {"a": 2.0})
    trace: str | None = None
    calm_rate: float = 0.0  # for the first half, if given
    paths: tuple = ()  # if the requests have several routes; the nth is 1/n as busy as the first
    workers = timeout = None

    @property
    def routes(self):
        """The flags that give each class its requests."""
        return [f"/{name}={name}" for name in self.prices]

    @property
    def told(self):
        """What queuetune's service is told of the prices."""
        return ",".join(f"{name}={price}" for name, price in self.prices.items())

    def fixed_limits(self, loads):
        """The best on the simulator, over all seeds, and its neighbours."""
        bests = [best_fixed(self.plant, jobs, self.prices)[0] for jobs in loads]
        middle = {key: np.median([each[key] for each in bests]) for key in self.prices}
        limits = {tuple(max(round(k * n), 1) for k in middle.values()) for n in NEIGHBOURS}
        return [dict(zip(middle, each, strict=True)) for each in sorted(limits)]

    def jobs(self, seed):
        if not self.paths:
            return self._jobs(seed)
        rng, weights = random.Random(seed), 1 / np.arange(1, len(self.paths) + 1)
        return [job._replace(hint=rng.choices(self.paths, weights)[0]) for job in self._jobs(seed)]

    def _jobs(self, seed):
        if self.calm_rate:
            spans = ((SECONDS / 2, rate, 1) for rate in (self.calm_rate, self.rate))
            return [
                Job(at, n, work) for n, (at, work) in enumerate(spans_of(2 * seed, WORK, *spans))
            ]
        count = int(self.rate * SECONDS)
        if not self.trace:
            return traffic(seed, count, self.rate, WORK, classes=list(self.prices))
        real, part = read_jobs(self.trace, None, 1.0)[1], slice(seed * count, (seed + 1) * count)
        times, work = real.time[part] - real.time[part][0], real.service[part]
        columns = (
            (times * SECONDS / times[-1]).tolist(),
            range(count),
            (work / work.mean() * WORK).tolist(),
        )
        return list(map(Job, *columns))


@dataclass(frozen=True)
class SickRoute:
    """One route falls sick after a third of the time, beside three others.

    Each load is a rate and a mean work. Work that is negative is a call to another service.
    """

    path: str
    before: tuple
    after: tuple
    others: tuple
    plant, workers, timeout, told = Plant({0: 4}), 40, 10.0, 2.0
    prices: ClassVar = {"sick": told, "default": told}

    @property
    def routes(self):
        return [f"{self.path}=sick"]

    def fixed_limits(self, _loads):
        return [{"sick": limit} for limit in SICK_LIMITS]

    def jobs(self, seed):
        rng, rows, turn = random.Random(seed), [], SECONDS / 3
        for name, at, until, (rate, work) in (
            ("default", 0, SECONDS, self.others),
            ("sick", 0, turn, self.before),
            ("sick", turn, SECONDS, self.after),
        ):
            while (at := at + rng.expovariate(rate)) < until:
                other = rng.choice(["/", "/search", f"/items/{rng.randrange(10**6)}"])
                size = work if work == HANG else work * rng.expovariate(1)
                rows.append((at, size, name, self.path if name == "sick" else other))
        return [
            Job(at, n, work, name, hint=path)
            for n, (at, work, name, path) in enumerate(sorted(rows))
        ]


_WORDS = "about cart search feed blog chat config export form order file event"
PAGES = tuple(f"/a/{word}" for word in _WORDS.split())
CASES = {
    "A first spike": Case(Plant({0: 4}), 40, calm_rate=8),
    "Steady overload": Case(Plant({0: 4}), 26),
    "Bursts of a real trace": Case(Plant({0: 4}), 18, trace="nasa-http"),
    "The backend scales up": Case(Plant({0: 2, SECONDS / 3: 6}), 25),
    "It slows under contention": Case(Plant({0: 4}, line="none", waste=0.04), 21),
    "Clients retry": Case(Plant({0: 4}, retry=0.6), 21),
    "Two classes": Case(Plant({0: 4}), 26, {"a": 1.0, "b": 6.0}),
    "A first spike on 12 routes": Case(Plant({0: 4}), 40, calm_rate=8, paths=PAGES),
    "A dependency hangs": SickRoute("/payments", (5, -WORK), (5, HANG), (12, WORK)),
    "A route is hammered": SickRoute("/report", (1, 0.5), (15, 0.5), (20, 0.05)),
}


@dataclass
class Seen(Outcome):
    late: list = field(default_factory=list)  # by how much each request was sent too late
    others: list = field(default_factory=list)  # whether each beside a sick route was served


async def _client(case, jobs, ports):
    """What one contestant's clients saw. A retry is rejected or served like any other request."""
    outcome, began, idle = Seen(), time.monotonic(), {port: [] for port in ports.values()}

    async def is_served(job):
        """Connections are kept, since making one costs the machine more than a request."""
        free = idle[port := ports[job.klass]]
        while free and free[-1][0].at_eof():
            free.pop()[1].close()
        reader, writer = free.pop() if free else await asyncio.open_connection("127.0.0.1", port)
        query = f"{'sleep' if job.work < 0 else 'seconds'}={abs(job.work):f}"
        target = f"{job.hint or f'/{job.klass}'}?{query}"
        writer.write(f"GET {target} HTTP/1.1\r\nHost: a\r\n\r\n".encode())
        try:
            head = (await asyncio.wait_for(reader.readuntil(b"\r\n\r\n"), case.timeout)).lower()
        except TimeoutError:
            writer.close()
            outcome.cost += case.timeout
            return False
        await reader.readexactly(int(re.search(rb"content-length: (\d+)", head)[1]))
        writer.close() if b"connection: close" in head else free.append((reader, writer))
        assert head[9:12] in (b"200", b"503")
        return head[9:12] == b"200"

    async def request(job):
        luck = random.Random(job.id)
        outcome.late.append(time.monotonic() - began - job.time)
        for tries in range(4 if case.plant.retry else 1):
            sent = time.monotonic()
            served = await is_served(job)
            outcome.others += [served] * (job.klass == "default")
            if served:
                outcome.latencies.append(time.monotonic() - sent)
                outcome.cost += outcome.latencies[-1]
                return
            outcome.refused += 1
            outcome.cost += case.prices[job.klass]
            await asyncio.sleep(case.plant.retry * 2**tries * luck.uniform(0.5, 1.5))

    async with asyncio.TaskGroup() as requests:
        for job in jobs:
            await asyncio.sleep(began + job.time - time.monotonic())
            requests.create_task(request(job))
    for _, writer in itertools.chain(*idle.values()):
        writer.close()
    return outcome


def _start_haproxy(stack, folder, case, pool, limits):
    """Without limits, queuetune finds them. It is not told which route will fall sick."""
    folder.mkdir()
    guide = stack.enter_context(Guide("guides/haproxy.md", folder))
    routes = [] if isinstance(case, SickRoute) and not limits else case.routes
    lines = config_lines("app", guide.socket, guide.ports[5514], limits or {}, routes, None)
    apps.start_haproxy(guide, lines, [pool])
    if not limits:
        apps.serve(guide, case.told)
        guide.run(guide.blocks("sh")[1].splitlines()[1])
        eventually(lambda: guide.service.metric("queues"), 90)
        time.sleep(1.5)  # until HAProxy's ring has connected
    return dict.fromkeys(case.prices, guide.ports[8000])


def _start_envoy(stack, folder, case, pool, filtered):
    """One Envoy for our agent and for the filters, which each have a port, a pool and a tuning.

    Each class, and a sick route, has the breaker that --print-config gives it.
    """
    guide = stack.enter_context(Guide("guides/envoy.md", folder))
    definition = functools.partial(envoy.cluster, "app", pool)
    printed = envoy_config.config_lines("app", guide.ports[5515], case.routes, definition)
    app = [envoy.route("/", "app")], [envoy.cluster("app", pool)]
    config = envoy.pasted(printed, guide.ports[9901], guide.ports[8000], *app)
    resources = config["static_resources"]
    resources["clusters"] += [envoy.cluster(str(n), n) for n in {each[1] for each in filtered}]
    for port, its_pool, tuning in filtered:
        routes = [envoy.route("/", str(its_pool))]
        resources["listeners"].append(envoy.listener(port, routes, None, [tuning.as_filter()]))
    envoy.start(guide, config, threads=1)
    apps.serve(guide, case.told)
    guide.run(guide.blocks("sh")[1].splitlines()[1])
    eventually(lambda: guide.service.metric("queues"), 90)
    return dict.fromkeys(case.prices, guide.ports[8000])


def _run(case, limits, jobs):
    """The outcome of each contestant: its kind, and the number of its setting."""
    ports, listeners = {}, []
    grid = TUNINGS if len(case.prices) == 1 else PAIRS
    envoys = {(DEFAULT, 0): [Tuning()]} | {(TUNED, n): each for n, each in enumerate(grid)}
    haproxies = {(HAPROXY, 0): None} | {(FIXED, n): each for n, each in enumerate(limits)}
    pools = {key: free_port() for key in [(OURS, 0), *envoys, *haproxies]}
    plant = {
        "servers": case.plant.servers,
        "waste": case.plant.waste or None,
        "workers": case.workers,
    }
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        stack.enter_context(apps.start_backend(folder, *pools.values(), **plant))
        for key, each in haproxies.items():
            ports[key] = _start_haproxy(stack, folder / str(pools[key]), case, pools[key], each)
        for key, limiters in envoys.items():
            listeners += [(free_port(), pools[key], tuning) for tuning in limiters]
            own = [port for port, _, _ in listeners[-len(limiters) :]]
            ports[key] = dict(zip(case.prices, itertools.cycle(own)))
        ports[OURS, 0] = _start_envoy(stack, folder, case, pools[OURS, 0], listeners)

        async def play():
            return await asyncio.gather(*(_client(case, jobs, each) for each in ports.values()))

        _READY.wait(300)
        return dict(zip(ports, asyncio.run(play()), strict=True))


@functools.cache
def measured(name):
    """For each kind, the outcomes of its setting with the least cost over all seeds."""
    case = CASES[name]
    loads = list(map(case.jobs, SEEDS))  # Here, since polars hangs in a forked process.
    with Pool(len(SEEDS)) as pool:
        runs = pool.map(functools.partial(_run, case, case.fixed_limits(loads)), loads, 1)
    for key in runs[0]:
        print(name, key, [round(run[key].cost) for run in runs], file=sys.stderr)
    best = {}
    for kind in (OURS, HAPROXY, FIXED, DEFAULT, TUNED):
        settings = ([run[key] for run in runs] for key in runs[0] if key[0] == kind)
        best[kind] = min(settings, key=lambda outcomes: sum(each.cost for each in outcomes))
    return best


def _ratios(name, kind):
    pairs = zip(measured(name)[kind], measured(name)[FIXED], strict=True)
    return np.array([ours.cost / fixed.cost for ours, fixed in pairs])


def _mean(ratios):
    return float(np.exp(np.log(ratios).mean()))


def rows_of(name):
    for kind, outcomes in measured(name).items():
        latencies = np.concatenate([each.latencies for each in outcomes])
        others, ratios = np.concatenate([each.others for each in outcomes]), _ratios(name, kind)
        spread = f"{_mean(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"
        yield [
            name * (kind == OURS),
            kind,
            f"{np.mean([each.loss for each in outcomes]):.0%}",
            f"{others.mean():.1%}" if len(others) else "",
            f"{1000 * np.quantile(latencies, 0.99):.0f} ms",
            "1" if kind == FIXED else spread,
            f"{1000 * np.concatenate([each.late for each in outcomes]).mean():.0f} ms",
        ]


def contest_table():
    yield ["Case", "Proxy", "Rejected", "Others served", "p99", "Cost (least to most)", "Lag"]
    for name in CASES:
        yield from rows_of(name)
    means = {
        kind: [_mean(_ratios(name, kind)) for name in CASES]
        for kind in (OURS, HAPROXY, TUNED, DEFAULT)
    }
    for kind, each in means.items():
        yield ["**All**" * (kind == OURS), kind, "", "", "", f"**{_mean(each):.2f}**", ""]
    draw(means)


def draw(means):
    import matplotlib
    from matplotlib.figure import Figure

    colours = {OURS: "#1f6fb2", HAPROXY: "#7fb6e0", TUNED: "#8a97a5", DEFAULT: "#d9a441"}
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "contest"}):
        figure = Figure(figsize=(7.5, 7.4), layout="constrained")
        axes, places = figure.subplots(), np.arange(len(CASES))
        for n, (kind, ratios) in enumerate(means.items()):
            bars = axes.barh(
                places + (n - 1.5) * 0.21,
                ratios,
                0.21,
                color=colours[kind],
                label=kind,
            )
            axes.bar_label(bars, fmt="%.2f", padding=3, fontsize=8)
        axes.axvline(1, color="#1c2530", linewidth=0.8, linestyle=":", zorder=0)
        axes.margins(x=0.07)
        axes.set(yticks=places, yticklabels=list(CASES), ylim=(len(CASES) - 0.5, -0.5))
        axes.set_xlabel("Cost over that of the best fixed limit in hindsight (lower is better)")
        axes.spines[["top", "right"]].set_visible(False)
        figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize=9)
        figure.savefig(CHART, metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))


TABLES = {"contest": contest_table}
