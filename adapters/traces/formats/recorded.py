"""Reads a recording. Its messages are kept whole, with the content and thresholds they state."""

import tempfile
from collections.abc import Iterator

import numpy as np

from queuetune.adapters.client import limits
from queuetune.adapters.client.errors import InputError
from queuetune.adapters.protocol.messages import BadMessage, decode_events
from queuetune.adapters.protocol.recording import is_header
from queuetune.estimator import Batch
from queuetune.estimator.core.state import Records

from ..jobs.spool import ROW
from ..reading import Notes, Options


class Recorded:
    def __init__(self) -> None:
        self.classes: dict[str, int] = {}
        self.has_hints = False
        self._file = tempfile.TemporaryFile(prefix="queuetune-")  # noqa: SIM115

    def read(self, blocks: Iterator[bytes], notes: Notes) -> Iterator[Records]:
        """The events as rows. A line that a crash cut short is skipped."""
        number = 0
        for block in blocks:
            rows = [np.zeros(0, ROW)]
            for line in block.splitlines():
                number += 1
                try:
                    if line and not is_header(line):
                        rows.append(self._rows(_decode(line)))
                        self._file.write(line + b"\n")
                except BadMessage as error:
                    notes.skip(number, "not a message", f": {error}", Options(skip_bad=True))
            yield np.concatenate(rows)

    def _rows(self, batch: Batch) -> Records:
        rows = np.zeros(len(batch), ROW)
        self.has_hints |= batch.hint is not None
        numbers = np.zeros(len(batch.classes), int)
        for index in np.unique(batch.class_index):
            numbers[index] = self.classes.setdefault(batch.classes[index], len(self.classes))
        if len(self.classes) > limits.CLASSES:
            raise InputError(f"it has more than {limits.CLASSES} classes")
        rows["time"], rows["event"] = batch.time, batch.event
        rows["class_index"] = numbers[batch.class_index]
        rows["size"] = np.nan if batch.size is None else batch.size
        return rows

    def batches(self) -> Iterator[Batch]:
        self._file.seek(0)
        return map(_decode, self._file)

    def close(self) -> None:
        self._file.close()


def _decode(line: bytes) -> Batch:
    return decode_events(line, sized=b',"size":[' in line).batch
