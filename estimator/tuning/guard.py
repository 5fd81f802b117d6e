"""A check of the model that shares none of its assumptions.

Theory of operation
-------------------
Where the model leaves a threshold, it predicts that a higher one would cost more, and that just as
many jobs would be offered. While much is refused, we put that to the test.

    RESTING -> BEFORE -> PROBING -> AFTER -> RESTING, or BEFORE again while we are suspicious

Each is a *spell* of about equally many departures. Its cost is counted from what really happened to
latency and refusals. A job that merely stays in the queue counts as refused, or every probe would
look good. Probes that go against the prediction add up to evidence. With enough of it the model is
*contradicted*: the thresholds go back toward those that we found at the start, and are held there
for a time that doubles with each repeat.
"""

import math
from collections.abc import Iterator

import numpy as np

from queuetune.estimator.core.cost import Prices
from queuetune.estimator.core.doubt import Doubt
from queuetune.estimator.core.events import DROP, IS_OFFER, Event, Floats
from queuetune.estimator.core.jit import kernel
from queuetune.estimator.core.settings import Settings
from queuetune.estimator.core.state import LOSS, OVERDUE, WORKLOAD, Records, grown
from queuetune.estimator.core.window import Window

from .evidence import Evidence

RESTING, BEFORE, PROBING, AFTER = range(4)

MUCH, LATELY = 0.01, 0.97  # of the offered jobs refused; and how that fades with each spell
SPELL, SPELL_A_PLACE = 100, 3  # departures at the least, and for each place in use
LONGEST = 4  # times that, since retries take their time
HIGHER, HIGHEST = 1.5, 2.0  # factors of a probe's thresholds; the second in the longest spells
IN_TIME = 0.6  # of the deadline, that a probe may make jobs take
STAKE = 0.03  # of the cost of the refusals, that a probe may add in waiting
SURGE = 2.0  # times the offered rate
PLAIN = 6.0  # standard errors, with which one probe can be enough
FALLING = 0.8  # a factor in one spell; the model is then still on its way, and predicts nothing
SUSPICIOUS, CONVINCED = 1.0, 3.5  # standard errors
CONFIRMING = 3  # probes
CALM = 2.0  # times the variance of Poisson counts
LONGEST_REST = 80  # spells
RETREAT = 2.0  # times the probe's thresholds, the most that we go back to
HOLD = 100  # spells, the first time; one with few refusals counts for a tenth

# What a spell adds up. UNSERVED is the price of the jobs offered, less that of those that left.
SECONDS, OFFERED, REFUSED, LEFT, CONTENT, HOLDING, UNSERVED, VARIANCE = _SUMS = range(8)

_CAUSES = {
    "reacting": "Clients seem to retry, or to wait for their answers before they ask again.",
    "capacity": "The queue seems to have more capacity than it showed.",
}


