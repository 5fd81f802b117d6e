"""The streams and buckets of a fleet, and the one command that creates them.

The server maps `queuetune.QUEUE.events` to `queuetune-events.PARTITION.QUEUE`; see deploy/nats.
"""

import asyncio
import json
import secrets
from typing import Any, NamedTuple

from nats.aio.client import Client
from nats.js import api
from nats.js.errors import NotFoundError

from queuetune.adapters.client.errors import InputError
from queuetune.adapters.client.transport.nats_connection import TIMEOUT
from queuetune.adapters.client.transport.topics import subject

FORMAT_VERSION = 1
EVENTS, COMMANDS = "queuetune-events", "queuetune-commands"  # streams, and their subjects' roots
LEASES, WORKERS, CHECKPOINTS = "queuetune-leases", "queuetune-workers", "queuetune-checkpoints"
PROBE = "Queuetune-Probe"  # a header; such a message is no event

LEASE = 5.0  # seconds


class StreamLayout(NamedTuple):
    partitions: int
    republishes: bool  # whether the server passes on the commands; see commands.py
    # Of the stream of events, which may be deleted and set up again. Its positions then start anew.
    edition: str  # made up by `create`; empty if it does not say
    created: float  # on the server's clock; zero without an edition
    last_position: int


async def layout_of(client: Client) -> StreamLayout:
    js = client.jetstream(timeout=TIMEOUT)
    try:
        events, commands = await js.stream_info(EVENTS), await js.stream_info(COMMANDS)
    except NotFoundError:
        raise InputError("the streams are missing: run `queuetune setup` once") from None
    layout = json.loads(events.config.description or "{}")
    if layout.get("format") != FORMAT_VERSION:
        raise InputError(f"the stream {EVENTS} is foreign, or needs a newer queuetune")
    republishes, edition = commands.config.republish is not None, layout.get("edition", "")
    created = events.created.timestamp() if events.created and edition else 0.0
    return StreamLayout(
        int(layout["partitions"]), republishes, edition, created, events.state.last_seq
    )


async def create(client: Client, replicas: int, seconds: float, size: int) -> int:
    """Creates what is missing, and changes nothing. Returns the number of partitions."""
    partitions, js = await _mapped_partitions(client), client.jetstream(timeout=10)
    layout = json.dumps(
        {"format": FORMAT_VERSION, "partitions": partitions, "edition": secrets.token_hex(8)}
    )
    events: dict[str, Any] = {"description": layout, "max_age": seconds, "max_bytes": size}
    commands: dict[str, Any] = {"max_msgs_per_subject": 100}
    if _republishes_to_mqtt(client):
        to = subject("{{wildcard(1)}}", "thresholds")
        commands["republish"] = api.RePublish(f"{COMMANDS}.*", to)
    for name, subjects, more in (
        (COMMANDS, f"{COMMANDS}.*", commands),
        (f"KV_{LEASES}", f"$KV.{LEASES}.>", {"max_msgs_per_subject": 1}),
        (f"KV_{CHECKPOINTS}", f"$KV.{CHECKPOINTS}.>", {"max_msgs_per_subject": 1}),
        (f"KV_{WORKERS}", f"$KV.{WORKERS}.>", {"max_msgs_per_subject": 1, "max_age": LEASE}),
        (EVENTS, f"{EVENTS}.>", events),  # Last: with it there, workers start.
    ):
        try:
            await js.stream_info(name)
        except NotFoundError:
            await js.add_stream(name=name, subjects=[subjects], num_replicas=replicas, **more)
    if (stored := (await layout_of(client)).partitions) != partitions:
        raise InputError(f"the server maps to {partitions} partitions, but the fleet has {stored}")
    return partitions


def _republishes_to_mqtt(client: Client) -> bool:
    version = client.connected_server_version
    return (version.major, version.minor) >= (2, 10)


async def _mapped_partitions(client: Client) -> int:
    """No API tells the mapping, so we see where many made-up queues end up."""
    probes = await client.subscribe(f"{EVENTS}.*.*")
    for number in range(4000):
        await client.publish(subject(f"probe{number}", "events"), headers={PROBE: "1"})
    await client.flush()
    await asyncio.sleep(0.2)
    seen = {(await probes.next_msg()).subject.split(".")[1] for _ in range(probes.pending_msgs)}
    await probes.unsubscribe()
    if not seen or seen != set(map(str, range(len(seen)))):
        raise InputError("the server lacks the subject mapping of deploy/nats/common.conf")
    return len(seen)
