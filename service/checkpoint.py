"""All that is needed to go on with one queue: JSON under zlib, whose checksum guards it."""

import json
import zlib

from queuetune.adapters.messages import Command, encode
from queuetune.estimator import Controller
from queuetune.estimator.snapshot import restore, snapshot

from .control import Control
from .queue import LiveQueue

FORMAT_VERSION = 1


class BadCheckpoint(Exception):
    pass


def pack(queue: LiveQueue, command: Command | None) -> bytes:
    saved = {
        "format": FORMAT_VERSION,
        "command": command,
        "control": queue.control,
        "decisions": list(queue.decisions),
        "controller": queue.controller.snapshot(),
        "queue": snapshot(queue),
    }
    return zlib.compress(encode(saved), 1)


def unpack(name: str, checkpoint: bytes) -> tuple[LiveQueue, Command | None]:
    try:
        saved = json.loads(zlib.decompress(checkpoint))
        if saved["format"] > FORMAT_VERSION:
            raise BadCheckpoint(f"format {saved['format']} needs a newer queuetune")
        controller = Controller.restored(saved["controller"])
        queue = LiveQueue(name, controller, Control.model_validate(saved["control"]))
        queue.decisions.extend(saved["decisions"])
        restore(queue, saved["queue"])
        return queue, saved["command"] and Command.model_validate(saved["command"])
    except (zlib.error, ValueError, KeyError, TypeError) as error:
        raise BadCheckpoint(str(error).splitlines()[0]) from None
