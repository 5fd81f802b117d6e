"""How long each route's requests hold a worker, which the gate must know sooner than any tuning.

The workers of a host may share these numbers. They lock nothing, since an update that is lost now
and then does not matter to an average.
"""

import functools
import mmap
import zlib

ROUTES = 4096  # Of two routes that fall on the same place, the later one takes it over.
_FIELDS = 5
_NAME, _JOBS, _MEAN, _DEVIATION, _SERVED_AT = range(_FIELDS)
# Behind the routes stand the mean of all requests, the latest route, and when that last changed.
_MEAN_OF_ALL, _LAST_ROUTE, _MIXED_AT = range(ROUTES * _FIELDS, ROUTES * _FIELDS + 3)
SIZE = 8 * (_MIXED_AT + 1)

JOBS = 32  # over which a route's times are averaged, once it has had so many
MIN_JOBS = 3  # Before that, a route's time is unknown.
# As for TCP's timeout, a request is late beyond the mean plus a few mean deviations. Requests of
# very like length get half the mean instead, and very short ones this many seconds.
LATE_DEVIATIONS, MIN_LATE_SHARE, MIN_LATE_SECONDS = 3.0, 0.5, 0.02
# A route is light if its requests take this share of the average one. So all light routes together
# bring less than that share of the work.
LIGHT_SHARE = 0.1
MAX_TRIVIAL_SECONDS = 0.001  # A server spends about as long on a request that is rejected.


@functools.lru_cache(ROUTES)
def _place_of(route: str) -> tuple[int, int]:
    """Where a route's numbers stand, and a number that stands for its name."""
    name = zlib.crc32(route.encode()) + 1
    return name % ROUTES * _FIELDS, name


class ServiceTimes:
    def __init__(self, memory: mmap.mmap | None = None) -> None:
        self.memory = memory or mmap.mmap(-1, SIZE)
        self._numbers = memoryview(self.memory).cast("d")

    def note_request(self, route: str, now: float) -> None:
        if self._numbers[_LAST_ROUTE] != (name := _place_of(route)[1]):
            self._numbers[_MIXED_AT] = now if self._numbers[_LAST_ROUTE] else 0.0
            self._numbers[_LAST_ROUTE] = name

    @property
    def mixed_at(self) -> float:
        """When a request last followed one of another route. Zero if none has."""
        return self._numbers[_MIXED_AT]

    def add_served(self, route: str, seconds: float, now: float) -> None:
        numbers, (at, name) = self._numbers, _place_of(route)
        jobs = numbers[at + _JOBS] if numbers[at + _NAME] == name else 0.0
        mean, deviation = (numbers[at + _MEAN], numbers[at + _DEVIATION]) if jobs else (seconds, 0)
        if jobs >= MIN_JOBS:  # A few very late requests must not make lateness usual.
            seconds = min(seconds, _late_after(mean, deviation))
        jobs += jobs < JOBS
        numbers[at + _NAME], numbers[at + _JOBS], numbers[at + _SERVED_AT] = name, jobs, now
        numbers[at + _MEAN] = mean + (seconds - mean) / jobs
        numbers[at + _DEVIATION] = deviation + (abs(seconds - mean) - deviation) / jobs
        numbers[_MEAN_OF_ALL] += (seconds - numbers[_MEAN_OF_ALL]) / JOBS

    def _known_at(self, route: str) -> int | None:
        at, name = _place_of(route)
        is_known = self._numbers[at + _NAME] == name and self._numbers[at + _JOBS] >= MIN_JOBS
        return at if is_known else None

    def of(self, route: str) -> tuple[float, float, float] | None:
        """The mean, the seconds after which a request is late, and when one was last served."""
        if (at := self._known_at(route)) is None:
            return None
        mean, deviation, served_at = self._numbers[at + _MEAN : at + _FIELDS]
        return mean, _late_after(mean, deviation), served_at

    @property
    def are_trivial(self) -> bool:
        return self._numbers[_MEAN_OF_ALL] < MAX_TRIVIAL_SECONDS

    def is_light(self, route: str) -> bool:
        if (at := self._known_at(route)) is None:
            return False
        return self._numbers[at + _MEAN] < LIGHT_SHARE * self._numbers[_MEAN_OF_ALL]


def _late_after(mean: float, deviation: float) -> float:
    return mean + max(LATE_DEVIATIONS * deviation, MIN_LATE_SHARE * mean, MIN_LATE_SECONDS)
