"""Production queues and incidents as data, and the controller that plays them."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from queuetune.estimator import Batch, Settings
from queuetune.estimator.control_loop import ControlLoop
from tests.plants import Plant, Run, routed, traffic

TELLINGS = "events", "ids", "stated"  # what the queue sends: each has those before it too


class Driver:
    """A plant's `control`. It notes the thresholds and doubts after each window."""

    def __init__(self, telling, **settings):
        self.controller, self.telling = ControlLoop(Settings(**settings)), telling
        self.path, self.reasons, self.causes, self.reports = [], [], set(), []
        self._tolls, self.obeys_toll = settings.get("admission") == "toll", True

    def batch(self, rows, run):
        return replace(
            Batch.from_rows(row[:3] for row in rows),
            content=dict(run.content),
            thresholds=dict(run.limits),
            id=None if self.telling == "events" else np.array([row[3] for row in rows]),
            servers=run.servers if self.telling == "stated" and run.plant.line != "none" else None,
            hint=[run.hints[row[3]] for row in rows] if self._tolls else None,
            tolled=run.toll is not None,
        )

    def __call__(self, rows, run):
        for report in self.controller.feed(self.batch(rows, run)):
            if report.decision:
                run.limits.update(report.decision.thresholds)
                run.toll = report.decision.toll if self.obeys_toll else None
                self.reasons.append(report.decision.reason)
            self.reports.append(report)
            self.path.append((run.now, run.limits["a"]))
            self.causes.update(doubt.cause for doubt in self.controller.doubts)

    def thresholds(self, since=0, until=math.inf):
        return [threshold for time, threshold in self.path if since <= time < until]


@dataclass(frozen=True)
class Scenario:
    plant: Plant
    rate: float  # jobs per second, each of 50 ms on average
    drop_cost: float = 1.0
    seconds: float = 150
    shape: dict = field(default_factory=dict)  # for `traffic`
    users: int = 0  # in place of all that
    routes: dict | None = None  # for `routed`

    def jobs(self, seed=1):
        if self.users:
            return traffic(seed, self.users, self.rate, 0.05)
        jobs = traffic(seed, int(self.rate * self.seconds), self.rate, 0.05, **self.shape)
        return jobs if self.routes is None else routed(jobs, seed, **self.routes)

    def fixed(self, threshold, seed=1):
        return Run(self.plant, {"a": threshold}, {"a": self.drop_cost}).play(self.jobs(seed))

    def tuned(self, telling, start=100, seed=1, **settings):
        """The outcome as the clients saw it, and the driver."""
        settings = {"threshold": start, "drop_cost": self.drop_cost} | settings
        if self.plant.deadline < math.inf:
            settings["deadline"] = self.plant.deadline
        driver = Driver(telling, **settings)
        run = Run(self.plant, {"a": start}, {"a": self.drop_cost}, driver)
        return run.play(self.jobs(seed)), driver


def plant(servers, **more):
    return Plant(servers if isinstance(servers, dict) else {0: servers}, **more)


QUEUES = {
    "one server": Scenario(plant(1), 18, 1.5, 800),
    "6 servers": Scenario(plant(6), 114),
    "48 servers": Scenario(plant(48), 870, 0.8, 25),
    "overload": Scenario(plant(6), 180, 2.0, 100),
    "autoscaled": Scenario(plant({0: 6, 30: 20, 60: 10}), 215, seconds=90),
    "shared machine": Scenario(plant(6, line="none"), 108, 1.5),
    "contention": Scenario(plant(6, line="none", waste=0.04), 108),
    "retries": Scenario(plant(6, retry=0.3), 108),
    "deadline": Scenario(plant(6, deadline=0.5), 108, 3.0),
    "last in, first out": Scenario(plant(6, line="lifo"), 114),
}
SHAPES = {
    "Poisson": {},
    "equal jobs": {"spread": 0.0, "bursts": True},
    "heavy tails": {"spread": 1.6, "bursts": True},
    "sizes in runs": {"spread": 1.0, "runs": True},
}


def _incident(servers, rate, judged, **more):
    return Scenario(plant(servers, judged=judged, **more), rate, seconds=judged[1])


# What counts is the time after the incident, or after a lasting change.
INCIDENTS = {
    "calm pool": _incident(8, 64, (0, 150)),
    "scale-up": _incident({0: 2, 100: 8}, 110, (100, 200)),
    "stall": _incident(6, 90, (400, 480), speed={100: 0.0, 400: 1.0}),
    "slowdown": _incident(6, 90, (250, 330), speed={100: 0.04, 250: 1.0}),
    "mild slowdown": _incident(6, 90, (250, 330), speed={100: 0.4, 250: 1.0}),
    "instant failures": _incident(6, 90, (200, 280), speed={100: 500.0, 200: 1.0}),
    "clock jumps": _incident(6, 90, (100, 180), clock={90: 7.0, 95: -3600.0, 100: 86_400.0}),
    "one leak": _incident(1, 6, (200, 800), leaks=(200,)),
    "many leaks": _incident(6, 80, (50, 250), leaks=tuple(range(50, 200, 10))),
    "every place leaks": _incident(6, 80, (100, 250), speed={90: 0.0, 100: 1.0}, crashes=(100,)),
    "waiting users": Scenario(plant(6, think=0.1, judged=(0, 200)), 100, users=30),
    "users beyond the limit": Scenario(plant(6, think=0.1, judged=(0, 200)), 100, users=130),
    "users who never pause": Scenario(plant(6, think=0.002, judged=(0, 200)), 100, users=24),
}
