"""Each queue's checkpoint, with the position in the stream of events that it covers."""

import base64
from typing import NamedTuple

from nats.aio.client import Client
from nats.js.errors import APIError

from queuetune.adapters.client.transport.nats_connection import HEADERS, TOO_LARGE

from .layout import CHECKPOINTS
from .values import Values

_NO_ROOM = 10077  # A limit of the bucket's bytes is reached.


class NotTaken(Exception):
    """NATS will not store this checkpoint, however often we ask."""


class Kept(NamedTuple):
    checkpoint: bytes  # empty if there is none
    position: int
    revision: int


class Checkpoints:
    def __init__(self, client: Client) -> None:
        self._client, self._values = client, Values.bucket(client, CHECKPOINTS)

    async def names(self, partition: int | None = None) -> list[str]:
        keys = await self._values.keys(f"{'*' if partition is None else partition}.*")
        return [base64.urlsafe_b64decode(key.partition(".")[2]).decode() for key in keys]

    async def read(self, partition: int, name: str) -> Kept:
        value, revision = await self._values.read(_key(partition, name))
        return Kept(value[8:], int.from_bytes(value[:8]), revision)

    async def write(self, partition: int, name: str, kept: Kept) -> int:
        """Returns the new revision."""
        value, largest = kept.position.to_bytes(8) + kept.checkpoint, self._client.max_payload
        if len(value) + HEADERS > largest:  # The server would hang up.
            raise NotTaken(f"it has {len(value):,} bytes, and max_payload is {largest:,}")
        try:
            return await self._values.write(_key(partition, name), value, kept.revision)
        except APIError as error:
            if error.err_code in (TOO_LARGE, _NO_ROOM):
                raise NotTaken(error.description) from None
            raise

    async def delete(self, name: str) -> bool:
        keys = await self._values.keys(_key("*", name))
        for key in keys:
            await self._values.delete(key)
        return bool(keys)


def _key(partition: int | str, name: str) -> str:
    return f"{partition}.{base64.urlsafe_b64encode(name.encode()).decode()}"
