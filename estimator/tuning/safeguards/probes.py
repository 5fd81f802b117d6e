"""Probes: does a higher limit make the senders offer fewer jobs?

The gradient assumes that the same jobs are offered under any limit. But users who wait for their
answers, and clients that retry, offer more the more we reject, and events under one limit cannot
show that. So while much is rejected, the limits are now and then raised for one *spell*, which is a
run of departures. Its offered rate is compared with those of the spells before and after. If it is
clearly lower, and by enough to pay for the longer line, the limits get a floor at which the
rejections should end.

A probe also shows the capacity model more of the throughput curve.
"""

import math
from collections.abc import Iterator

import numpy as np

from ...core.cost import Prices
from ...core.doubt import Doubt
from ...core.events import ARRIVAL, DEPARTURE, DROP, Floats
from ...core.jit import kernel
from ...core.settings import Settings
from ...core.state import Records
from ...core.window import Window
from .bounds import MAX_WAIT_SHARE, MIN_PEAK_SHARE

# We probe only if over MIN_REJECT_RATE of the jobs are rejected, on average over REJECT_RATE_SPELLS
# spells. With fewer rejections, a wrong limit costs little.
MIN_REJECT_RATE, REJECT_RATE_SPELLS = 0.01, 30
# A spell has at least MIN_SPELL_DEPARTURES, and enough to serve a full line MIN_SPELL_TURNS times.
MIN_SPELL_DEPARTURES, MIN_SPELL_TURNS = 100, 3
# A probe raises the limits to at least MIN_RAISE times their value. Among very many rejections, so
# small a rise would not change the offered rate visibly. So a probe may go higher, until its added
# waiting costs MAX_COST_SHARE of what the rejections cost, or the latency reaches half the price.
MIN_RAISE, MAX_COST_SHARE = 1.5, 0.03
# A probe may cost at most this share of what the rejections since the last probe have cost.
MAX_BUDGET_SHARE = 0.1
# A command may be late, clamped or ignored. It counts as obeyed if the limits in force differ from
# it by no more than this share.
MAX_DISOBEDIENCE = 0.15
# The fall of the offered rate is measured in standard errors. One probe proves a reaction with
# PLAIN_ERRORS, and several together do with CONVINCING_ERRORS. If together they show
# SUSPICIOUS_ERRORS, the next probe follows without a rest.
PLAIN_ERRORS, CONVINCING_ERRORS, SUSPICIOUS_ERRORS = 6.0, 3.5, 1.5
MAX_ERRORS = 2.2  # The most that one probe adds to the pooled evidence, since traffic has outliers.
MEMORY_PROBES = 10  # whose evidence is pooled; older ones may be of other senders
# After a cut, no saving is reported until this many probes in a row have found no reaction.
CONFIRMING_PROBES = 3
# Two probes are at most MAX_REST_SPELLS apart. A floor that a probe has set holds for FLOOR_SPELLS.
MAX_REST_SPELLS, FLOOR_SPELLS = 80, 400
# A floor is at most this many times the probe's limits, which say little of what lies far beyond.
MAX_FLOOR_FACTOR = 4.0

SECONDS, OFFERED, REJECTED, SERVED, JOB_SECONDS = _SUMS = range(5)
BEFORE, DURING, AFTER = range(3)


