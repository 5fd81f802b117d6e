"""A broker inside this process, for a first try and for the demo."""

import logging
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import amqtt.broker

from queuetune.adapters.client.address import Broker
from queuetune.adapters.client.errors import InputError

LOOPBACK = "127.0.0.1"


@asynccontextmanager
async def embedded_broker(port: int) -> AsyncIterator[Broker]:
    """It asks for no password, so it listens on loopback only. Port 0 picks a free one."""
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
        await broker.shutdown()
