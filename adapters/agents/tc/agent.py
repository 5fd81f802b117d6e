"""Watches a fifo, reports its events and applies the service's limit."""

import math
import threading
import time
from collections import deque

import structlog

from queuetune.adapters.client.admission.backlog import ONE_SERVER
from queuetune.adapters.client.admission.commands import CommandFilter
from queuetune.adapters.client.transport.address import Broker
from queuetune.adapters.client.transport.reporter import Message, Reporter, new_source
from queuetune.adapters.protocol.messages import events_message

from .buffers import BufferCounter
from .counters import CLASSES, Unfolder
from .floor import ByteFloor
from .netlink import Fifo, Reading

log = structlog.get_logger()

POLL = 0.0004  # seconds of sleep between readings
KEPT_READINGS = 20_000  # while the broker is away
READINGS_AT_ONCE = 500
# The gradient stays right up to so many packets between two readings: see docs/benchmarks.md.
PACKETS_A_READING = 16
CHECK_EVERY, WARN_EVERY = 2.0, 60.0  # seconds


class Agent:
    """Unless told otherwise it stays from two packets to the limit that it found."""

    def __init__(self, fifo: Fifo, low: int | None, high: int | None, dry_run: bool) -> None:
        self._fifo, self._dry_run = fifo, dry_run
        first, sized = fifo.read(), fifo.kind == "bfifo"
        self.original = first.limit
        high = min(high or max(self.original, low or 0), 2**31)
        self._commands, self._high = CommandFilter(min(2, high) if low is None else low, high), high
        self._floor = ByteFloor(first, *fifo.sizes()) if sized and low is None else None
        self._buffers, self._unfolder = BufferCounter(first), Unfolder(first, sized)
        self._readings: deque[Reading] = deque(maxlen=KEPT_READINGS)
        self._commanded: int | None = None
        self._applied: int | None = None
        self._source, self._seq, self._epoch = new_source(), 0, time.time() - time.monotonic()
        self._warned = -WARN_EVERY
        self._link_rate = fifo.link_rate()

    def run(self, queue: str, broker: Broker, stop: threading.Event) -> None:
        """Until `stop` is set. Only this thread talks to the kernel."""
        if not self._dry_run:
            self._fifo.set_limit(self.original)  # If we may not, better to hear it now.
        if self._link_rate == math.inf:
            log.warning("no htb class tells the link's rate, so give the service a --drop-cost")
        reporter = Reporter(queue, broker, self._take, self._obey, self._fifo.replica)
        checked, count = self._read(), 0
        try:
            while not stop.is_set():
                time.sleep(POLL)
                reading, count = self._read(), count + 1
                self._apply(reading)
                if reading.time - checked.time > CHECK_EVERY:
                    self._check_rate(checked, reading, count)
                    self._link_rate = self._fifo.link_rate()
                    checked, count = reading, 0
        finally:
            if not self._dry_run:
                self._fifo.set_limit(self.original)
                log.info("limit restored", limit=self.original)
            reporter.close()

    def _read(self) -> Reading:
        self._readings.append(reading := self._buffers.counted(self._fifo.read()))
        return reading

    def _apply(self, reading: Reading) -> None:
        floor = min(self._floor.after(reading), self._high) if self._floor else 0
        if self._commanded is None or (limit := max(self._commanded, floor)) == self._applied:
            return
        self._applied = limit
        if limit != reading.limit:
            log.info("would set the limit" if self._dry_run else "limit", limit=limit)
            if not self._dry_run:
                self._fifo.set_limit(limit)

    def _check_rate(self, before: Reading, now: Reading, readings: int) -> None:
        packets, seconds = (now.sent - before.sent) % 2**32, now.time - before.time
        if packets > PACKETS_A_READING * readings and now.time - self._warned > WARN_EVERY:
            self._warned = now.time
            log.warning(
                "too many packets for an exact gradient",
                packets_a_second=round(packets / seconds),
                exact_up_to=round(PACKETS_A_READING * readings / seconds),
            )

    def _obey(self, payload: bytes) -> None:
        """Even to admit all, the limit stays within our `max`: packets take the kernel's memory."""
        if (orders := self._commands.accept(payload)) and CLASSES[0] in orders.thresholds:
            limit = min(orders.thresholds[CLASSES[0]], self._high)
            self._commanded, self._applied = self.original if orders.restore else limit, None

    def _take(self) -> Message:
        count = min(len(self._readings), READINGS_AT_ONCE)
        readings = [self._readings.popleft() for _ in range(count)]
        if readings and readings[0].time - self._unfolder.clock > 1:  # Readings were lost.
            self._unfolder = Unfolder(readings.pop(0), self._fifo.kind == "bfifo")
            self._seq += 1
        batch = self._unfolder.unfold(readings, self._link_rate)
        message = events_message(batch, self._source, self._seq, self._epoch)
        self._seq += len(batch)
        return message | ONE_SERVER | {"patient": True}
