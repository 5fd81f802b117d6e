"""Under a goal, finds the price of a rejection at which the toll just meets it.

A higher price always means less loss and longer waits, so it is moved against the excess over the
goal. Debts are kept and paid back as in goals.py.
"""

from collections.abc import Iterator

import numpy as np

from ...core.cost import Prices
from ...core.doubt import GOAL, Doubt
from ...core.events import IS_OFFER, Event, Floats
from ...core.settings import Settings, of_classes
from ...core.state import grown
from ...core.window import Window
from .goals import LOSS_AIM, MAX_OVERDUE_SHARE, TAIL_AIM, WAIT_AIM, Account

# A price moves by a factor of e over this many jobs, if they use twice what we aim at.
JOBS_PER_PRICE_STEP = 400.0
# The most that one window moves a price's logarithm: MAX_MENDING_STEP while we are beyond the aim,
# and MAX_RELAXING_STEP while there is room to spare.
MAX_MENDING_STEP, MAX_RELAXING_STEP = 1.0, 0.1
MAX_LOG_PRICE_FACTOR = 12.0  # the furthest that a price's logarithm may move from the stated one


class GoalPrice:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._logs = np.zeros(0)  # of each class's price, over its drop cost
        aim = LOSS_AIM if settings.max_loss else WAIT_AIM if settings.max_wait else TAIL_AIM
        self._aim, self._account = aim, Account(aim)

    def prices(self, stated: Prices) -> Floats:
        factors: Floats = np.exp(grown(self._logs, len(stated.drop) - len(self._logs)))
        return stated.drop * factors

    def watch(self, window: Window) -> None:
        used, allowed, jobs = self._amounts(window)
        excess = self._account.excess(used, allowed) / np.maximum(self._aim * allowed, 1e-300)
        step = (
            np.clip(excess * jobs / JOBS_PER_PRICE_STEP, -MAX_RELAXING_STEP, MAX_MENDING_STEP)
            * (allowed > 0)
            * window.tolled
        )
        # Spare room is used only while the price makes a difference. Otherwise the price would
        # drift far off on a calm day.
        refuses = window.count(Event.DROP) > 0
        if self._settings.max_loss:
            step = np.where(refuses | (window.backlog > 0), step, step.clip(0))
        else:
            step = -step if refuses.any() else -step.clip(0)
        logs = grown(self._logs, len(window.classes) - len(self._logs))
        self._logs = np.clip(logs + step, -MAX_LOG_PRICE_FACTOR, MAX_LOG_PRICE_FACTOR)

    def _amounts(self, window: Window) -> tuple[Floats, Floats, Floats]:
        """What was used and allowed, and by how many jobs."""
        settings, events = self._settings, window.tally["events"]
        if settings.max_loss:
            limits, jobs = of_classes(settings.max_loss, window.classes, 0.0), events @ IS_OFFER
            return window.count(Event.DROP) * (limits > 0), limits * jobs, jobs
        if settings.max_wait:
            jobs = window.count(Event.ARRIVAL).sum(keepdims=True)
            return window.job_seconds.sum(keepdims=True), settings.max_wait * jobs, jobs
        jobs = (events @ ~IS_OFFER).sum(keepdims=True)
        return window.tally["overdue"].sum(keepdims=True), MAX_OVERDUE_SHARE * jobs, jobs

    def doubts(self) -> Iterator[Doubt]:
        broken = self._account.share > 1
        if self._settings.max_loss and (broken & (self._logs >= MAX_LOG_PRICE_FACTOR)).any():
            yield Doubt(GOAL, "The goal cannot be met: max rejects too much even without a toll.")
        elif (
            not self._settings.max_loss
            and broken.any()
            and self._logs.min() <= -MAX_LOG_PRICE_FACTOR / 2
        ):
            yield Doubt(
                GOAL, "The goal cannot be met: even jobs that find a server idle take too long."
            )
