"""Generated cases with shapes unlike the real traces, each with its best fixed thresholds."""

import functools
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from tests.reference import Traffic

SHAPES = "poisson", "sine", "ramp", "on-off", "walk", "spikes"
# Servers, load, and each class's drop cost in mean service times.
QUEUES = [
    (1, 0.8, [25]),
    (1, 0.95, [200]),
    (1, 0.8, [12.5, 50]),
    (1, 0.95, [100, 400]),
    (1, 0.9, [30, 60, 120]),
    (8, 0.9, [10]),
    (32, 0.9, [2.5, 10]),
]
TRACES = Path(__file__).parent.parent.parent / "shared" / "traces"
SLOTS = 4000  # the arrival rate is constant within each


@dataclass
class Case:
    name: str
    traffic: Traffic
    drop_cost: np.ndarray
    best: tuple[int, ...]
    best_cost: float


def _rates(rng, shape):
    phase = np.arange(SLOTS) / SLOTS
    if shape == "sine":
        return 1 + 0.7 * np.sin(2 * np.pi * phase * rng.integers(4, 12) + 2 * rng.random())
    if shape == "ramp":
        return 0.5 + phase
    if shape == "on-off":
        lengths = np.ceil(2 * (rng.pareto(1.4, SLOTS) + 1)).astype(int).clip(1, 200)
        return np.repeat(np.resize([0.15, 1.85], SLOTS), lengths)[:SLOTS]
    if shape == "walk":
        return np.exp(np.convolve(rng.normal(0, 0.07, SLOTS), 0.99 ** np.arange(SLOTS))[:SLOTS])
    if shape == "spikes":
        return np.where(np.convolve(rng.random(SLOTS) < 0.01, np.ones(4), "same") > 0, 12.0, 1.0)
    return np.ones(SLOTS)


def generate(seed, shape, jobs, servers, load, classes):
    rng, times = np.random.default_rng(seed), []
    for _ in range(classes):
        rates = _rates(rng, shape)
        slots = np.repeat(np.arange(SLOTS), rng.poisson(rates / rates.sum() * jobs / classes))
        times.append((slots + rng.random(len(slots))) / SLOTS * jobs / load / servers)
    time, klass = np.concatenate(times), np.repeat(np.arange(classes), list(map(len, times)))
    spread = rng.choice([0.3, 0.8, 1.4])
    service = rng.lognormal(-(spread**2) / 2, spread, len(time))
    return Traffic(np.sort(time), klass[time.argsort()], service, servers)


def fixed_cost(traffic, drop_cost, thresholds):
    seconds, drops, _ = traffic.measures(thresholds)
    return seconds.sum() + drops @ drop_cost


def best_fixed(traffic, drop_cost):
    cost = functools.cache(functools.partial(fixed_cost, traffic, drop_cost))
    grid = sorted({round(1.25**power) for power in range(29)})
    best = min(((each,) * len(drop_cost) for each in grid), key=cost)
    for j in list(range(len(drop_cost))) * 3:
        values = [*grid, *range(max(best[j] - 3, 1), best[j] + 4)]
        best = min(((*best[:j], each, *best[j + 1 :]) for each in values), key=cost)
    return best, cost(best)


def generated_cases(seed):
    rng = np.random.default_rng(seed)
    for shape in SHAPES:
        for servers, load, prices in QUEUES:
            jobs, prices = rng.choice([10_000, 20_000, 50_000]), np.array(prices)
            traffic = generate(rng.integers(2**32), shape, jobs, servers, load, len(prices))
            yield Case(shape, traffic, prices, *best_fixed(traffic, prices))


def read_jobs(trace, names, service_rate):
    numbers = {"time": pl.Float64, "size": pl.Float64}
    rows = pl.read_csv(TRACES / "jobs" / f"{trace}.csv", schema_overrides=numbers)
    names = names or sorted(rows["class"].unique())
    klass = rows["class"].cast(pl.Enum(names)).to_physical().to_numpy().astype(int)
    return names, Traffic(
        rows["time"].to_numpy().copy(), klass, rows["size"].to_numpy() / service_rate
    )


def real_cases():
    for case in json.loads((TRACES / "cases.json").read_text()):
        names, traffic = read_jobs(case["trace"], list(case["drop_cost"]), case["service_rate"])
        yield Case(
            f"{case['trace']} {case['load']}",
            traffic,
            np.array(list(case["drop_cost"].values())),
            tuple(case["best_thresholds"][name] for name in names),
            case["best_cost"],
        )
