"""A route's part of a bottleneck that it has in common with others. sharing.py moves it."""

import math

from .latency import Latency

# A route is *apart* if its jobs do not stand in the late routes' line. The evidence for that is a
# log-likelihood ratio. From MIN_APART_EVIDENCE on, the route is not blamed, and its cap rises step
# by step. A heavy route gets that far by chance now and then, so only SURE_APART_EVIDENCE lifts a
# cap at once. The evidence never passes MAX_APART_EVIDENCE, so that a few late jobs can overturn
# it.
MIN_APART_EVIDENCE, SURE_APART_EVIDENCE, MAX_APART_EVIDENCE = 2.0, 4.0, 6.0
# This much evidence is lost in each second that the route is late itself. Chance alone makes a
# route late for about a fifth of a second, which must not use all of the evidence up.
EVIDENCE_LOST_WHILE_LATE = 10.0
# A route's *spread* is its high latency less its usual one. A job counts as delayed by at most this
# many spreads, since some jobs are simply long.
MAX_SPREADS = 3.0
# A cap moves by one step in the time that one of the route's jobs takes, or in MIN_STEP_SECONDS if
# that is longer. A step down lowers its logarithm by FALL. A step up adds the share RISE, and at
# least one place.
MIN_STEP_SECONDS, FALL, RISE = 0.3, 0.5, 0.2


class Share:
    def __init__(self, latency: Latency) -> None:
        self.caps: dict[str, float] = {}  # on each class's jobs in flight, in all replicas together
        self.yields_to: str | None = None  # the route that it harms most
        self.is_spared = False  # whether the line that it waits in is being cleared by others
        self.has_waited = False  # whether it has been late, now or since its caps began
        self._latency = latency
        self._apart = 0.0
        self._harms: dict[str, float] = {}
        self._seconds = 0.0  # between the last two looks

    @property
    def is_apart(self) -> bool:
        return self._apart >= MIN_APART_EVIDENCE

    def add_served(self, seconds: float, others_wait: float) -> None:
        """Weigh a served job's latency as evidence of whether the route is apart.

        If the job had stood in the others' line, it would have taken `others_wait` longer than
        usual.
        """
        spread = self._latency.high - self._latency.usual
        if spread and others_wait:
            expected = min(others_wait / spread, MAX_SPREADS)
            seen = min((seconds - self._latency.usual) / spread, MAX_SPREADS)
            evidence = self._apart + expected * (expected / 2 - seen)
            self._apart = min(max(evidence, 0.0), MAX_APART_EVIDENCE)

    def look(self, seconds: float) -> None:
        self._seconds = seconds
        self.has_waited = self._latency.is_late or (self.has_waited and bool(self.caps))
        if self._latency.is_late:
            self._apart = max(self._apart - EVIDENCE_LOST_WHILE_LATE * seconds, 0.0)

    def withdraw(self) -> None:
        """Lift the caps at once, since they cannot help the route that they were set for."""
        self.caps.clear()
        self._harms.clear()
        self.yields_to = None

    def move(self, class_: str, jobs: int, job_seconds: float, harm: float, worth: float) -> None:
        """Lower the class's cap while its `harm` is more than one place is `worth`, or raise it."""
        if self._apart >= SURE_APART_EVIDENCE:
            self.withdraw()
            return
        # A route does no harm unless it stands in the others' line, so evidence that it is apart
        # shrinks the harm. Even a little evidence must loosen the cap, since a capped route has few
        # jobs with which to gather more.
        harm *= 0.0 if self.is_apart else math.exp(-self._apart)
        steps = min(self._seconds / max(job_seconds, MIN_STEP_SECONDS), 1.0)
        # The harm vanishes as soon as a cut works, but would be back as soon as the cap rose. So it
        # is remembered for a while.
        harm = self._harms[class_] = max(harm, self._harms.get(class_, 0.0) * math.exp(-2 * steps))
        cap = self.caps.pop(class_, math.inf)
        if harm <= worth:
            cap = cap + steps * max(1.0, RISE * cap) if cap <= 2 * jobs + 5 else math.inf
        elif jobs <= 1.5 * cap + 1:  # With more in flight, the last cut has yet to take effect.
            cap = max(min(cap, jobs) * math.exp(-FALL * steps), 1.0)
        if cap < math.inf:
            self.caps[class_] = cap