class Probes:
    """modes.py says when each method is called."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.trial = np.zeros(0)  # the limits of the last probe
        self.floor = np.zeros(0)  # empty unless senders were found to react
        self._open, self._spells = np.zeros(len(_SUMS)), np.zeros((3, len(_SUMS)))  # the last three
        self._start = 0.0  # the sum of the limits that we found
        # `_has_cut` says whether much was rejected under a toll, or under limits below `_start`.
        self._reject_rate, self._has_cut = 0.0, False
        self._rejected = 0.0  # jobs, since the last probe
        self._confirmed = 0  # probes in a row that found nothing
        self._rest = self._resting = self._floor_spells = 0  # the last rest, and spells left
        self._noise = 3.0  # the variance of the offers, over that of a Poisson count
        self._errors = self._variance = 0.0  # fading sums over the probes

    def drop_spell(self) -> None:
        self._open[:] = 0

    def ends_spell(self, window: Window) -> bool:
        """Take a window. Returns whether it was the last of its spell."""
        # Replicas report at different times, so the window's own duration would bias the rates.
        _add_up(self._open, window.tally, window.line_seconds / window.replicas)
        self._start = self._start or float(window.in_force.sum())
        if self._open[SECONDS] <= 2 * self.settings.command_interval:
            return False
        if self._open[SERVED] < MIN_SPELL_DEPARTURES or self._missing_departures(window) > 0:
            return False
        # The share of rejected jobs is taken from the spell before this one. Otherwise a probe
        # would follow right on each burst, and take the burst's end for a reaction.
        last = self._spells[AFTER]
        rate = float(last[REJECTED] / max(last[OFFERED], 1))
        self._reject_rate += (rate - self._reject_rate) / REJECT_RATE_SPELLS
        is_cut = window.tolled or window.in_force.sum() < self._start
        self._has_cut |= bool(is_cut and self._reject_rate > MIN_REJECT_RATE)
        self._rejected += float(self._open[REJECTED])
        self._spells[:AFTER], self._spells[AFTER] = self._spells[DURING:].copy(), self._open
        self.drop_spell()
        self._resting = max(self._resting - 1, 0)
        self._floor_spells = max(self._floor_spells - 1, 0)
        self.floor = self.floor if self._floor_spells else np.zeros(0)
        return True

    def _missing_departures(self, window: Window) -> float:
        places = sum((window.in_force - window.leaked).tolist()) / window.mean_size
        turns = MIN_SPELL_TURNS * min(places, 2 * window.peak) * window.replicas
        return float(max(MIN_SPELL_DEPARTURES, turns) - self._open[SERVED])

    def arrivals_left(self, window: Window) -> int:
        """About how many offers this spell has left. A longer window would prolong a probe."""
        departures = max(self._missing_departures(window), MIN_SPELL_DEPARTURES / 4)
        last = self._spells[AFTER]
        return int(departures * (last[OFFERED] + 1) / (last[SERVED] + 1))

    def is_obeyed(self, window: Window, limits: Floats) -> bool:
        if len(limits) != len(window.in_force):
            return False
        return bool(np.abs(window.in_force - limits).sum() <= MAX_DISOBEDIENCE * limits.sum())

    def plan(self, window: Window, prices: Prices, limits: Floats, high: Floats) -> bool:
        """Returns whether a probe should begin now, with the limits in `trial`."""
        model = window.model
        if self._resting or self._reject_rate <= MIN_REJECT_RATE or self.settings.no_probes:
            return False
        spell, places = self._spells[AFTER], limits - window.leaked
        # The limits are below the servers, so the idle-server floor will raise them without a
        # probe.
        if model.median_servers * window.mean_size > places.sum():
            return False
        if not window.tolled and window.peak * window.mean_size < MIN_PEAK_SHARE * places.min():
            return False  # No limit is reached, so higher ones would show nothing.
        scale = window.mean_size / window.replicas / spell[SECONDS]
        throughput, rejections = spell[SERVED] * scale, spell[REJECTED] * scale
        wanted = MIN_RAISE * places + 1 / model.shared_by
        if not self.settings.has_goal and prices.hold.all():
            seconds = prices.drop / prices.hold / len(places)
            cheap = places + MAX_COST_SHARE * rejections * seconds
            wanted = np.maximum(wanted, np.minimum(cheap, MAX_WAIT_SHARE * throughput * seconds))
        wanted = self._in_time(wanted, throughput)
        self.trial = np.maximum(np.minimum(np.ceil(wanted + window.leaked), high), limits)
        if not (self.trial > limits).any():
            self._confirm()  # Nothing higher is allowed, so nothing higher can be better.
            return False
        # No budget applies under a goal, where a rejection has no price. Nor does one without a
        # knee, where servers may be idle and the added places may cause no wait.
        is_free = self.settings.has_goal or not model.has_knee
        if not (is_free or self._is_affordable(window, prices, limits)):
            return False
        self._rejected = 0.0
        return True

    def _in_time(self, places: Floats, throughput: float) -> Floats:
        """Scale the places down until their jobs meet the deadline at this throughput."""
        most = MAX_WAIT_SHARE * self.settings.overdue_after * throughput
        return places * min(most / float(places.sum()), 1.0)

    def _is_affordable(self, window: Window, prices: Prices, limits: Floats) -> bool:
        """Whether the waiting that the probe would add is within its budget.

        We take its added places to be in use about twice as often as jobs are rejected now.
        """
        spell = self._spells[AFTER]
        seconds = spell[SECONDS] * min(2 * spell[REJECTED] / max(spell[OFFERED], 1), 1)
        cost = (self.trial - limits) @ prices.hold * window.replicas * seconds
        return bool(cost <= MAX_BUDGET_SHARE * self._rejected * prices.drop.mean())

    def judge(self, window: Window, prices: Prices, limits: Floats) -> None:
        """Compare a probe's spell with those before and after, and set a floor if senders react."""
        rates = self._spells / self._spells[:, SECONDS, np.newaxis]
        _, fewer_offers, _, _, fewer_jobs = (rates.T @ (0.5, -1, 0.5)).tolist()
        variances = np.abs(rates[:, OFFERED]) / self._spells[:, SECONDS] + 1e-300
        drift = rates[BEFORE, OFFERED] - rates[AFTER, OFFERED]
        noise = float(drift**2 / (variances[BEFORE] + variances[AFTER]))
        self._noise += (noise - self._noise) / MEMORY_PROBES
        errors = fewer_offers / math.sqrt(variances @ (0.25, 1, 0.25) * max(self._noise, noise, 1))
        kept = 1 - 1 / MEMORY_PROBES
        self._errors = kept * self._errors + min(max(errors, -MAX_ERRORS), MAX_ERRORS)
        self._variance = kept**2 * self._variance + 1
        evidence = self._errors / math.sqrt(self._variance)

        is_clear = errors > PLAIN_ERRORS or (evidence > CONVINCING_ERRORS and errors > 0)
        pays = fewer_jobs < 0 and (fewer_offers * prices.drop > -fewer_jobs * prices.hold).any()
        if is_clear and pays and not self.settings.has_goal:
            missing = rates[AFTER, REJECTED] * -fewer_jobs / fewer_offers / window.replicas
            enough = MIN_RAISE * limits * (1 + missing * window.mean_size / limits.sum())
            throughput = rates[DURING, SERVED] * window.mean_size / window.replicas
            enough = self._in_time(enough, throughput)
            self.floor = np.clip(enough, self.trial, MAX_FLOOR_FACTOR * self.trial) - window.leaked
            self._floor_spells = FLOOR_SPELLS
        if is_clear or evidence > SUSPICIOUS_ERRORS:
            self._confirmed = self._rest = 0
        else:
            self._confirm()

    def _confirm(self) -> None:
        self._confirmed += 1
        self.rest(is_longer=self._confirmed >= CONFIRMING_PROBES)

    def rest(self, is_longer: bool) -> None:
        """Make no probe for a few spells, or for three times as many as the last time."""
        self._resting = self._rest = min(3 * self._rest * is_longer + 3, MAX_REST_SPELLS)

    def doubts(self) -> Iterator[Doubt]:
        if len(self.floor):
            yield Doubt(
                "reacting",
                "A higher limit did better than the model said, so we have gone back up. "
                "Clients seem to retry, or to wait for their answers before they ask again.",
            )
        elif self._has_cut and self._confirmed < CONFIRMING_PROBES:
            yield Doubt("unchecked", "Limits were cut, and probes have not confirmed the model.")


@kernel
def _add_up(spell: Floats, tally: Records, seconds: float) -> None:
    """Retries that ids show are not counted as offers, since the gradient allows for them."""
    spell[SECONDS] += seconds
    for i in range(len(tally)):
        each = tally[i]
        offers, sizes = (
            each.events[ARRIVAL] + each.events[DROP],
            each.sizes[ARRIVAL] + each.sizes[DROP],
        )
        spell[OFFERED] += offers * (1 - each.retries / sizes) if sizes else offers
        spell[REJECTED] += each.events[DROP]
        spell[SERVED] += each.events[DEPARTURE]
        spell[JOB_SECONDS] += each.job_seconds
