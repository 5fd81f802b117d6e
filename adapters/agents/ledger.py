"""A Dramatiq queue's content, thresholds and events, kept in the Redis that holds the queue.

Theory of operation
-------------------
Each change is one Lua script, so any number of producers and workers share one content. Events
get their time and number from Redis, so the processes' clocks do not matter. A job is known by the
id of its copy in the queue, so it leaves once however often it is delivered. If a process dies
between our step and Dramatiq's, `reconcile` finds that the job is no longer in the queue.

The ids of the events stand in a list of their own, each with its event's number. So a writer or an
agent that knows no ids can share the ledger with those that do.
"""

from collections.abc import Mapping
from typing import Any

from queuetune.adapters.client.reporter import LARGEST_BATCH, Message, new_source

KEPT_EVENTS = 100_000  # while no agent takes them
WORKER_LASTS = 6  # seconds after it was last announced
MOST_RINGS = 64  # that no worker has heard yet

_COMMON = f"""
local jobs, content, thresholds, events, facts, ids, workers, bell, line, queued = unpack(KEYS)
local clock = redis.call('time')
local function append(list, entry)
    if redis.call('rpush', list, entry) > {KEPT_EVENTS} then redis.call('lpop', list) end
end
local function record(event, class, id)
    local number = redis.call('hincrby', facts, 'count', 1) - 1
    append(events, string.format('%d.%06d %s %s', clock[1], clock[2], event, class))
    if id then append(ids, string.format('%d %s', number, id)) end
end
local function leave(id, event)
    local job = redis.call('hget', jobs, id)
    if not job then return 0 end
    local class = string.match(job, '^%d+ (.*)$')
    redis.call('hdel', jobs, id)
    redis.call('hincrby', content, class, -1)
    record(event, class, id)
    return 1
end
"""
_OFFER = """
local id, class, start, forced = unpack(ARGV)
redis.call('hsetnx', thresholds, class, start)
local held = tonumber(redis.call('hget', content, class) or 0)
if forced == '0' and held >= tonumber(redis.call('hget', thresholds, class)) then
    record('drop', class)
    return 0
end
if redis.call('hsetnx', jobs, id, clock[1] .. ' ' .. class) == 1 then
    redis.call('hincrby', content, class, 1)
    record('arrival', class, id)
end
return 1
"""
_LEAVE = "return leave(ARGV[1], ARGV[2])"
_RING = f"""
if redis.call('llen', bell) < math.min(redis.call('llen', line), {MOST_RINGS}) then
    redis.call('rpush', bell, 1)
end
"""
_ANNOUNCE = f"""
redis.call('hset', workers, ARGV[1], ARGV[2] .. ' ' .. (clock[1] + {WORKER_LASTS}))
redis.call('expire', workers, {WORKER_LASTS})
"""
_TAKE = """
redis.call('hsetnx', facts, 'source', ARGV[2])
local waiting = redis.call('llen', events)
local lines = redis.call('lrange', events, 0, ARGV[1] - 1)
redis.call('ltrim', events, #lines, -1)
local seq = tonumber(redis.call('hget', facts, 'count') or 0) - waiting
local named = {}
local function first_number() return string.match(redis.call('lindex', ids, 0) or '', '^%d+') end
while tonumber(first_number() or seq + #lines) < seq + #lines do
    named[#named + 1] = redis.call('lpop', ids)
end
local threads, announced = 0, redis.call('hgetall', workers)
for n = 1, #announced, 2 do
    local count, lasts = string.match(announced[n + 1], '(%d+) (%d+)')
    if tonumber(lasts) > tonumber(clock[1]) then threads = threads + count
    else redis.call('hdel', workers, announced[n]) end
end
return {redis.call('hget', facts, 'source'), seq, waiting, lines, named, threads,
        redis.call('hgetall', content), redis.call('hgetall', thresholds)}
"""
_RECONCILE = """
local page = redis.call('hscan', jobs, ARGV[1], 'COUNT', 500)
for n = 1, #page[2], 2 do
    local id, age = page[2][n], clock[1] - string.match(page[2][n + 1], '^%d+')
    if age >= tonumber(ARGV[2]) and redis.call('hexists', queued, id) == 0 then
        leave(id, 'abandon')
    end
end
return page[1]
"""


class Ledger:
    def __init__(self, redis: Any, namespace: str, queue: str) -> None:
        parts = "jobs", "content", "thresholds", "events", "facts", "ids", "workers", "bell"
        self._key = {part: f"queuetune:v1:{namespace}:{queue}:{part}" for part in parts}
        self._keys = [*self._key.values(), f"{namespace}:{queue}", f"{namespace}:{queue}.msgs"]
        self._redis = redis
        self._offer, self._leave, self._ring, self._announce, self._take, self._reconcile = (
            redis.register_script(_COMMON + script)
            for script in (_OFFER, _LEAVE, _RING, _ANNOUNCE, _TAKE, _RECONCILE)
        )

    def offer(self, job: str, class_: str, start_threshold: int, forced: bool) -> bool:
        return bool(self._offer(self._keys, [job, class_, start_threshold, int(forced)]))

    def leave(self, job: str, event: str) -> None:
        self._leave(self._keys, [job, event])

    def ring(self) -> None:
        """A job is in the queue now: wake one worker that waits."""
        self._ring(self._keys)

    def wait_for_ring(self, seconds: int) -> None:
        self._redis.blpop([self._key["bell"]], seconds)

    def announce(self, worker: str, threads: int) -> None:
        """It counts for WORKER_LASTS seconds."""
        self._announce(self._keys, [worker, threads])

    def set_thresholds(self, thresholds: Mapping[str, int]) -> None:
        if thresholds:
            self._redis.hset(self._key["thresholds"], mapping=thresholds)

    def reconcile(self, grace: int) -> None:
        """Let go of the jobs older than `grace` seconds that Dramatiq does not have."""
        cursor = 0
        while cursor := int(self._reconcile(self._keys, [cursor, grace])):
            pass

    def take(self) -> Message:
        reply = self._take(self._keys, [LARGEST_BATCH, new_source()])
        source, seq, waiting, lines, named, threads, content, thresholds = reply
        rows = [line.decode().split(" ", 2) for line in lines]
        ids = dict(entry.decode().split(" ", 1) for entry in named)
        return {
            "source": source.decode(),
            "seq": seq,
            "time": [float(row[0]) for row in rows],
            "event": [row[1] for row in rows],
            "class": [row[2] for row in rows],
            "id": [ids.get(str(seq + n)) for n in range(len(rows))],
            "servers": threads or None,
            "content": _table(content) if waiting == len(rows) else None,
            "thresholds": _table(thresholds),
        }


def _table(flat: list[bytes]) -> dict[str, int]:
    return {key.decode(): int(value) for key, value in zip(flat[::2], flat[1::2], strict=True)}
