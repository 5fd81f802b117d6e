"""All that is needed to go on with one queue. SQLite and NATS hold the same bytes.

They are two zlib streams, each with its own checksum. The first is the record as JSON, which every
later release reads (record.py). The second is a cache of what the queue has learnt, which is
dropped unless the same code wrote it (cache.py).
"""

import json
import zlib
from collections.abc import Sequence

from pydantic_core import to_json

from queuetune.adapters.protocol.messages import Command, encode
from queuetune.estimator.summary import Summary
from queuetune.service.logs import log

from . import cache
from .old_formats import read_old
from .queue import LiveQueue
from .record import FORMAT_VERSION, Learnt, QueueRecord, queue_of, record_of

_DAMAGE = zlib.error, ValueError, LookupError, TypeError, AttributeError


class BadCheckpoint(Exception):
    pass


def pack(queue: LiveQueue) -> bytes:
    record = _packed(record_of(queue))
    try:
        learnt = cache.dumps(Learnt(queue.controller, queue.senders, queue.usual_latency))
    except cache.NoCache as error:  # A defect of ours must not keep a command from being stored.
        queue.log.warning("only limits and totals are stored", queue=queue.name, why=str(error))
        return record
    return record + zlib.compress(learnt, 1)


def pack_controls(queue: LiveQueue) -> bytes:
    """A small checkpoint, of the thresholds and the operator's controls alone."""
    settings, command = queue.controller.settings, queue.command
    if command and command.has_our_limits:
        settings = settings.resumed(command.thresholds, command.feedback_tables)
    record = QueueRecord(
        loop=Summary(settings=settings),
        command=command and command.model_copy(update={"reason": ""}),
        overrides=queue.overrides,
        own_limits=queue.own_limits,
    )
    return _packed(record)


def pack_command(command: Command, at: float) -> bytes:
    """Stands behind a checkpoint, where a new one would cost too much."""
    return encode({"at": at, "command": command})


def unpack(name: str, checkpoint: bytes, commands: Sequence[bytes] = ()) -> LiveQueue:
    try:
        record, cached = _opened(checkpoint)
        if commands:  # The first of them has ended any probe.
            record.loop.before_probe = {}
        queue = queue_of(name, record, _learnt(name, cached))
        for later in map(json.loads, commands):
            queue.add_command(command := Command.model_validate(later["command"]), later["at"])
            queue.follow(command)
    except _DAMAGE as error:
        raise BadCheckpoint(" ".join(str(error).splitlines()[:2])) from None
    return queue


def last_heard(checkpoint: bytes) -> float:
    """When the queue last spoke, on the receiver's clock, or zero. The cache is not unpacked."""
    try:
        return _opened(checkpoint)[0].senders.last_heard
    except (BadCheckpoint, *_DAMAGE):
        return 0.0


def _packed(record: QueueRecord) -> bytes:
    """Infinities are written as such, since a null in their place could not be read back."""
    return zlib.compress(to_json(record.model_dump(), inf_nan_mode="constants"), 1)


def _opened(checkpoint: bytes) -> tuple[QueueRecord, bytes]:
    """The record, and the bytes behind it."""
    stream = zlib.decompressobj()
    saved = json.loads(stream.decompress(checkpoint))
    if not stream.eof:
        raise BadCheckpoint("its checksum is missing")
    if (version := saved["format"]) > FORMAT_VERSION:
        raise BadCheckpoint(f"format {version} needs a newer queuetune")
    fields = saved if version == FORMAT_VERSION else read_old(saved)
    return QueueRecord.model_validate(fields), stream.unused_data


def _learnt(name: str, cached: bytes) -> Learnt | None:
    try:
        learnt = cache.loads(zlib.decompress(cached)) if cached else None
    except (cache.NoCache, zlib.error) as error:
        log.info("queue learns again, from its stored limits", queue=name, why=str(error))
        return None
    return learnt if isinstance(learnt, Learnt) else None
