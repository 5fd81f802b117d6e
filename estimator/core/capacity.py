"""What the control loop knows of a queue's capacity. learning/capacity.py estimates it."""

from typing import NamedTuple

MAX_LIKE_FACTOR = 1.3  # Two estimates within this factor of each other count as the same.
MAX_USUAL_FACTOR = 2.0  # A service time that is further from the usual one is an incident.
# A given number of servers counts as wrong only after this many departures in a row against it.
MIN_OVERRULED_DEPARTURES = 500
# Beyond this many servers, the throughput tells their number only to within a fifth.
MAX_COUNTED_SERVERS = 15
# Beyond this many servers, ids show too low a number, since the highest ranks are rare.
MAX_RANKED_SERVERS = 32
CLAIMED = "stated", "configured", "ids"  # the origins of a claim, in order of precedence


class Claims(NamedTuple):
    """What is said of the servers, beside the throughput. Zero stands for no number."""

    stated: int = 0
    configured: int = 0
    ids: int = 0
    is_exact: bool = False  # whether the line cannot serve more than it states
    has_no_line: bool = False  # whether ids show that jobs share the servers, or wait in no order

    @property
    def given(self) -> int:
        return self.stated or self.configured


class Capacity(NamedTuple):
    """The figures are those of one replica: behind a shared bottleneck, its equal part."""

    servers: float = 1.0  # errs high, since too low a number rejects jobs for nothing
    median_servers: float = 1.0
    has_knee: bool = False  # whether throughput has stopped rising; if not, `servers` is a guess
    is_sure: bool = False  # whether `servers` is known to within a small factor
    origin: str = "events"  # of `servers`; or the name of the claim that the events bear out
    service_time: float = 0.0  # seconds, now; zero while unknown
    usual_service_time: float = 0.0  # the same, outside incidents
    wander: float = 0.0  # the standard deviation of its logarithm, as when job sizes come in runs
    # With n jobs in flight and c servers, the throughput beyond c falls as (n / c) ** -contention.
    contention: float = 0.0
    surge: float = 0.0  # from 0 to 1: whether far more jobs are offered than usually are
    replicas: int = 1
    shared_by: int = 1  # replicas that have the bottleneck in common: one, or all
    claims: Claims = Claims()
    overruled_for: float = 0.0  # departures in a row that have not borne the given number out

    @property
    def throughput(self) -> float:
        """Jobs per second with all servers busy. The service time must be known."""
        return self.servers / self.service_time

    @property
    def quickest_service_time(self) -> float:
        """The lower of the present and the usual one. In a pile-up the present may hold a wait."""
        return min(self.service_time, self.usual_service_time)

    def line_for(self, wait: float) -> float:
        """How many jobs beyond the servers add `wait` seconds to the mean latency.

        Under contention they are fewer, since each also lowers the throughput.
        """
        stretch = 1 + max(wait, 0.0) / self.service_time
        return float(self.servers * (stretch ** (1 / (1 + self.contention)) - 1))

    @property
    def is_slow(self) -> bool:
        """Whether jobs take far longer than usual."""
        return 0 < MAX_USUAL_FACTOR * self.usual_service_time < self.service_time

    @property
    def can_be_simulated(self) -> bool:
        """Whether `servers` is known well enough to simulate the queue.

        While jobs are far slower than usual, the throughput alone may show a knee that is none.
        """
        if self.is_slow and self.origin == "events":
            return False
        most = {"events": MAX_COUNTED_SERVERS, "ids": MAX_RANKED_SERVERS}
        return self.is_sure and self.servers <= most.get(self.origin, self.servers)

    def is_like(self, other: "Capacity", in_flight: float) -> bool:
        """Whether both have about the same throughput with so many jobs in flight."""
        if not (self.service_time and other.service_time and in_flight):
            return False
        factor = other.service_time / self.service_time
        factor *= min(self.servers, in_flight) / min(other.servers, in_flight)
        return 1 / MAX_LIKE_FACTOR < factor < MAX_LIKE_FACTOR

    def with_servers(self, servers: int, origin: str) -> "Capacity":
        """A copy with a number of servers that is taken on trust."""
        sure = self._replace(has_knee=True, is_sure=True, origin=origin)
        return sure._replace(servers=servers, median_servers=servers)
