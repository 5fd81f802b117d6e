"""The ledger of a Dramatiq queue. It lies in the same Redis, and so can look into the queue."""

from typing import Any

from .ledger import Ledger, key_of_part

MAX_WAKE_UPS = 64  # that no worker has heard yet

_IS_GONE = "local function is_gone(id) return redis.call('hexists', KEYS[#KEYS], id) == 0 end"
_RING = f"""
local bell, line = unpack(KEYS)
if redis.call('llen', bell) < math.min(redis.call('llen', line), {MAX_WAKE_UPS}) then
    redis.call('rpush', bell, 1)
end
"""


class DramatiqLedger(Ledger):
    def __init__(self, redis: Any, namespace: str, queue: str) -> None:
        super().__init__(redis, namespace, queue, _IS_GONE, f"{namespace}:{queue}.msgs")
        self._bell, self._line = key_of_part(namespace, queue, "bell"), f"{namespace}:{queue}"
        self._ring = redis.register_script(_RING)

    def ring(self) -> None:
        """A job is in the queue now: wake one worker that waits."""
        self._ring([self._bell, self._line])

    def wait_for_ring(self, seconds: int) -> None:
        self.redis.blpop([self._bell], seconds)
