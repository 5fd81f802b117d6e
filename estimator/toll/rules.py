"""The price of admitting a job, and from it the toll.

Theory of operation
-------------------
A job of x seconds finds work W before c servers. It is worth admitting while

    its own wait, W / c  +  its own service, x  +  x / c for each of its N followers

costs less than its rejection. The followers are the jobs that come later in the same busy period
(learning/by_kind.py). Near the best policy, the admissions that its work would change cost nothing
to first order, so they need no term.

Their mean is measured. A job that finds more work has more of them: N is taken to be partly
constant, and partly in proportion to the work halfway through the job's own, as it is under Poisson
arrivals. So the price is linear in W, and the W at which it reaches the drop cost is the kind's
room.

With several servers a very long job blocks only one of them, and no job that is admitted waits for
its end. So it weighs no more than the longest wait that is worth a rejection.
"""

import math

import numpy as np

from ..core.cost import Prices
from ..core.events import Floats
from ..core.settings import HIGHEST_THRESHOLD, Settings, of_class
from ..core.toll import ClassRules, JobRule, Toll
from ..core.window import Window
from .job_mix import JobMix

PROPORTIONAL_SHARE = 0.7  # of the followers, that is taken to grow with the work found
MAX_DEADLINE_SHARE = 0.75  # of a deadline, that a job may be expected to take
EXTRA_STEPS = 4  # steps beyond the numbers seen, which get a rule too
MIN_LABEL_DIFFERENCE = 0.05  # A label whose time is so near the usual one needs no rule.
MAX_ROOM = 1e15  # seconds


class TollRules:
    """The toll for the present line.

    `drop` is each class's price of a rejection, without its work's.
    """

    def __init__(
        self, job_mix: JobMix, settings: Settings, window: Window, prices: Prices, drop: Floats
    ) -> None:
        self._job_mix, self._settings, self._window = job_mix, settings, window
        rows, line, servers = job_mix.rows, job_mix.line, window.servers
        admitted = max(line["admitted"], 1e-300)
        # What abandons and missed deadlines cost is spread over the seconds that led to them.
        mishaps = line["mishaps"] / max(line["job_seconds"], 1e-300)
        self._hold, self._drop, self._work = prices.hold + mishaps, drop, prices.work
        self._heaviest = math.inf
        if servers > 1 and (self._hold > self._work).all():
            self._heaviest = float((drop / (self._hold - self._work)).max())

        weights = np.minimum(rows["expected"], self._heaviest)
        self.weight_inside = _mean(weights, rows["stay"])
        halfway = _mean(weights, rows["offered"] - rows["refused"]) / 2
        halfway += line["found"] / admitted * self.weight_inside
        followers = line["ahead"] / admitted * (line["holding"] / admitted + mishaps)
        self._constant = (1 - PROPORTIONAL_SHARE) * followers
        self._slope = PROPORTIONAL_SHARE * followers / max(halfway, 1e-300)
        self._leaked = float(window.leaked.sum())
        self._leaked_work = self._leaked * _mean(weights, rows["leaked"])

    def rooms(self, i: int, times: Floats) -> Floats:
        """The most work in flight at which class i's jobs of these times are admitted.

        Leaked jobs are left out.
        """
        servers, hold = self._window.servers, self._hold[i]
        waits = np.ones(len(times))  # the part of the work inside that the job waits for
        if self._window.shared:  # It is slowed only while it runs, and slows the others as much.
            waits = np.minimum(2 * times / max(self.weight_inside, 1e-300), 1.0)
        alone = times * (hold + (self._constant + self._slope * times / 2) / servers)
        per_work = (hold * waits + self._slope * times) / servers
        rooms = (self._drop[i] + self._work[i] * times - alone) / np.maximum(per_work, 1e-100)
        in_time = (
            (MAX_DEADLINE_SHARE * self._settings.overdue_after - times)
            * servers
            / waits.clip(1e-100)
        )
        bounded: Floats = np.clip(np.minimum(rooms, in_time), 0, MAX_ROOM)
        return bounded

    def totals(self) -> Floats:
        """For each class, the jobs inside from which on its average job is not worth admitting."""
        rows, totals = self._job_mix.rows, []
        for i, name in enumerate(self._window.classes):
            own = rows[self._job_mix.of_class(name)]
            usual = _mean(own["expected"], own["offered"])
            totals.append(self.rooms(i, np.array([usual]))[0] / max(self.weight_inside, 1e-300))
        places: Floats = np.clip(np.ceil(totals), self._window.servers, HIGHEST_THRESHOLD / 2)
        return places + self._leaked

    def thresholds(self) -> Floats:
        """`totals` as limits on each class's own jobs.

        A class's limit leaves out the share of the work of those classes whose totals are higher.
        """
        rows, totals = self._job_mix.rows, self.totals() - self._leaked
        own = [rows[self._job_mix.of_class(name)] for name in self._window.classes]
        work = np.array([each["offered"] @ each["expected"] for each in own]) + 1e-300
        shares = (totals <= totals[:, np.newaxis]) @ work / work.sum()
        thresholds: Floats = np.ceil(totals * shares) + self._window.leaked
        return thresholds

    def toll(self) -> Toll:
        named = enumerate(zip(self._window.classes, self.totals().tolist(), strict=True))
        by_class = {name: self._class_rules(i, name, int(total)) for i, (name, total) in named}
        return {"free": self._window.servers + int(self._leaked), "classes": by_class}

    def _class_rules(self, i: int, name: str, total: int) -> ClassRules:
        job_mix = self._job_mix
        hints = [job_mix.kinds[number][1] for number in job_mix.of_class(name)]
        seen = [hint for hint in hints if isinstance(hint, int)]
        steps = range(min(seen) - EXTRA_STEPS, max(seen) + EXTRA_STEPS + 1) if seen else range(0)
        unseen = sorted(set(steps).difference(seen))
        times = job_mix.times_of(name, unseen)
        both = np.minimum(times, self._heaviest), self.rooms(i, times) + self._leaked_work
        rules = dict(zip([*hints, *unseen], map(_rounded, *both), strict=True))
        usual = rules[None]
        return {
            # The default is 0 and not 1, since every job is admitted anyway while a server is idle.
            "min": of_class(self._settings.min, name, 0),
            "max": self._settings.bounds(name)[1],
            "total": total,
            "usual": usual,
            "labels": {
                hint: rule
                for hint, rule in rules.items()
                if isinstance(hint, str)
                and abs(rule[0] - usual[0]) > MIN_LABEL_DIFFERENCE * usual[0]
            },
            "first_step": steps.start,
            "steps": [rules[step] for step in steps],
        }


def _mean(values: Floats, weights: Floats) -> float:
    """The weighted mean, or the plain mean if all weights are zero."""
    weights = weights if weights.sum() > 0 else np.ones(len(values))
    return float(values @ weights / weights.sum())


def _rounded(weight: float, room: float) -> JobRule:
    return float(f"{min(weight, MAX_ROOM):.3g}"), float(f"{room:.3g}")
