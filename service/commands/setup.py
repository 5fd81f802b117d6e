"""`queuetune setup`."""

import argparse
import asyncio

from pydantic import ByteSize, TypeAdapter, ValidationError

from queuetune.adapters.client.errors import InputError, needs_extra
from queuetune.adapters.client.transport.address import Broker
from queuetune.estimator.core.settings import Duration
from queuetune.service.config import load_config

with needs_extra("nats"):
    from queuetune.adapters.brokers.nats import layout
    from queuetune.adapters.client.transport.nats_connection import FAILURES, connect

SETUP_TIMEOUT = 30.0  # seconds; a new cluster needs some to elect its leader


def run(args: argparse.Namespace) -> None:
    broker = load_config(args).service.connection(args.broker)
    if not broker.is_nats:
        raise InputError("--broker: only NATS needs a setup; write it as nats://HOST:PORT")
    try:
        seconds = TypeAdapter(Duration).validate_python(args.keep)
        size = TypeAdapter(ByteSize).validate_python(args.keep_size)
    except ValidationError:
        raise InputError(
            "write --keep as 1h, with s, min, h or d, and --keep-size as 1GB, with MB, GB or TB"
        ) from None
    partitions = asyncio.run(_create(broker, args.replicas, max(seconds, 120), size))
    print(f"The streams are there, with {partitions} partitions. Next, as often as you like:")
    print(f"  queuetune serve --broker {broker}")


async def _create(broker: Broker, replicas: int | None, seconds: float, size: int) -> int:
    problems = ["no answer"]

    async def note(error: Exception) -> None:
        if "Authorization" in str(error) or not problems[1:]:
            problems.append(str(error))

    try:
        async with asyncio.timeout(5):
            client = await connect(broker, note)
        async with client, asyncio.timeout(SETUP_TIMEOUT):
            replicas = replicas or (3 if len(client.servers) >= 3 else 1)
            while True:
                try:
                    return await layout.create(client, replicas, seconds, size)
                except FAILURES as error:
                    problems.append(str(error) or problems[-1])
                    await asyncio.sleep(1)
    except TimeoutError:
        raise InputError(f"{broker}: {problems[-1]}") from None
