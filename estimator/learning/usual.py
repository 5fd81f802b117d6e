"""The service time of an ordinary day, which an incident does not move."""

import math

from ..core.capacity import MAX_USUAL_FACTOR

# During this many first departures, the servers and so the service time are still being found.
FIRST_DEPARTURES = 200
MEMORY_DEPARTURES = 20_000  # that the mean spans, which is far more than a short incident has
# An incident becomes the new normal after MAX_INCIDENT_SECONDS. A slowdown also does so once it has
# had MAX_INCIDENT_SHARE times as many jobs as came before it, because the default price follows the
# usual time, and too low a price rejects jobs for nothing. For quicker jobs only the time counts,
# since a flood of instant jobs soon outnumbers any past.
MAX_INCIDENT_SECONDS, MAX_INCIDENT_SHARE = 3600.0, 10.0
# A block adds at most this to an incident's duration, since a quiet app's blocks are mostly idle.
MAX_BLOCK_SECONDS = 120.0


class UsualTime:
    """A job's usual service time or latency, which an incident does not move."""

    def __init__(self, first_departures: int = FIRST_DEPARTURES) -> None:
        self._first_departures = first_departures
        self.seconds = 0.0  # zero while unknown
        self._departures = 0.0
        self._incident = 0.0  # The present incident becomes the new normal when this reaches 1.

    @property
    def is_settled(self) -> bool:
        return self._departures >= self._first_departures

    def add(
        self, service_time: float, departures: float, seconds: float, latency: float = 0.0
    ) -> None:
        """Take a service time that held for this many departures and seconds.

        `latency` is that of jobs that did not wait, if it is known. It caps the first service
        times, since in a queue that is overloaded from its start they would include the wait in
        line.
        """
        if not self.is_settled:
            self.seconds = service_time = min(service_time, 1.5 * latency or math.inf)
        elif abs(math.log(service_time / self.seconds)) > math.log(MAX_USUAL_FACTOR):
            by_time = min(seconds, MAX_BLOCK_SECONDS) / MAX_INCIDENT_SECONDS
            by_jobs = departures / (MAX_INCIDENT_SHARE * self._departures)
            self._incident += max(by_time, by_jobs * (service_time > self.seconds))
            if self._incident < 1:
                return
            self.seconds, self._departures = service_time, 0.0
        self._departures, self._incident = self._departures + departures, 0.0
        weight = departures / max(min(self._departures, MEMORY_DEPARTURES), departures, 1.0)
        self.seconds += weight * (service_time - self.seconds)