class Guard:
    STORED = {
        "phase": "phase",
        "trial": "trial",
        "floor": "floor",
        "cause": "cause",
        "start": "_start",
        "spells": "_spells",
        "last": "_last",
        "fullest": "_fullest",
        "length": "_length",
        "advised": "_advised",
        "refused": "_refused",
        "offered": "_offered",
        "refused_by_us": "_refused_by_us",
        "confirmed": "_confirmed",
        "rest": "_rest",
        "resting": "_resting",
        "hold": "_hold",
        "holding": "_holding",
        "cheaper": "_cheaper",
        "fewer_offered": "_fewer_offered",
    }

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.phase = RESTING
        self.trial = np.zeros(0)  # the thresholds of the probe
        self.floor = np.zeros(0)  # those that we have gone back to
        self.cause = ""  # of the contradiction, while they are held
        self._start = np.zeros(0)  # those that we found
        self._spells = np.zeros((4, len(_SUMS)))  # by phase
        self._last = np.zeros(len(_SUMS))  # the last spell that no probe has touched
        self._fullest = np.zeros(2)  # the highest mean content of a spell lately, and its offers
        self._length = 1  # a factor on a spell's
        self._advised = 0.0  # in all, at the start of this spell
        self._refused, self._offered = np.zeros(0), 0.0  # lately, by class and in all
        self._refused_by_us = 0.0  # under thresholds that we had cut, beyond MUCH of all jobs
        self._confirmed = 0  # probes that found nothing
        self._rest = self._resting = 0  # spells: the last rest, and what is left of it
        self._hold, self._holding = HOLD, 0.0  # the next hold, and what is left of this one
        self._cheaper, self._fewer_offered = Evidence(), Evidence()

    def watch(self, window: Window, prices: Prices, advice: Floats, high: Floats) -> None:
        """Take a window. After it, `phase` says whether `trial` should be in force."""
        if more := len(advice) - len(self._start):
            self._start = np.r_[self._start, advice[-more:]]
            self.floor, self._refused = grown(self.floor, more), grown(self._refused, more)
            self.interrupt()
        spell = self._spells[self.phase]
        spell[SECONDS] += window.line_seconds
        _add_up(spell, window.tally, prices.table, window.mean_size)
        self._refused += window.count(Event.DROP)
        over = spell[LEFT] >= self._departures(window) or self._has_failed(spell)
        if over and spell[SECONDS] >= 2 * self.settings.command_interval * window.replicas:
            self._note(spell, cut=window.tolled or bool((window.in_force < self._start).any()))
            self.phase = self._next_phase(window, prices, advice, high)
            self._spells[self.phase], self._advised = 0, float(advice.sum())

    def interrupt(self) -> None:
        """The spells so far cannot be compared with those to come."""
        self.phase, self._spells[:], self._last[:] = RESTING, 0, 0

    def look_soon(self) -> None:
        """The queue has changed, so earlier probes no longer speak for it."""
        self._rest = self._resting = 0

    def arrivals_to_next_look(self, window: Window) -> float:
        """So that a probe is brief also where windows are long."""
        if self.phase == RESTING:
            return math.inf
        spell = self._spells[self.phase] if self._spells[self.phase, LEFT] else self._last
        missing = max(self._departures(window) - self._spells[self.phase, LEFT], SPELL / 4)
        return float(missing * (spell[OFFERED] + 1) / (spell[LEFT] + 1))

    def doubts(self) -> Iterator[Doubt]:
        if self.cause:
            text = "A higher threshold did better than the model said, so we have gone back up."
            yield Doubt(self.cause, f"{text} {_CAUSES[self.cause]}")
        elif self._refused_by_us > 0 and self._confirmed < CONFIRMING:
            yield Doubt(
                "unchecked", "Thresholds were cut, and probes have not confirmed the model."
            )

    def _departures(self, window: Window) -> float:
        places = sum((window.in_force - window.leaked).tolist())
        places = min(places, 2 * sum(window.tally["peak"].tolist()))
        for_all = SPELL_A_PLACE * places / window.mean_size * window.replicas
        return float(self._length * max(SPELL, for_all))

    def _has_failed(self, spell: Floats) -> bool:
        """Whether a probe's latency alone costs more than everything did before it."""
        if self.phase != PROBING or spell[LEFT] < SPELL / 4 or not self._spells[BEFORE, REFUSED]:
            return False
        before = self._spells[BEFORE] / self._spells[BEFORE, SECONDS]
        return bool(spell[HOLDING] > (before[HOLDING] + before[UNSERVED]) * spell[SECONDS])

    def _note(self, spell: Floats, cut: bool) -> None:
        self._refused *= LATELY
        self._offered = LATELY * (self._offered + float(spell[OFFERED]))
        beyond = float(cut * spell[REFUSED] - MUCH * spell[OFFERED])
        self._refused_by_us = max(self._refused_by_us + beyond, -SPELL)
        self._resting = max(self._resting - 1, 0)
        self._holding = max(self._holding - (1.0 if _refuses_much(spell) else 0.1), 0.0)
        if self.cause and not self._holding:
            self.cause, self.floor[:] = "", 0
        if self.phase in (RESTING, BEFORE):
            if self._last[SECONDS] and (_refuses_much(spell) or _refuses_much(self._last)):
                for evidence, rates, variances in self._measures(np.array([self._last, spell])):
                    evidence.add_noise(rates, variances)
            self._last = spell.copy()
            self._fullest[0] *= LATELY
            if spell[CONTENT] > self._fullest[0] * spell[SECONDS]:
                self._fullest = spell[[CONTENT, OFFERED]] / spell[SECONDS]

    def _measures(self, spells: Floats) -> Iterator[tuple[Evidence, Floats, Floats]]:
        seconds = spells[:, SECONDS] + 1e-100
        rates = spells / seconds[:, np.newaxis]
        yield self._cheaper, rates[:, HOLDING] + rates[:, UNSERVED], rates[:, VARIANCE] / seconds
        yield self._fewer_offered, rates[:, OFFERED], np.abs(rates[:, OFFERED]) / seconds

    def _next_phase(self, window: Window, prices: Prices, advice: Floats, high: Floats) -> int:
        wanted = self.trial if self.phase == PROBING else advice
        obeyed = np.abs(window.in_force - wanted).sum() <= 0.15 * wanted.sum()
        # Not the last spell's refusals: a probe after each burst would take its end for a success.
        refused = self._refused > MUCH * self._offered / len(advice)
        if self.phase == RESTING:
            due = not self._resting and refused.any() and obeyed and not self.settings.no_probes
            return BEFORE if due else RESTING
        if self.phase == AFTER:
            return self._judge(window, high)
        if not obeyed:
            return self._take_rest()
        if self.phase == PROBING:
            return AFTER
        if advice.sum() < FALLING * self._advised:
            return BEFORE
        self.trial = np.where(refused, self._higher(window, prices, advice, high), advice)
        if (self.trial > advice).any():
            return PROBING
        self._confirmed += 1  # Nothing higher is allowed, so nothing higher can be better.
        return self._take_rest()

    def _higher(self, window: Window, prices: Prices, advice: Floats, high: Floats) -> Floats:
        spell = self._spells[BEFORE]
        throughput, refusals = spell[[LEFT, REFUSED]] / (spell[SECONDS] + 1e-100)
        wanted = (HIGHER if self._length < LONGEST else HIGHEST) * (advice - window.leaked) + 1
        # Among very many refusals a small probe shows nothing, and a large one costs little.
        if not self.settings.has_goal and prices.hold.all():
            rate = min(STAKE * refusals, throughput / 2) * self._refused / self._refused.sum()
            stake = rate * window.mean_size * prices.drop / prices.hold
            wanted = np.maximum(wanted, advice - window.leaked + stake)
        content, offered = self._fullest
        if spell[OFFERED] > SURGE * offered * spell[SECONDS]:
            # More is offered than before we cut. To see whether that is our doing, go all the way.
            wanted *= max(content / wanted.sum(), 1.0)
        # Should throughput not rise, the jobs of the probe must still be in time.
        in_time = IN_TIME * self.settings.overdue_after * throughput * window.mean_size
        wanted *= min(in_time / wanted.sum(), 1.0)
        return np.maximum(np.minimum(np.ceil(wanted + window.leaked), high), advice)

    def _take_rest(self) -> int:
        self._resting = self._rest = min(3 * self._rest + 2, LONGEST_REST)
        return RESTING

    def _judge(self, window: Window, high: Floats) -> int:
        if self.settings.has_goal:  # Cost is not its aim. The probe has shown more of the curve.
            self._confirmed += 1
            return self._take_rest()
        for evidence, rates, variances in self._measures(self._spells[BEFORE:]):
            evidence.add(rates, variances)
        cheaper, reacting = self._cheaper.errors, self._fewer_offered.errors
        errors = max(cheaper, reacting)
        # Without ids, retries show only as noisy traffic, and there we are harder to satisfy.
        noisy = self._fewer_offered.noise > CALM and not window.knows_retries
        if errors > (SUSPICIOUS / 2 if noisy else 2 * SUSPICIOUS):
            self._confirmed = min(self._confirmed, CONFIRMING - 1) * (errors < 2 * SUSPICIOUS)
        elif cheaper < -1.5 * SUSPICIOUS:  # It cost more, just as predicted.
            self._confirmed, self._rest, self._fullest[0] = CONFIRMING, max(self._rest, 8), 0
        elif self._spells[[BEFORE, AFTER], REFUSED].any():
            self._confirmed += 1

        suspicious, unconfirmed = SUSPICIOUS < errors <= CONVINCED, self._confirmed < CONFIRMING
        longer = suspicious or (unconfirmed and not window.knows_retries)
        self._length = min(2 * self._length, LONGEST) if longer else 1
        plain = self._is_plain()
        if plain or (errors > CONVINCED and cheaper > 2 * SUSPICIOUS):
            far = RETREAT if plain or self._fewer_offered.noise < 2 * CALM else 1.0
            self._go_back("reacting" if reacting > errors / 2 else "capacity", far, high)
        if unconfirmed:
            self._rest = min(self._rest, 2)
        return BEFORE if suspicious else self._take_rest()

    def _is_plain(self) -> bool:
        """Whether a far higher probe has cut the cost by a fifth, between two spells that agree."""
        (_, costs, variances), _ = self._measures(self._spells[BEFORE:])
        fall = costs @ (0.5, -1, 0.5)
        contents = self._spells[BEFORE:, CONTENT] / self._spells[BEFORE:, SECONDS].clip(1e-100)
        noise = min(self._cheaper.noise, CALM)  # Our own cuts may have caused the rest of it.
        error = max(math.sqrt(variances.max() * noise), abs(costs[0] - costs[2]) / 2)
        return bool(fall > max(PLAIN * error, costs[1] / 4) and contents[1] > 2 * contents[0])

    def _go_back(self, cause: str, far: float, high: Floats) -> None:
        safe = np.maximum(self.trial, np.minimum(self._start, far * self.trial))
        self.cause, self.floor = cause, np.minimum(safe, high)
        self._holding, self._hold, self._rest = self._hold, min(2 * self._hold, 10**9), 0
        self._cheaper.weaken(CONVINCED - SUSPICIOUS)  # So one more clear probe takes us further.
        self._fewer_offered.weaken(CONVINCED - SUSPICIOUS)


def _refuses_much(spell: Floats) -> bool:
    return bool(spell[REFUSED] > MUCH * spell[OFFERED])


@kernel
def _add_up(spell: Floats, tally: Records, prices: Floats, size: float) -> None:
    for i in range(len(tally)):
        each, drop_cost = tally[i], prices[LOSS, i]
        for kind in range(len(IS_OFFER)):
            spell[OFFERED if IS_OFFER[kind] else LEFT] += each.events[kind]
            spell[UNSERVED] += drop_cost * each.sizes[kind] * (1 if IS_OFFER[kind] else -1)
            spell[VARIANCE] += drop_cost**2 * each.sizes[kind] * size
        spell[OFFERED] -= each.retries / size  # The gradient allows for those that we can see.
        spell[REFUSED] += each.events[DROP]
        spell[CONTENT] += each.content_seconds
        spell[HOLDING] += prices[WORKLOAD, i] * each.content_seconds
        spell[HOLDING] += prices[OVERDUE, i] * each.overdue
