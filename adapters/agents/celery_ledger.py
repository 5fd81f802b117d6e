"""The ledger of a Celery queue, whose broker it cannot look into.

A job is gone if the worker that took it is. So is one that no worker has taken though some are
idle, as after a purge. Should either be wrong, the worker that gets the job enters it again.
"""

from typing import Any

from .ledger import Ledger

_IS_GONE = """
local function lives(worker)
    return tonumber(string.match(worker or '', '^[1-9]%d* (%d+)') or 0) > tonumber(clock[1])
end
local some_idle = false
for _, worker in ipairs(redis.call('hvals', workers)) do
    some_idle = some_idle or (lives(worker) and string.find(worker, 'idle') ~= nil)
end
local function is_gone(id)
    local holder = redis.call('hget', holders, id)
    if holder then return not lives(redis.call('hget', workers, holder)) end
    return some_idle
end
"""


class CeleryLedger(Ledger):
    def __init__(self, redis: Any, namespace: str, queue: str) -> None:
        super().__init__(redis, namespace, queue, _IS_GONE)
