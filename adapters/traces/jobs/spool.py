"""A trace's rows in a temporary file, so that any length can be checked, sorted and read again."""

import bisect
import itertools
import tempfile
import threading
from collections.abc import Iterator

import numpy as np

from queuetune.adapters.client.errors import InputError
from queuetune.estimator.core.state import Records

ROW = np.dtype(
    [("time", "f8"), ("size", "f8"), ("class_index", "i2"), ("hint", "i2"), ("event", "u1")]
)
# A log's row also has the wait before its size began, and what became of the job.
TIMED_ROW = np.dtype([*ROW.descr, ("wait", "f8"), ("route", "i2"), ("fate", "u1"), ("failed", "?")])
SERVED, TURNED_AWAY, TIMED_OUT = range(3)
CHUNK = 2**17  # rows in memory at once
_SAMPLING = 512  # every so many times of a run are remembered, to cut the merge into chunks


class Spool:
    """Rows with equal times keep the order in which they were added."""

    def __init__(self) -> None:
        self.unsorted = 0  # rows that were earlier than the row before
        self.dtype = ROW  # that of the first rows
        self._file = tempfile.TemporaryFile(prefix="queuetune-")  # noqa: SIM115
        self._reading = threading.Lock()
        self._runs = [0]  # where each sorted run starts, and where the last one ends
        self._samples: list[Records] = []
        self._last = -np.inf

    def __len__(self) -> int:
        return self._runs[-1]

    def close(self) -> None:
        self._file.close()

    def add(self, rows: Records) -> None:
        if not len(rows):
            return
        time, self.dtype = rows["time"].copy(), rows.dtype
        backward = int(np.count_nonzero(time[1:] < time[:-1]) + (time[0] < self._last))
        self.unsorted += backward
        self._last = time[-1]
        if backward:
            rows = _sorted(rows)
        try:
            self._file.write(rows.view(np.uint8).data)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"cannot write to {tempfile.gettempdir()} ({error.strerror}): "
                f"set TMPDIR to a folder with {rows.itemsize} bytes free for each row"
            ) from None
        self._runs.append(len(self) + len(rows))
        self._samples.append(rows["time"][::_SAMPLING].copy())

    def chunks(self) -> Iterator[Records]:
        """All rows, in order of time."""
        if self.unsorted:
            yield from self._merged()
        else:
            for start in range(0, len(self), CHUNK):
                with self._reading:
                    self._file.seek(start * self.dtype.itemsize)
                    data = self._file.read(CHUNK * self.dtype.itemsize)
                yield np.frombuffer(data, self.dtype)

    def _merged(self) -> Iterator[Records]:
        step = CHUNK // _SAMPLING
        cuts = np.sort(np.concatenate(self._samples))[step::step]
        places = self._runs[:-1]
        for cut in itertools.chain(cuts, [np.inf]):
            # Mapped anew each time, so that the pages which were read do not stay resident.
            rows = np.memmap(self._file, self.dtype, "r", shape=(len(self),)).view(np.ndarray)
            ends = [
                bisect.bisect_right(rows["time"], cut, place, end)
                for place, end in zip(places, self._runs[1:], strict=True)
            ]
            if ends != places:
                yield _sorted(
                    np.concatenate([rows[a:b] for a, b in zip(places, ends, strict=True)])
                )
            places = ends


def _sorted(rows: Records) -> Records:
    return rows[np.argsort(rows["time"], kind="stable")]
