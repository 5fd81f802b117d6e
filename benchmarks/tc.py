"""Up to what packet rate the polled counters give the right gradient."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from queuetune.adapters.agents.tc.agent import POLL
from queuetune.adapters.agents.tc.counters import Unfolder
from queuetune.adapters.agents.tc.netlink import Fifo
from tests.namespaces import FRAME, linked_namespace
from tests.reference import Traffic, bursty
from tests.support import watch

LIMIT, SECONDS = 20, 10
RATES = 1000, 4000, 8000, 16_000, 32_000, 48_000, 64_000  # no sender here makes faster bursts
THINNED = 1, 2, 4, 8  # of the fastest run, one reading in so many is used


def poll():
    fifo, readings = Fifo("eth0"), []
    first, until = fifo.read(), time.monotonic() + SECONDS + 2
    print(flush=True)
    while time.monotonic() < until:
        time.sleep(POLL)
        readings.append(fifo.read())
    rate = fifo.link_rate()
    windows = [watch(Unfolder(first, sized=False).unfold(readings[::n], rate))[1] for n in THINNED]
    derivatives = [window.derivatives[:2, 0, 0].tolist() for window in windows]
    print(json.dumps([len(readings) / (SECONDS + 2), derivatives]))


def tc_table():
    if os.geteuid() != 0:
        raise FileNotFoundError("root")
    yield [
        "Packets per second",
        "Readings per second",
        "Packets a reading",
        "Workload error",
        "Loss error",
    ]
    for rate in RATES:
        with linked_namespace() as router, tempfile.TemporaryDirectory() as folder:
            router.shape(f"{rate * FRAME}bps", f"pfifo limit {LIMIT}")
            command = [*router.prefix, sys.executable, "-m", __name__]
            with subprocess.Popen(command, stdout=subprocess.PIPE) as poller:
                poller.stdout.readline()
                sender, path = router.sender(
                    bursty(1, SECONDS * rate, [0.9]).time / rate, Path(folder)
                )
                sender.wait()
                readings, ours = json.loads(poller.stdout.readline())
            sent = np.load(path)
        offered = len(sent) / (sent[-1] - sent[0])
        # The packet that htb is sending has left the fifo, so the queue holds one more.
        traffic = Traffic(sent, np.zeros(len(sent), int), np.full(len(sent), 1 / rate))
        if not (true := traffic.differences([LIMIT + 1])[:2, 0, 0]).all():
            continue  # The sender could not keep up, so no burst filled the fifo.
        errors = ours / true - 1
        for n, row in zip(THINNED if rate == RATES[-1] else [1], errors, strict=False):
            rates = f"{offered:,.0f}", f"{readings / n:,.0f}", f"{n * offered / readings:.1f}"
            yield [*rates, *(f"{each:+.0%}" for each in row)]


TABLES = {"tc": tc_table}

if __name__ == "__main__":
    poll()
