"""The twin: runs the traffic that the real queue was offered once more, on paper.

- Under the starting thresholds, which gives the saving so far.
- Or, in shadow mode, under a tuner of its own that it obeys. Advice that nobody follows would have
  no way to correct itself, and this way it has one.
- And, where the classes optimise for themselves, under a tuner that serves them all, which gives
  the price of anarchy.
"""

from collections.abc import Iterator

import numpy as np

from queuetune.estimator.core.cost import PriceList
from queuetune.estimator.core.doubt import Doubt
from queuetune.estimator.core.settings import Settings
from queuetune.estimator.core.state import HISTORY, LEAK, STALL_OVER, Records
from queuetune.estimator.ipa.estimator import Estimator
from queuetune.estimator.tuning.tuner import Report

from .alarm import Alarm
from .rebuild import Rebuilder
from .replica import Replica

LEAST_CLAIM = 0.05  # of the cost without tuning
LONG_OVERLOAD = 50_000  # offered jobs; or half of all, if that is less


class Twin:
    """It takes the offered jobs from the history of the `real` queue's estimator."""

    STORED = {
        "rebuilder": "_rebuilder",
        "alarm": "_alarm",
        "service_time": "_service_time",
        "unseen_until": "_unseen_until",
        "low_at": "_low_at",
        "replica": "_replica",
        "started": "_started",
        "tuned": "_tuned",
        "saving": "_saving",
        "real_cost": "_real_cost",
        "cooperative": "_cooperative",
        "selfish_cost": "_selfish_cost",
        "cooperative_cost": "_cooperative_cost",
    }

    def __init__(self, settings: Settings, real: Estimator) -> None:
        self._settings, self._real = settings, real
        self._rebuilder, self._alarm = Rebuilder(), Alarm(settings)
        self._service_time = 0.0
        self._unseen_until = 0  # the jobs before this one met an incident that the twin did not
        self._low_at = 0  # offered jobs, when the queue last held no more than we advise
        self._start_saving()
        self._start_comparing()

    def _start_saving(self) -> None:
        self._replica = Replica(self._settings, tuned=self._settings.shadow)
        self._tuned: set[str] = set()  # the classes that have had a command
        self._saving = self._real_cost = 0.0

    def _start_comparing(self) -> None:
        self._price_list = PriceList(self._settings, ())
        self._started = 0  # classes whose thresholds the tuned replicas have been told
        self._selfish_cost = self._cooperative_cost = 0.0
        self._cooperative: Replica | None = None
        if self._settings.optimiser != "system" and not self._settings.fixed:
            for_all = self._settings.model_copy(update={"optimiser": "system"})
            self._cooperative = Replica(for_all, tuned=True)

    def reconfigure(self, settings: Settings) -> None:
        """A prediction is no saving, so the count starts again where either is in shadow mode."""
        before, self._settings = self._settings, settings
        if settings.shadow or before.shadow:
            self._start_saving()
        self._start_comparing()
        self._alarm.settings = settings
        self._replica.queue.configure(settings)

    def withdraw_saving(self) -> None:
        """The model that it was counted with has proved wrong. A loss stays."""
        self._saving = min(self._saving, 0.0)

    @property
    def advice(self) -> dict[str, int]:
        """In shadow mode, the thresholds that the replica has been tuned to."""
        return self._replica.tuner.thresholds if self._replica.tuner and self._started else {}

    @property
    def saving(self) -> float:
        """One that is within the twin's own error counts as none."""
        return 0.0 if 0 < self._saving < LEAST_CLAIM * self._untuned_cost else self._saving

    @property
    def saving_ratio(self) -> float | None:
        return self.saving / self._untuned_cost if self._untuned_cost > 0 else None

    @property
    def _untuned_cost(self) -> float:
        return self._real_cost + (0.0 if self._settings.shadow else self._saving)

    @property
    def price_of_anarchy(self) -> float | None:
        return self._selfish_cost / self._cooperative_cost if self._cooperative_cost > 0 else None

    @property
    def alarm(self) -> list[str]:
        """The classes whose gradient the twin contradicts, where both model the same thing."""
        if not self._alarm.classes:
            return []
        findings = self._real.findings
        alike = self._rebuilder.few_give_up and not (findings.many_retry or findings.contention)
        return sorted(self._alarm.classes) if alike else []

    def doubts(self) -> Iterator[Doubt]:
        if classes := self.alarm:
            text = f"The twin contradicts the gradient of {', '.join(classes)}."
            yield Doubt("order", f"{text} Is the queue first come, first served?")
        if self._settings.shadow and (
            self._real.findings.many_retry or self._real.findings.servers_are_rough
        ):
            text = "Jobs are retried, or the number of servers is rough, so the advice is too."
            yield Doubt(
                "unchecked", f"{text} Only a probe could check it, and shadow mode makes none."
            )
        elif self._settings.shadow and self._always_full:
            # Users who wait for their answers would ask more often there, and nothing here shows it.
            text = "The queue stays far fuller than we advise, so we cannot tell how senders react."
            yield Doubt("unchecked", f"{text} Only a trial could, and shadow mode makes none.")

    @property
    def _always_full(self) -> bool:
        offered, events = self._real.offered, self._real.events.values()
        long = offered - self._low_at > min(offered / 2, LONG_OVERLOAD)
        return long and not self._real.simulated and any(each["drop"] for each in events)

    def add(self, report: Report) -> None:
        window = report.window
        if self._settings.shadow and window.content.sum() <= sum(self.advice.values()):
            self._low_at = window.offered
        self._service_time = window.service_time
        if min(self._started, len(self._tuned)) < len(window.classes):
            self._start_replicas(dict(zip(window.classes, map(int, window.in_force), strict=True)))
        if report.decision:
            self._tuned.update(report.decision.thresholds)
        if window.stalled or window.upheavals & (STALL_OVER | LEAK):
            self._unseen_until = window.offered
        self._alarm.add_window(window)
        # At first after every window; later more seldom, which is cheaper.
        if self._real.history_length >= min(window.offered / 20, HISTORY / 2):
            self.catch_up()
            self._alarm.check()

    def _start_replicas(self, in_force: dict[str, int]) -> None:
        # Until its first command, a class shows us the threshold that it would have kept.
        if len(self._tuned) < len(in_force) and not self._replica.tuner:
            self._replica.start_from({n: k for n, k in in_force.items() if n not in self._tuned})
        if self._started < len(in_force):
            new = dict(list(in_force.items())[self._started :])
            for replica in (self._replica, self._cooperative):
                if replica and replica.tuner:
                    replica.start_from(new)
            self._started = len(in_force)

    def catch_up(self, everything: bool = False) -> None:
        """Run the jobs in the history; `everything` includes those that have not left yet."""
        in_force, shadow = self._real.in_force, self._settings.shadow
        self._start_replicas(in_force)
        findings, unseen = self._real.findings, self._real.history_start < self._unseen_until
        offers = self._real.take_history(everything)
        jobs, real = self._rebuilder.rebuild(
            offers, self._real.classes, findings.servers, self._settings.overdue_after
        )
        if self._settings.feedback == "none":
            self._alarm.add_jobs(jobs)
        drained = everything and not any(self._real.content.values())

        def cost_in(replica: Replica) -> float:
            return self._cost(replica.run(jobs, drained), replica.queue.thresholds)

        real_cost, twin_cost = self._cost(real, in_force), cost_in(self._replica)
        if unseen or findings.stalled:
            return
        self._real_cost += real_cost
        if shadow:
            self._saving += real_cost - twin_cost
        elif self._tuned:
            self._saving += twin_cost - real_cost
        if self._cooperative:
            self._selfish_cost += twin_cost if shadow else real_cost
            self._cooperative_cost += cost_in(self._cooperative)

    def _cost(self, outcome: Records, thresholds: dict[str, int]) -> float:
        if self._price_list.classes != self._real.classes:
            self._price_list = PriceList(self._settings, self._real.classes)
        prices = self._price_list.at(self._service_time, np.array(list(thresholds.values()), float))
        return float(prices.cost_of(outcome).sum())
