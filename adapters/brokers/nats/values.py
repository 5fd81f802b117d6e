"""Subjects whose last message is a value, changed only by compare-and-set.

That is what a key-value bucket is, and the stream of commands is used in the same way. Reads go to
the stream's leader, so they are never stale.
"""

from nats.aio.client import Client
from nats.js.api import Header
from nats.js.errors import APIError, NotFoundError

from queuetune.adapters.client.transport.nats_connection import TIMEOUT

_WRONG_LAST_SEQUENCE = 10071


class Conflict(Exception):
    """Someone else has written it, or we did without hearing so."""


class Values:
    def __init__(self, client: Client, stream: str, root: str) -> None:
        self._js, self._stream, self._root = client.jetstream(timeout=TIMEOUT), stream, root

    @classmethod
    def bucket(cls, client: Client, name: str) -> "Values":
        return cls(client, f"KV_{name}", f"$KV.{name}")

    async def read(self, key: str) -> tuple[bytes, int]:
        """The value and its revision; nothing and 0 if there is none."""
        try:
            message = await self._js.get_last_msg(self._stream, f"{self._root}.{key}")
        except NotFoundError:
            return b"", 0
        return message.data or b"", message.seq or 0

    async def write(self, key: str, value: bytes, revision: int | None) -> int:
        """Returns the new revision. None writes whatever the last one was."""
        expected = {Header.EXPECTED_LAST_SUBJECT_SEQUENCE.value: str(revision)}
        try:
            headers = None if revision is None else expected
            return (await self._js.publish(f"{self._root}.{key}", value, headers=headers)).seq
        except APIError as error:
            if error.err_code == _WRONG_LAST_SEQUENCE:
                raise Conflict(key) from None
            raise

    async def keys(self, pattern: str) -> list[str]:
        info = await self._js.stream_info(self._stream, f"{self._root}.{pattern}")
        return sorted(each.removeprefix(f"{self._root}.") for each in info.state.subjects or ())

    async def delete(self, key: str) -> None:
        await self._js.purge_stream(self._stream, subject=f"{self._root}.{key}")
