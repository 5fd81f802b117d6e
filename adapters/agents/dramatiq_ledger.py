"""The ledger of a Dramatiq queue. It lies in the same Redis, and so can look into the queue."""

from typing import Any

from .ledger import Ledger, key_of_part

MAX_WAKE_UPS = 64  # that no worker has heard yet

_RECONCILE = """
local page = redis.call('hscan', jobs, ARGV[1], 'COUNT', 500)
for n = 1, #page[2], 2 do
    local id, age = page[2][n], clock[1] - string.match(page[2][n + 1], '^%d+')
    if age >= tonumber(ARGV[2]) and redis.call('hexists', KEYS[#KEYS], id) == 0 then
        leave(id, 'abandon')
    end
end
return page[1]
"""
_RING = f"""
local bell, line = unpack(KEYS)
if redis.call('llen', bell) < math.min(redis.call('llen', line), {MAX_WAKE_UPS}) then
    redis.call('rpush', bell, 1)
end
"""


class DramatiqLedger(Ledger):
    def __init__(self, redis: Any, namespace: str, queue: str) -> None:
        super().__init__(redis, namespace, queue, f"{namespace}:{queue}.msgs")
        self._bell, self._line = key_of_part(namespace, queue, "bell"), f"{namespace}:{queue}"
        self._ring = redis.register_script(_RING)
        self._reconcile = self._script(_RECONCILE)

    def reconcile(self, grace: int) -> None:
        cursor = 0
        while cursor := int(self._reconcile(self._keys, [cursor, grace])):
            pass

    def ring(self) -> None:
        """A job is in the queue now: wake one worker that waits."""
        self._ring([self._bell, self._line])

    def wait_for_ring(self, seconds: int) -> None:
        self.redis.blpop([self._bell], seconds)
