"""Who owns which partition.

Theory of operation
-------------------
A lease is a key that its owner rewrites every second by compare-and-set. Whoever has seen the same
revision for LEASE seconds, by its own clock, may take it. Workers also rewrite their own key in
a bucket that forgets, and the list of those keys gives each its share of the partitions.

Leases only avoid wasted work. Safety comes from the compare-and-set on each checkpoint and command.
"""

import json
import time
from dataclasses import dataclass

from nats.aio.client import Client

from .layout import LEASE, LEASES, WORKERS
from .values import Conflict, Values


@dataclass
class Lease:
    partition: int
    revision: int = 0
    owner: str | None = None
    floor: int = 0  # every queue's checkpoint covers the stream up to here
    edition: str = ""  # of that stream
    seen: float = 0.0  # when we first saw this revision, or began to write it

    @property
    def fresh(self) -> bool:
        return time.monotonic() - self.seen < LEASE


class Leases:
    def __init__(self, client: Client, worker: str, partitions: int) -> None:
        self.all = [Lease(number) for number in range(partitions)]
        self._worker = worker
        self._leases, self._workers = (Values.bucket(client, name) for name in (LEASES, WORKERS))

    async def share(self) -> int:
        """Says that we are here, and returns how many partitions are ours to own."""
        await self._workers.write(self._worker, b"1", None)
        workers = sorted({self._worker, *await self._workers.keys("*")})
        each, rest = divmod(len(self.all), len(workers))
        return each + (workers.index(self._worker) < rest)

    def is_ours(self, lease: Lease) -> bool:
        return lease.owner == self._worker

    async def look(self, lease: Lease) -> None:
        asked = time.monotonic()
        value, revision = await self._leases.read(str(lease.partition))
        if revision != lease.revision:
            stated = json.loads(value or "{}")
            lease.revision, lease.owner = revision, stated.get("owner")
            # Our own write, whose answer was lost, is as old as the one before it may be.
            lease.seen = lease.seen if self.is_ours(lease) else asked
            lease.floor = stated.get("floor", 0)
            lease.edition = stated.get("edition", "")

    async def hold(self, lease: Lease, keep: bool = True) -> None:
        """Take, renew or give up the lease. If someone was faster, it shows that owner after."""
        began, owner = time.monotonic(), self._worker if keep else None
        value = json.dumps(
            {"owner": owner, "floor": lease.floor, "edition": lease.edition}
        ).encode()
        try:
            lease.revision = await self._leases.write(str(lease.partition), value, lease.revision)
            lease.owner, lease.seen = owner, began
        except Conflict:
            await self.look(lease)
