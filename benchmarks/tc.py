"""Up to what packet rate the polled counters give the right gradient."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from queuetune.adapters.tc.agent import POLL
from queuetune.adapters.tc.counters import Unfolder
from queuetune.adapters.tc.netlink import Fifo
from tests.namespaces import FRAME, linked_namespace
from tests.reference import Traffic, bursty
from tests.support import watch

LIMIT, SECONDS = 20, 10


def poll():
    fifo, readings = Fifo("eth0"), []
    unfolder, until = Unfolder(fifo.read(), sized=False), time.monotonic() + SECONDS + 2
    print(flush=True)
    while time.monotonic() < until:
        time.sleep(POLL)
        readings.append(fifo.read())
    window = watch(unfolder.unfold(readings))[1]
    print(json.dumps([len(readings) / (SECONDS + 2), *window.derivatives[:2, 0, 0]]))


def tc_table():
    if os.geteuid() != 0:
        raise FileNotFoundError("root")
    yield ["Packets a second", "A reading", "Workload error", "Loss error"]
    for rate in (1000, 4000, 8000, 16_000, 32_000, 40_000):
        with linked_namespace() as router, tempfile.TemporaryDirectory() as folder:
            router.shape(f"{rate * FRAME}bps", f"pfifo limit {LIMIT}")
            command = [*router.prefix, sys.executable, "-m", __name__]
            with subprocess.Popen(command, stdout=subprocess.PIPE) as poller:
                poller.stdout.readline()
                sender, path = router.sender(
                    bursty(1, SECONDS * rate, [0.9]).time / rate, Path(folder)
                )
                sender.wait()
                readings, *ours = json.loads(poller.stdout.readline())
            sent = np.load(path)
        offered = len(sent) / (sent[-1] - sent[0])
        # The packet that htb is sending has left the fifo, so the queue holds one more.
        traffic = Traffic(sent, np.zeros(len(sent), int), np.full(len(sent), 1 / rate))
        errors = ours / traffic.differences([LIMIT + 1])[:2, 0, 0] - 1
        yield [f"{offered:,.0f}", f"{offered / readings:.1f}", *(f"{each:+.0%}" for each in errors)]


TABLES = {"tc": tc_table}

if __name__ == "__main__":
    poll()
