"""A job queue's content, thresholds and events, kept in Redis. Dramatiq and Celery both use it.

Theory of operation
-------------------
Each change is one Lua script, so any number of producers and workers share one content. Events
get their time and number from Redis, so the processes' clocks do not matter. A job is known by its
id, so it leaves once however often it is delivered. If a process dies between our step and the
queue's own, `reconcile` finds that the job is gone.

Not every event has an id, a hint or a failure. These stand in lists of their own, each entry with
its event's number.

While no worker runs, rejecting a job spares the others no wait. So then, as in shadow mode, a class
has only the limit that the user has stated: the senders' threshold, within the agent's `bounds`.

A toll is a hash of rules. A job keeps the weight that it had when it was admitted.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

from queuetune.adapters.client.admission.commands import MAX_LIMIT, START_LIMIT, ByClass, of_class
from queuetune.adapters.client.admission.toll import LocalToll, key_of
from queuetune.adapters.client.transport.reporter import LARGEST_BATCH, Message, new_source

KEPT_EVENTS = 100_000  # while no agent takes them
WORKER_LASTS = 6  # seconds after it was last announced

_COMMON = f"""
local jobs, content, thresholds, events, facts, ids, workers = unpack(KEYS)
local hints, toll, weights, holders, stated, bounds, failures = unpack(KEYS, 8)
local clock = redis.call('time')
local function append(list, entry)
    if redis.call('rpush', list, entry) > {KEPT_EVENTS} then redis.call('lpop', list) end
end
local function record(event, class, id, hint, failed)
    local number = redis.call('hincrby', facts, 'count', 1) - 1
    append(events, string.format('%d.%06d %s %s', clock[1], clock[2], event, class))
    if id then append(ids, string.format('%d %s', number, id)) end
    if hint and hint ~= '' then append(hints, string.format('%d %s', number, hint)) end
    if failed then append(failures, string.format('%d 1', number)) end
end
local function count_threads()
    local threads, announced = 0, redis.call('hgetall', workers)
    for n = 1, #announced, 2 do
        local count, lasts = string.match(announced[n + 1], '(%d+) (%d+)')
        if tonumber(lasts) > tonumber(clock[1]) then threads = threads + count
        else redis.call('hdel', workers, announced[n]) end
    end
    return threads
end
local function is_tuned(threads)
    return threads > 0 and redis.call('hget', facts, 'shadow') ~= '1'
end
local function stated_limit(class)
    local own, usual = unpack(redis.call('hmget', bounds, class, '*'))
    local low, high = string.match(own or usual or '0 {MAX_LIMIT}', '(%d+) (%d+)')
    local limit = tonumber(redis.call('hget', stated, class) or {MAX_LIMIT})
    return math.max(tonumber(low), math.min(limit, tonumber(high)))
end
local function leave(id, event, failed)
    local job = redis.call('hget', jobs, id)
    if not job then return 0 end
    local class = string.match(job, '^%d+ (.*)$')
    redis.call('hdel', jobs, id)
    redis.call('hdel', holders, id)
    redis.call('hincrby', content, class, -1)
    local weight = redis.call('hget', weights, id)
    if redis.call('exists', jobs) == 0 then redis.call('del', weights)
    elseif weight then
        redis.call('hdel', weights, id)
        redis.call('hincrbyfloat', weights, '', '-' .. weight)
    end
    record(event, class, id, nil, failed)
    return 1
end
"""
_OFFER = """
local id, class, start, given, forced, hint, holder = unpack(ARGV)
redis.call('hsetnx', thresholds, class, start)
redis.call('hset', stated, class, given)
local held = tonumber(redis.call('hget', content, class) or 0)
local admitted = held < tonumber(redis.call('hget', thresholds, class))
local counts, fare, usual = unpack(
    redis.call('hmget', toll, class, class .. '\\n' .. hint, class .. '\\n'))
local weight, room
if counts then
    local free, low, high = string.match(counts, '(%d+) (%d+) (%d+)')
    weight, room = string.match(fare or usual, '(%S+) (%S+)')
    local fits = tonumber(redis.call('hget', weights, '') or 0) < tonumber(room)
        or redis.call('hlen', jobs) < tonumber(free) or held < tonumber(low)
    admitted = fits and held < tonumber(high)
end
if forced == '0' and not is_tuned(count_threads()) then admitted = held < stated_limit(class) end
if forced == '0' and not admitted then
    record('drop', class, nil, hint)
    return 0
end
if redis.call('hsetnx', jobs, id, clock[1] .. ' ' .. class) == 1 then
    redis.call('hincrby', content, class, 1)
    if weight then
        redis.call('hset', weights, id, weight)
        redis.call('hincrbyfloat', weights, '', weight)  -- The sum stands under no id.
    end
    record('arrival', class, id, hint)
