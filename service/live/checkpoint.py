"""All that is needed to go on with one queue: JSON under zlib, whose checksum guards it.

SQLite and NATS hold the same bytes.
"""

import json
import zlib
from collections.abc import Sequence

from queuetune.adapters.protocol.messages import Command, encode
from queuetune.estimator.control_loop import ControlLoop
from queuetune.estimator.snapshot import restore, snapshot

from .migrations import FORMAT_VERSION, migrated
from .overrides import Overrides
from .queue import LiveQueue


class BadCheckpoint(Exception):
    pass


def pack(queue: LiveQueue) -> bytes:
    saved = {
        "format": FORMAT_VERSION,
        "command": queue.command,
        "overrides": queue.overrides,
        "decisions": list(queue.decisions),
        "controller": queue.controller.snapshot(),
        "queue": snapshot(queue),
        "senders": queue.senders.snapshot(),
    }
    return zlib.compress(encode(saved), 1)


def pack_controls(queue: LiveQueue) -> bytes:
    """A small checkpoint, of the thresholds and the operator's controls alone."""
    settings, command = queue.controller.settings, queue.command
    if command and command.has_our_limits:
        settings = settings.resumed(command.thresholds, command.feedback_tables)
    blank = LiveQueue(queue.name, ControlLoop(settings), queue.overrides)
    blank.command = command and command.model_copy(update={"reason": ""})
    return pack(blank)


def pack_command(command: Command, at: float) -> bytes:
    """Stands behind a checkpoint, where a new one would cost too much."""
    return encode({"at": at, "command": command})


def unpack(name: str, checkpoint: bytes, commands: Sequence[bytes] = ()) -> LiveQueue:
    try:
        saved = json.loads(zlib.decompress(checkpoint))
        if saved["format"] > FORMAT_VERSION:
            raise BadCheckpoint(f"format {saved['format']} needs a newer queuetune")
        saved = migrated(saved)
        controller = ControlLoop.restored(saved["controller"])
        queue = LiveQueue(name, controller, Overrides.model_validate(saved["overrides"]))
        queue.command = saved["command"] and Command.model_validate(saved["command"])
        queue.decisions.extend(saved["decisions"])
        restore(queue, saved["queue"], "queue")
        queue.start_timeline()
        queue.timeline.note_gap()
        queue.senders.load(saved["senders"])
        for later in map(json.loads, commands):
            queue.add_command(command := Command.model_validate(later["command"]), later["at"])
            queue.follow(command)
    except (zlib.error, ValueError, KeyError, TypeError, AttributeError) as error:
        raise BadCheckpoint(str(error).splitlines()[0]) from None
    return queue


def last_heard(checkpoint: bytes) -> float:
    """When the queue last spoke, on the receiver's clock, or zero. The rest is not unpacked."""
    try:
        return float(json.loads(zlib.decompress(checkpoint))["senders"]["latest"])
    except (zlib.error, ValueError, KeyError, TypeError):
        return 0.0
