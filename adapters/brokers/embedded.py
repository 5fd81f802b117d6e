"""A broker inside this process, for a first try and for the demo."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import amqtt.broker

from queuetune.adapters.client.errors import InputError
from queuetune.adapters.client.transport.address import Broker

from .tasks import cancel

LOOPBACK = "127.0.0.1"
MAX_STOP = 1.0  # seconds


@asynccontextmanager
async def embedded_broker(port: int) -> AsyncIterator[Broker]:
    """Run an MQTT broker in this process.

    It asks for no password, so it listens on loopback only. Port 0 picks a free one.
    """
    try:
        with socket.create_server((LOOPBACK, port)) as probe:
            port = probe.getsockname()[1]
    except OSError:
        raise InputError(
            f"the embedded broker cannot listen on port {port}. If a broker runs there, use "
            f"--broker mqtt://{LOOPBACK}:{port}; else choose another with --embedded-port"
        ) from None
    # It reports every client that leaves as a warning.
    for name in ("amqtt", "transitions"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    broker = amqtt.broker.Broker(
        {
            "listeners": {"default": {"type": "tcp", "bind": f"{LOOPBACK}:{port}"}},
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {}},
        }
    )
    await broker.start()
    try:
        yield Broker(LOOPBACK, port)
    finally:
        # amqtt waits for each client in turn, and so for good if one is in the wrong state.
        await asyncio.wait([stopping := asyncio.create_task(broker.shutdown())], timeout=MAX_STOP)
        await cancel([stopping], tries=2)
