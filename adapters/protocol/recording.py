"""What `serve --record` writes: each queue's events as the controller saw them, in rotating files.

A file is JSON Lines: HEADER, then messages of the events topic. The first message states the
content, so that each file can be replayed alone.
"""

import hashlib
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import quote

from queuetune.adapters.client.errors import InputError, quoted
from queuetune.estimator import Batch

from . import private
from .messages import encode, events_message

FORMAT, VERSION = "queuetune-recording", 1
HEADER = encode({"format": FORMAT, "version": VERSION})
FILES_KEPT = 10  # of each queue
_ENDING = f".{'[0-9]' * 19}.jsonl"  # of a file's name, as a pattern
_PART = 20_000  # events in one line


def stem_of(queue: str) -> str:
    """A part of a file name that is safe, short, and this queue's alone."""
    stem = quote(queue, safe="").replace(".", "%2E")
    return (
        stem
        if len(stem) <= 100
        else f"{stem[:80]}-{hashlib.sha256(stem.encode()).hexdigest()[:16]}"
    )


def files_of(folder: Path, queue: str | None) -> list[Path]:
    """Oldest first. The queue may be left out if the folder holds only one."""
    files = sorted(folder.glob(f"{stem_of(queue) if queue else '*'}{_ENDING}"))
    stems = sorted({path.name.partition(".")[0] for path in files})
    if len(stems) > 1:
        raise InputError(f"it holds the queues {', '.join(stems[:12])}: choose one with --queue")
    return files


def is_header(line: bytes) -> bool:
    if not line.startswith(b'{"format":"%s"' % FORMAT.encode()):
        return False
    if line.strip() != HEADER:
        raise InputError(f"{quoted(line.decode())} needs a newer queuetune")
    return True


@dataclass
class _File:
    path: Path
    size: int = 0
    unwritten: bytearray = field(default_factory=bytearray)


class Recorder:
    """Lines wait in memory until `flush`, so that many queues need no open files."""

    def __init__(self, folder: Path, bytes_a_queue: int) -> None:
        try:
            private.make_folder(folder)
            private.restrict(folder.glob(f"*{_ENDING}"))
        except OSError as error:
            raise InputError(f"--record: {folder}: {error.strerror}") from None
        self._folder, self._file_size = folder, bytes_a_queue // FILES_KEPT
        self._current: dict[str, _File] = {}
        self._unflushed: dict[Path, tuple[str, _File]] = {}

    def add(self, queue: str, batch: Batch, content_before: Mapping[str, float]) -> None:
        file, lines = self._current.get(queue), []
        if file is None or file.size >= self._file_size:
            file = _File(self._folder / f"{stem_of(queue)}.{time.time_ns():019}.jsonl")
            self._current[queue], lines = file, [HEADER]
            if not batch.replica:  # That would be the sum of all, and each states its own.
                lines.append(encode({"content": content_before}))
        parts = (batch[start : start + _PART] for start in range(0, len(batch), _PART))
        lines += [encode(events_message(part)) for part in (parts if len(batch) else [batch])]
        text = b"\n".join(lines) + b"\n"
        file.unwritten += text
        file.size += len(text)
        self._unflushed[file.path] = queue, file

    def forget(self, queue: str) -> None:
        """If it comes back, a new file begins."""
        self._current.pop(queue, None)

    def flush(self) -> None:
        """Write what waits. After an OSError that is lost, and new files begin."""
        files, self._unflushed = self._unflushed, {}
        try:
            for queue, file in files.values():
                if file.size == len(file.unwritten):
                    for old in files_of(self._folder, queue)[: 1 - FILES_KEPT]:
                        old.unlink()
                with open(file.path, "ab", opener=private.opener) as out:
                    out.write(file.unwritten)
                file.unwritten.clear()
        except OSError:
            self._current.clear()
            raise
