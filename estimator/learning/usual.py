"""The service time of an ordinary day, which an incident does not move."""

import math

from ..core.capacity import MAX_USUAL_FACTOR
from ..core.jit import Record, inline

FIRST_DEPARTURES = 200  # until then the servers, and so the service time, are still being found
MEMORY_DEPARTURES = 20_000  # far more than a short incident has
# An incident is the new normal once it has lasted so long, or has had so many times the jobs.
MAX_INCIDENT_SECONDS, MAX_INCIDENT_SHARE = 3600.0, 10.0
MAX_BLOCK_SECONDS = 120.0  # that count toward that, since a quiet app's blocks are mostly idle time
# At first it is no more than so many times the latency of jobs that found at most so many others.
# A queue that is overloaded from its start would otherwise take its first line for service.
MAX_UNHINDERED_FACTOR, MAX_UNHINDERED_JOBS = 1.5, 5


@inline
def add_latency(facts: Record, found: int, latency: float) -> None:
    """Note the latency of a job with an id, which `found` so many in flight.

    A long one counts at once.
    """
    if found <= MAX_UNHINDERED_JOBS:
        facts.unhindered += (latency - facts.unhindered) / (2 if latency > facts.unhindered else 8)


class UsualTime:
    """A job's usual service time or latency, which an incident does not move."""

    STORED = {"seconds": "seconds", "departures": "_departures", "incident": "_incident"}

    def __init__(self, first_departures: int = FIRST_DEPARTURES) -> None:
        self._first_departures = first_departures
        self.seconds = 0.0  # zero while unknown
        self._departures = 0.0
        self._incident = 0.0  # how far the present one is on its way to being the new normal

    @property
    def is_settled(self) -> bool:
        return self._departures >= self._first_departures

    def add(
        self, service_time: float, departures: float, seconds: float, unhindered: float = 0.0
    ) -> None:
        """The service time was as given for so many departures and seconds."""
        if not self.is_settled:
            service_time = min(service_time, MAX_UNHINDERED_FACTOR * unhindered or math.inf)
            self.seconds = service_time
        elif abs(math.log(service_time / self.seconds)) > math.log(MAX_USUAL_FACTOR):
            by_jobs = departures / (MAX_INCIDENT_SHARE * self._departures)
            self._incident += max(by_jobs, min(seconds, MAX_BLOCK_SECONDS) / MAX_INCIDENT_SECONDS)
            if self._incident < 1:
                return
            self.seconds, self._departures = service_time, 0.0
        self._departures, self._incident = self._departures + departures, 0.0
        weight = departures / max(min(self._departures, MEMORY_DEPARTURES), departures, 1.0)
        self.seconds += weight * (service_time - self.seconds)
