"""The processor time for each of many small messages, beside a subscriber that only receives."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from tests.processes import Client, Mosquitto, Serve, eventually
from tests.reference import bursty
from tests.support import batch_of, message_of

QUEUES, EVENTS, RATE = 200, 20, 1000  # the last in messages per second, of all queues
STAGES = {"The first 50 messages of each queue": 0, "Messages 1,000 to 1,050": 1000}
ROUNDS = 50


def streams(count):
    """Each queue's events, of which about five messages span a second."""
    for seed in range(QUEUES):
        events = batch_of(bursty(seed, count * EVENTS, [0.45, 0.45]), [8, 8])
        events.time[:] = (events.time / 55).round(6)
        yield events[: count * EVENTS]


def payload(events, start, stop):
    part = events[start * EVENTS : stop * EVENTS]
    return json.dumps(message_of(part, source="s", seq=start * EVENTS)).encode()


def processor_seconds(pid):
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def microseconds(client, pid, topic, messages):
    before, began = processor_seconds(pid), time.monotonic()
    for number, message in enumerate(messages):
        time.sleep(max(began + number / RATE - time.monotonic(), 0))
        client.send(topic.format(number % QUEUES), message, wait=False)
    last = None
    while last is None or processor_seconds(pid) - last > 0.05:  # until it has caught up
        last = processor_seconds(pid)
        time.sleep(0.5)
    return (last - before) / len(messages) * 1e6


def measure(folder, broker, client, events, first):
    messages = [payload(each, n, n + 1) for n in range(first, first + ROUNDS) for each in events]
    command = [sys.executable, "-m", "benchmarks.live", str(broker.port), "-1"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as peer:
        peer.stdout.readline()
        bare = microseconds(client, peer.pid, "bare/events", messages)
        peer.kill()
    flags = "--broker", broker.url, "--state", folder / "state", "--drop-cost", "500ms"
    with Serve(folder / "serve.log", *flags) as service:
        service.wait_ready()
        for number, each in enumerate(events if first else ()):
            client.send(f"queuetune/q{number}/events", payload(each, 0, first))
        eventually(lambda: service.metric("messages_total") == QUEUES * bool(first), 300)
        ours = microseconds(client, service.process.pid, "queuetune/q{}/events", messages)
        assert service.metric("messages_total") == len(messages) + QUEUES * bool(first)
    return bare, ours, ours / bare


def small_table(repeats=3):
    yield ["Microseconds for each message", "Bare subscriber", "`serve`", "Ratio"]
    events = list(streams(max(STAGES.values()) + ROUNDS))
    for name, first in STAGES.items():
        runs = []
        for _ in range(repeats):
            with (
                tempfile.TemporaryDirectory() as folder,
                Mosquitto(Path(folder)) as broker,
                Client(broker.port) as client,
            ):
                runs.append(measure(Path(folder), broker, client, events, first))
        (bare, ours, ratio), low, high = np.quantile(runs, [0.5, 0, 1], axis=0)
        yield [name, f"{bare:.0f}", f"{ours:.0f}", f"{ratio:.1f} ({low[2]:.1f} to {high[2]:.1f})"]


TABLES = {"speed-small": small_table}
