"""Takes the replicas' evidence to the queue's one capacity model, and its estimate back to them."""

import math
from collections.abc import Sequence
from statistics import median_high

from ..core.capacity import Capacity, Claims
from ..learning.capacity import CapacityModel
from ..learning.usual import FIRST_DEPARTURES
from ..learning.waits import Waits
from .estimator import Estimator
from .evidence import Evidence

# A block needs MIN_BLOCK_DEPARTURES. It must also last for a service time, since departures lag
# behind the jobs in flight by that much. With AMPLE_BLOCK_DEPARTURES it may be shorter.
MIN_BLOCK_DEPARTURES, AMPLE_BLOCK_DEPARTURES = 8, 24
# A block with too few departures still ends once the servers have worked for this many service
# times, since the lack of departures is evidence too.
OVERDUE_SERVICE_TIMES = 12.0
# While the estimate stays as it is and nothing is urgent, blocks grow, which saves processor time.
# A block then has STEADY_BLOCK_SHARE of the departures since the estimate last changed, up to
# MAX_STEADY_BLOCK. It ends sooner if its departures are MAX_STEADY_DEVIATIONS standard deviations
# from what the model expects.
STEADY_BLOCK_SHARE, MAX_STEADY_BLOCK, MAX_STEADY_DEVIATIONS = 0.2, 2000, 2.5


class Learner:
    def __init__(self) -> None:
        self._model, self.waits = CapacityModel(), Waits()
        self.is_steady = False  # whether the last block left the estimate about as it was
        self._steady_for = 0  # departures since it last changed much, or something was urgent

    @property
    def capacity(self) -> Capacity:
        return self._model.capacity

    def assume_usual_service_time(self, seconds: float) -> None:
        self._model.usual.add(seconds, FIRST_DEPARTURES, 0.0)

    def add_skimmed(self, offers: float, seconds: float) -> None:
        self._model.add_skimmed(offers, seconds)

    def update(self, replicas: Sequence[Estimator], is_urgent: bool = False) -> None:
        self.waits.look()
        evidence = [each.evidence for each in replicas]
        claims = Claims(
            stated=median_high([n for each in replicas if (n := each.stated_servers)] or [0]),
            configured=replicas[0].settings.servers or 0,
            ids=median_high([each.servers_by_ids for each in evidence]),
            is_exact=any(each.exact_servers for each in replicas),
            has_no_line=median_high([each.has_no_line for each in evidence]),
        )
        # Ids cannot prove that there is only one server. Jobs that all take about the same time
        # leave in order with any number of servers.
        if claims.ids == 1:
            claims = claims._replace(ids=0)
        before, departures = self.capacity, sum(each.departures for each in evidence)
        self._steady_for = 0 if is_urgent else self._steady_for
        is_same = (claims, len(replicas)) == (before.claims, before.replicas) and not is_urgent
        wanted = min(self._steady_for * STEADY_BLOCK_SHARE, MAX_STEADY_BLOCK)
        if is_same and MIN_BLOCK_DEPARTURES <= departures < wanted and self._is_expected(evidence):
            return
        seconds = max(each.seconds for each in evidence)
        is_full = self._is_full(departures, seconds)
        is_due = is_full or self._is_overdue(evidence)
        blocks = [each.take_block() for each in replicas] if is_due else []
        peak = max(each.peak for each in evidence)
        capacity = self._model.update(blocks, seconds, claims, len(replicas), peak, self.waits)
        is_newly_disputed = capacity.overruled_for and not before.overruled_for
        is_like = capacity.is_like(before, peak) and not is_newly_disputed
        self.is_steady = is_like and (is_due or self.is_steady)
        self._steady_for = self._steady_for + departures * is_due if is_like else 0
        if is_same and not is_due and before.has_knee:
            return

        for replica, own in zip(replicas, evidence, strict=True):
            # A scan sees only its own replica's line, so the service time that it needs is not that
            # of a bottleneck which the replicas share.
            is_timely = is_full and is_like and capacity.shared_by == 1 and not own.is_waiting_long
            servers = _servers_of(replica, own, capacity)
            replica.assume_capacity(capacity, servers, capacity.service_time * is_timely)

    def _is_expected(self, evidence: Sequence[Evidence]) -> bool:
        """Whether the open block has about as many departures as its work would give."""
        expected = sum(each.work for each in evidence) / self.capacity.service_time
        error = sum(each.departures for each in evidence) - expected
        return error * error < MAX_STEADY_DEVIATIONS**2 * expected

    def _is_full(self, departures: int, seconds: float) -> bool:
        lag = self.capacity.quickest_service_time
        return departures >= (MIN_BLOCK_DEPARTURES if seconds >= lag else AMPLE_BLOCK_DEPARTURES)

    def _is_overdue(self, evidence: Sequence[Evidence]) -> bool:
        if sum(each.departures for each in evidence) >= MIN_BLOCK_DEPARTURES:
            return False
        enough = OVERDUE_SERVICE_TIMES * self.capacity.service_time
        return 0 < enough < sum(each.work for each in evidence)


def _servers_of(replica: Estimator, own: Evidence, capacity: Capacity) -> int:
    """The number that this replica's gradient is taken with."""
    # Without a knee, we assume enough servers that no job waits. A new peak of jobs in flight makes
    # the model look again.
    if not capacity.has_knee:
        is_blind = not capacity.service_time and own.peak > 1  # Nothing shows a line yet.
        return max(math.ceil(min(math.inf if is_blind else capacity.servers, own.max_in_flight)), 1)
    if capacity.origin == "stated" and capacity.shared_by == 1 and replica.stated_servers:
        return replica.stated_servers
    return max(round(capacity.servers), 1)
