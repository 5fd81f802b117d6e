"""Several plants that run side by side, as the replicas of one queue."""

import heapq
import threading
from dataclasses import replace
from typing import NamedTuple

from queuetune.estimator import Batch
from tests.plants import Outcome, Run
from tests.scenarios import Driver


class Member(NamedTuple):
    seed: int
    begins: float = 0.0
    plant: object = None  # if not the scenario's


class Deployment:
    """Each plant runs on a thread, and only the one whose batch is the earliest goes on."""

    def __init__(self, scenario, telling, start, **settings):
        self._scenario, self._limits = scenario, {"a": start}
        self._driver = Driver(
            telling, **{"threshold": start, "drop_cost": scenario.drop_cost} | settings
        )
        self.controller = self._driver.controller
        self.path = []
        self.doubts = set()
        self.outcome = Outcome()  # of all
        self._waiting, self._paused = [], threading.Semaphore(0)

    def play(self, members):
        """The cost of all."""
        costs = []
        for member in members:
            threading.Thread(target=self._live, args=(member, costs), daemon=True).start()
            self._paused.acquire()
        while self._waiting:
            time, _, batch, turn = heapq.heappop(self._waiting)
            for report in self.controller.feed(batch) if batch is not None else ():
                self._limits.update(report.decision.thresholds if report.decision else {})
                self.path.append((time, self._limits["a"]))
                self.doubts.update(doubt.text for doubt in self.controller.doubts)
            turn.release()
            self._paused.acquire()
        return sum(costs)

    def _live(self, member, costs):
        name, turn, scenario = f"r{member.seed}", threading.Semaphore(0), self._scenario

        def send(batch):
            heapq.heappush(self._waiting, (member.begins + run.now, name, batch, turn))
            self._paused.release()
            turn.acquire()
            run.limits.update(self._limits)

        def control(rows, _):
            send(replace(self._driver.batch(rows, run), replica=name))

        run = Run(member.plant or scenario.plant, self._limits, {"a": scenario.drop_cost}, control)
        send(None)
        outcome = run.play(scenario.jobs(member.seed))
        control(run.unsent, run)
        send(Batch.farewell(name))
        costs.append(outcome.cost)
        self.outcome.cost += outcome.cost
        self.outcome.refused += outcome.refused
        self.outcome.latencies += outcome.latencies
        self._paused.release()
