"""How a command gets from a worker to its queue.

It is first stored by compare-and-set, which a worker that has lost the queue cannot pass. From
version 2.10 on, the server itself then passes it on. Version 2.9 would leave out the MQTT clients
of the stream's own leader, so there the worker passes it on, if it still holds the lease.
"""

from collections.abc import Callable

from nats.aio.client import Client

from queuetune.adapters.client.transport.topics import subject

from .layout import COMMANDS, StreamLayout
from .values import Values


class CommandStream(Values):
    def __init__(
        self, client: Client, layout: StreamLayout, holds_lease: Callable[[], bool]
    ) -> None:
        super().__init__(client, COMMANDS, COMMANDS)
        self._client, self._relays, self._holds_lease = client, not layout.republishes, holds_lease

    async def send(self, queue: str, command: bytes, revision: int | None) -> int:
        """Returns the new revision."""
        revision = await self.write(queue, command, revision)
        if self._relays:
            self._relay(queue, command)
        return revision

    def _relay(self, queue: str, command: bytes) -> None:
        # `publish` would leave it in a buffer, to be written after other tasks have run, or after a
        # reconnection. By then the lease could be gone, so we write to the socket ourselves.
        to, socket = subject(queue, "thresholds").encode(), self._client._transport
        frame = b"PUB %b %d\r\n%b\r\n" % (to, len(command), command)
        if socket and self._client.is_connected and self._holds_lease():
            socket.write(frame)
