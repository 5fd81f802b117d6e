"""All that is needed to go on with one queue: JSON under zlib, whose checksum guards it.

SQLite and NATS hold the same bytes.
"""

import json
import zlib

from queuetune.adapters.protocol.messages import Command, encode
from queuetune.estimator import Controller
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


def unpack(name: str, checkpoint: bytes) -> LiveQueue:
    try:
        saved = json.loads(zlib.decompress(checkpoint))
        if saved["format"] > FORMAT_VERSION:
            raise BadCheckpoint(f"format {saved['format']} needs a newer queuetune")
        saved = migrated(saved)
        controller = Controller.restored(saved["controller"])
        queue = LiveQueue(name, controller, Overrides.model_validate(saved["overrides"]))
        queue.command = saved["command"] and Command.model_validate(saved["command"])
        queue.decisions.extend(saved["decisions"])
        restore(queue, saved["queue"], "queue")
        queue.senders.load(saved["senders"])
    except (zlib.error, ValueError, KeyError, TypeError, AttributeError) as error:
        raise BadCheckpoint(str(error).splitlines()[0]) from None
    return queue