end
if holder ~= '' then redis.call('hset', holders, id, holder) end
return 1
"""
_LEAVE = "for n = 3, #ARGV do leave(ARGV[n], ARGV[1], ARGV[2] == '1') end"
_SET_TOLL = """
redis.call('del', toll)
for n = 1, #ARGV, 2 do redis.call('hset', toll, ARGV[n], ARGV[n + 1]) end
"""
_SET_BOUNDS = """
redis.call('hset', facts, 'shadow', ARGV[1])
redis.call('del', bounds)
for n = 2, #ARGV, 2 do redis.call('hset', bounds, ARGV[n], ARGV[n + 1]) end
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
local function taken(list)
    local entries, beyond = {}, seq + #lines
    while tonumber(string.match(redis.call('lindex', list, 0) or '', '^%d+') or beyond) < beyond do
        entries[#entries + 1] = redis.call('lpop', list)
    end
    return entries
end
local threads, in_force = count_threads(), redis.call('hgetall', thresholds)
local tuned = is_tuned(threads)
for n = 1, tuned and 0 or #in_force, 2 do in_force[n + 1] = stated_limit(in_force[n]) end
return {redis.call('hget', facts, 'source'), seq, waiting, lines, taken(ids), taken(hints),
        taken(failures), threads, redis.call('hgetall', content), in_force,
        tuned and redis.call('exists', toll) or 0}
"""


def key_of_part(namespace: str, queue: str, part: str) -> str:
    return f"queuetune:v1:{namespace}:{queue}:{part}"


class Ledger(ABC):
    """The scripts of a subclass may also read its `more_keys`, which come last."""

    def __init__(self, redis: Any, namespace: str, queue: str, *more_keys: str) -> None:
        parts = "jobs content thresholds events facts ids workers hints toll weights holders"
        parts += " stated bounds failures"
        self._key = {part: key_of_part(namespace, queue, part) for part in parts.split()}
        self.redis, self._keys = redis, [*self._key.values(), *more_keys]
        self._offer, self._leave, self._announce, self._take, self._set_toll, self._set_bounds = (
            map(self._script, (_OFFER, _LEAVE, _ANNOUNCE, _TAKE, _SET_TOLL, _SET_BOUNDS))
        )

    def _script(self, lua: str) -> Any:
        return self.redis.register_script(_COMMON + lua)

    def offer(
        self,
        job: str,
        class_: str,
        threshold: ByClass | None,
        forced: bool,
        label: str = "",
        holder: str = "",
    ) -> bool:
        """`threshold` is what the user has stated. `holder` is the worker that has the job."""
        table = {} if threshold is None else threshold
        start, stated = (of_class(table, class_, default) for default in (START_LIMIT, MAX_LIMIT))
        arguments = job, class_, start, stated, int(forced), key_of(label) or "", holder
        return bool(self._offer(self._keys, arguments))

    def leave(self, event: str, *jobs: str, failed: bool = False) -> None:
        self._leave(self._keys, [event, int(failed), *jobs])

    def announce(self, worker: str, threads: int) -> None:
        """Say that a worker is there. That holds for WORKER_LASTS seconds."""
        self._announce(self._keys, [worker, threads])

    def set_thresholds(self, thresholds: Mapping[str, int]) -> None:
        if thresholds:
            self.redis.hset(self._key["thresholds"], mapping=thresholds)

    def set_bounds(self, bounds: Mapping[str, tuple[int, int]], is_shadow: bool) -> None:
        """The `min` and `max` that the user has stated for each class, or for `*`."""
        fields = [part for name, (low, high) in bounds.items() for part in (name, f"{low} {high}")]
        self._set_bounds(self._keys, [int(is_shadow), *fields])

    def forget_orders(self) -> None:
        """Each class's next job brings its starting threshold back."""
        self.redis.delete(self._key["thresholds"], self._key["toll"])

    def set_toll(self, toll: LocalToll | None) -> None:
        fields = []
        for name, class_rules in toll.classes.items() if toll else ():
            fields += [name, f"{toll and toll.free} {class_rules.min} {class_rules.max}"]
            for label, (weight, room) in (class_rules.labels | {"": class_rules.usual}).items():
                fields += [f"{name}\n{label}", f"{weight:.9f} {room!r}"]
        self._set_toll(self._keys, fields)

    @abstractmethod
    def reconcile(self, grace: int) -> None:
        """Let go of the jobs older than `grace` seconds that are gone from the queue."""

    def take(self) -> Message:
        reply = self._take(self._keys, [LARGEST_BATCH, new_source()])
        source, seq, waiting, lines, ids, hints, failures, *state = reply
        threads, content, thresholds, tolled = state
        rows = [line.decode().split(" ", 2) for line in lines]
        return {
            "source": source.decode(),
            "seq": seq,
            "time": [float(row[0]) for row in rows],
            "event": [row[1] for row in rows],
            "class": [row[2] for row in rows],
            "id": _column(ids, seq, len(rows)),
            "hint": _column(hints, seq, len(rows)),
            "failed": list(map(bool, _column(failures, seq, len(rows)))),
            "tolled": bool(tolled),
            "patient": True,
            "servers": threads,
            "content": _table(content) if waiting == len(rows) else None,
            "thresholds": _table(thresholds),
        }


def _column(entries: list[bytes], first: int, count: int) -> list[str | None]:
    numbered = dict(entry.decode().split(" ", 1) for entry in entries)
    return [numbered.get(str(first + n)) for n in range(count)]


def _table(flat: list[bytes]) -> dict[str, int]:
    return {key.decode(): int(value) for key, value in zip(flat[::2], flat[1::2], strict=True)}
