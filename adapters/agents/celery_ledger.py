"""The ledger of a Celery queue.

A job in the ledger is either held by a worker or in the broker. Workers, and senders that are
rejected, note how many messages the broker has. Jobs that are in neither place for a while were
purged, have expired there, or were lost with a worker, and `reconcile` lets go of that many. If it
picks a wrong one, the worker that gets that job enters it again.
"""

from collections.abc import Callable
from typing import Any

from .ledger import Ledger, key_of_part

MIN_SAMPLES = 2  # of the broker's length. In one alone, a job may be on its way.

_FORGET_DEAD_HOLDERS = """
local held = redis.call('hgetall', holders)
for n = 1, #held, 2 do
    local lasts = string.match(redis.call('hget', workers, held[n + 1]) or '', '^[1-9]%d* (%d+)')
    if tonumber(lasts or 0) <= tonumber(clock[1]) then redis.call('hdel', holders, held[n]) end
end
"""
_IS_SAMPLE_DUE = """
if redis.call('hget', facts, 'sampled_at') == clock[1] then return 0 end
redis.call('hset', facts, 'sampled_at', clock[1])
if redis.call('hlen', jobs) > redis.call('hlen', holders) then return 1 end
redis.call('hdel', facts, 'missing', 'samples')
return 0
"""
_ADD_SAMPLE = """
local missing = redis.call('hlen', jobs) - redis.call('hlen', holders) - ARGV[1]
missing = math.min(missing, tonumber(redis.call('hget', facts, 'missing') or missing))
redis.call('hset', facts, 'missing', missing)
redis.call('hincrby', facts, 'samples', 1)
"""
_TAKE_MISSING = f"""
local missing, samples = unpack(redis.call('hmget', facts, 'missing', 'samples'))
if tonumber(samples or 0) < {MIN_SAMPLES} then return {{0, clock[1]}} end
redis.call('hdel', facts, 'missing', 'samples')
return {{missing, clock[1]}}
"""
_HAND_BACK = """
for n = 2, #ARGV do
    if redis.call('hget', holders, ARGV[n]) == ARGV[1] then redis.call('hdel', holders, ARGV[n]) end
end
"""


class CeleryLedger(Ledger):
    """`prefix` is the app's `global_keyprefix`, which sets it apart from others in one Redis."""

    def __init__(self, redis: Any, namespace: str, queue: str, prefix: str = "") -> None:
        super().__init__(redis, prefix + namespace, queue)
        self._names, self._prefix = (namespace, queue), prefix
        self._prefixes = key_of_part(namespace, queue, "prefixes")
        self._is_sample_due, self._add_sample, self._take_missing, self._hand_back = map(
            self._script, (_IS_SAMPLE_DUE, _ADD_SAMPLE, _TAKE_MISSING, _HAND_BACK)
        )
        self._forget_dead_holders = self._script(_FORGET_DEAD_HOLDERS)

    def announce(self, worker: str, threads: int) -> None:
        super().announce(worker, threads)
        if self._prefix:
            self.redis.sadd(self._prefixes, self._prefix)

    def prefixes_in_use(self) -> list[str]:
        """The key prefixes of the apps whose workers now serve a queue of this name."""
        namespace, queue = self._names
        known = ["", *sorted(each.decode() for each in self.redis.smembers(self._prefixes))]
        return [p for p in known if self.redis.exists(key_of_part(p + namespace, queue, "workers"))]

    def sample(self, broker_length: Callable[[], int | None]) -> None:
        """Among all callers, the broker is asked once a second at most."""
        if self._is_sample_due(self._keys) and (length := broker_length()) is not None:
            self._add_sample(self._keys, [length])

    def hand_back(self, worker: str, *jobs: str) -> None:
        """The worker has these jobs no more, and has not run them."""
        self._hand_back(self._keys, [worker, *jobs])

    def reconcile(self, grace: int) -> None:
        self._forget_dead_holders(self._keys)
        missing, now = map(int, self._take_missing(self._keys))
        if missing > 0:
            held = set(self.redis.hkeys(self._key["holders"]))
            entries = self.redis.hscan_iter(self._key["jobs"], count=1000)
            waiting = sorted((int(at.split()[0]), job) for job, at in entries if job not in held)
            self.leave("abandon", *(job for at, job in waiting[:missing] if now - at >= grace))
