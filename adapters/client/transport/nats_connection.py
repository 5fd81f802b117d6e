"""A queue's native connection: each batch is sent until the stream has stored it, once."""

import asyncio
import contextlib
import threading
from collections.abc import Awaitable, Callable
from importlib import metadata

import nats
from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.js.errors import APIError

from ..errors import InputError, Undelivered
from .address import Broker
from .packets import MAX_STRIKES
from .receipts import Receipts
from .topics import RECEIPT, subject

TIMEOUT = 1.5  # seconds for a request
PAUSE = 1.0  # seconds before a connection that was closed is made again
TOO_LARGE = 10054  # for the stream
HEADERS = 256  # bytes; they count toward the largest payload
FAILURES = (nats.errors.Error, TimeoutError)


def check_library(broker: Broker) -> None:
    """An older one would log in to a server without TLS, and send the password in clear."""
    if broker.tls and tuple(map(int, metadata.version("nats-py").split(".")[:2])) < (2, 17):
        raise InputError("tls:// needs nats-py 2.17 or later: pip install --upgrade nats-py")


async def connect(broker: Broker, on_error: Callable[[Exception], Awaitable[None]]) -> Client:
    """Tries for ever, at first and after each loss. But most errors of the server close it."""
    check_library(broker)
    return await nats.connect(
        [f"{broker.scheme}://{address}" for address in broker.addresses],
        name="queuetune",
        user=broker.username,
        password=broker.password,
        tls=broker.tls,
        error_cb=on_error,
        max_reconnect_attempts=-1,
        reconnect_time_wait=1,
        ping_interval=2,
    )


class NatsConnection:
    def __init__(
        self,
        queue: str,
        broker: Broker,
        obey: Callable[[bytes], None],
        tell: Callable[[object | None], None],
        receipts: Receipts,
    ) -> None:
        self._receipts = receipts
        check_library(broker)
        self._queue, self._broker, self._obey, self._tell = queue, broker, obey, tell
        self._client: Client | None = None
        self._loop, self._closed = asyncio.new_event_loop(), False
        self._task = self._loop.create_task(self._stay_connected())
        self._thread = threading.Thread(target=self._run, name="queuetune-nats", daemon=True)
        self._thread.start()

    def _run(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(asyncio.wait([self._task]))

    async def _stay_connected(self) -> None:
        async def on_error(error: Exception) -> None:
            self._tell(error)

        async def on_command(message: Msg) -> None:
            self._obey(message.data)

        async def on_receipt(message: Msg) -> None:
            self._receipts.note_receipt(message.data)

        while True:
            client = await connect(self._broker, on_error)
            try:
                await client.subscribe(subject(self._queue, "thresholds"), cb=on_command)
                await client.subscribe(subject(self._queue, RECEIPT), cb=on_receipt)
                self._client = client
                while not client.is_closed:  # noqa: ASYNC110
                    await asyncio.sleep(PAUSE)
                self._tell(client.last_error)
            except FAILURES as error:
                self._tell(error)
            finally:
                with contextlib.suppress(*FAILURES, OSError):
                    await client.close()

    @property
    def connected(self) -> bool:
        return not self._closed and self._client is not None and self._client.is_connected

    def send(self, payload: bytes, identity: str | None) -> None:
        asyncio.run_coroutine_threadsafe(self._store(payload, identity), self._loop).result()

    async def _store(self, payload: bytes, identity: str | None) -> None:
        headers = {"Nats-Msg-Id": identity} if identity else None
        while client := self._client:
            if len(payload) + HEADERS > client.max_payload:  # The server would hang up.
                raise Undelivered(MAX_STRIKES)
            try:
                to = subject(self._queue, "events")
                await client.jetstream().publish(to, payload, TIMEOUT, headers=headers)
                self._tell(None)
                return
            except FAILURES as error:
                if isinstance(error, APIError) and error.err_code == TOO_LARGE:
                    raise Undelivered(MAX_STRIKES) from None
                self._tell(error)
                await asyncio.sleep(0.2)

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._loop.call_soon_threadsafe(self._task.cancel)

    def join(self, seconds: float) -> None:
        self._thread.join(seconds)

    def leave_to_parent(self) -> None:
        """The event loop's registrations are shared with the parent, so they must stay."""
