"""What users of other limiters report, as data with accepted ranges.

Service is exponential with a mean of 1 s. A check names a phase, a measure and its range.
Probes are off, since these are about the step.
"""

from collections import deque
from dataclasses import dataclass, field, replace

import numpy as np
import pytest

from queuetune.estimator import Settings
from queuetune.estimator.control_loop import ControlLoop
from queuetune.estimator.core.events import Jobs
from queuetune.estimator.simulation.queue import SimulatedQueue


@dataclass
class Scenario:
    settings: dict
    phases: list  # (jobs, {class: load})
    checks: list  # (phase, measure, class, lowest, highest)
    queue: dict = field(default_factory=dict)  # how it treats commands: late, clamp, ignore


def steady(load, jobs=60_000, parts=2):
    return [(jobs, {"a": load})] * parts


# The best thresholds of M/M/1/K for a drop cost of 50: 25 at load 0.5, 12 at 0.9, 5 at 2.
SCENARIOS = {
    "hours of idleness, then a burst": Scenario(
        {"threshold": 12},
        [(30_000, {"a": 0.9}), (3000, {"a": 0.05}), (300, {"a": 3})],
        [(1, "commands", "a", 0, 1), (1, "last", "a", 9, 16), (2, "lowest", "a", 4, 16)],
    ),
    "double load for ever": Scenario(
        {"threshold": 300},
        steady(2.0, parts=4),
        [(0, "last", "a", 3, 8), (3, "highest", "a", 3, 8), (3, "windows", "a", 29, 31)],
    ),
    "a queue that never empties": Scenario(
        {"threshold": 300, "min": 40},
        steady(2.0),
        [(1, "highest", "a", 40, 40), (1, "windows", "a", 50, 100)],
    ),
    "a start at the floor": Scenario(
        {"threshold": 1}, [(1500, {"a": 0.9}), *steady(0.9)], [(0, "last", "a", 7, 20)]
    ),
    "a start so high that nothing drops": Scenario(
        {"threshold": 100_000}, [(3000, {"a": 0.9}), *steady(0.9)], [(0, "last", "a", 7, 25)]
    ),
    "the load rises after a long calm": Scenario(
        {"threshold": 25},
        [(300_000, {"a": 0.6}), (20_000, {"a": 2})],
        [(0, "last", "a", 15, 35), (1, "jobs until 3 to 8", "a", 0, 6000)],
    ),
    "the load falls after a long overload": Scenario(
        {"threshold": 5},
        [(300_000, {"a": 2}), (40_000, {"a": 0.8})],
        [(0, "last", "a", 3, 8), (1, "jobs until 11 to 20", "a", 0, 30_000)],
    ),
    "commands come 3,000 jobs late": Scenario(
        {"threshold": 2},
        steady(0.9, parts=3),
        [(0, "highest", "a", 9, 30), (2, "lowest", "a", 8, 13), (2, "highest", "a", 11, 17)],
        {"late": 3000},
    ),
    "commands are clamped": Scenario(
        {"threshold": 2},
        steady(0.9),
        [(1, "highest", "a", 5, 18), (1, "commands", "a", 0, 5), (1, "in force", "a", 4, 4)],
        {"clamp": 4},
    ),
    "commands are ignored": Scenario(
        {"threshold": 30},
        steady(1.0),
        [(1, "lowest", "a", 7, 12), (1, "commands", "a", 0, 3), (1, "in force", "a", 30, 30)],
        {"ignore": True},
    ),
    "the optimum lies between two integers": Scenario(
        {"threshold": 5, "drop_cost": 15},  # At load 1, thresholds 4 and 5 cost exactly the same.
        steady(1.0, jobs=200_000),
        [(1, "commands", "a", 0, 4), (1, "lowest", "a", 4, 5), (1, "highest", "a", 4, 6)],
    ),
    "drop costs of 100 to 1": Scenario(
        {"threshold": 20, "drop_cost": "a=1000,b=10"},
        [(40_000, {"a": 0.95, "b": 0.5}), (60_000, {"a": 0.1, "b": 0.5})],
        [(0, "last", "b", 1, 1), (0, "last", "a", 20, 120), (1, "last", "b", 3, 8)],
    ),
}
MEASURES = {
    "last": lambda rows: rows[-1][0],
    "lowest": lambda rows: min(row[0] for row in rows),
    "highest": lambda rows: max(row[0] for row in rows),
    "in force": lambda rows: rows[-1][1],
    "commands": lambda rows: sum(row[2] for row in rows),
    "windows": len,
}


def play(scenario, seed):
    """For each phase and class, a row each window: advice, in force, if it commanded, the jobs."""
    rng = np.random.default_rng(seed)
    settings = Settings(**{"drop_cost": 50, "no_probes": True} | scenario.settings)
    controller, queue, manner = ControlLoop(settings), SimulatedQueue(settings), scenario.queue
    clock, offered, pending = 0.0, 0, deque()
    for count, loads in scenario.phases:
        rates = np.array(list(loads.values()))
        time = clock + rng.exponential(1 / rates.sum(), count).cumsum()
        klass = rng.choice(len(rates), count, p=rates / rates.sum()).astype(np.int32)
        jobs, clock = Jobs(time, rng.exponential(1, count), klass, tuple(loads)), time[-1]
        rows = {name: [] for name in loads}
        for start in range(0, count, 100):
            while pending and pending[0][0] <= offered and not manner.get("ignore"):
                wanted = pending.popleft()[1].items()
                queue.obey({name: min(value, manner.get("clamp", value)) for name, value in wanted})
            events, offered = queue.offer(jobs[start : start + 100]), offered + 100
            for report in controller.feed(replace(events, thresholds=queue.thresholds)):
                if report.decision:
                    pending.append((offered + manner.get("late", 0), report.decision.thresholds))
                for name, advice in controller.thresholds.items():
                    in_force = controller.in_force[name]
                    rows[name].append((advice, in_force, report.decision is not None, start + 100))
        yield rows


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize("name", SCENARIOS)
def test_scenario(name, seed):
    phases = list(play(SCENARIOS[name], seed))
    for phase, measure, klass, lowest, highest in SCENARIOS[name].checks:
        rows = phases[phase][klass]
        if measure.startswith("jobs until"):
            low, high = map(int, measure.split()[2::2])
            value = next(row[3] for row in rows if low <= row[0] <= high)
        else:
            value = MEASURES[measure](rows)
        assert lowest <= value <= highest, f"{measure} of {klass} in phase {phase}"
