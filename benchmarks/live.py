"""`serve` on a real Mosquitto, beside a subscriber that only receives."""

import asyncio
import gc
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import aiomqtt
import numpy as np

from queuetune.adapters.protocol.messages import decode_events
from queuetune.estimator import Controller, Settings
from tests.processes import Client, Mosquitto, Serve, eventually
from tests.reference import bursty
from tests.support import batch_of, message_of

BATCH, BATCHES, QUEUES = 500, 6000, 1000
REPEATS = 5


def payloads(count):
    events = batch_of(bursty(1, count * BATCH / 1.5, [0.5, 0.5]), [8, 8])
    events = type(events)(events.time.round(5), events.event, events.class_index, events.classes)
    return [
        json.dumps(message_of(events[start : start + BATCH], source="s", seq=start)).encode()
        for start in range(0, count * BATCH, BATCH)
    ]


async def bare_subscriber(port, count):
    async with aiomqtt.Client("127.0.0.1", port) as client:
        await client.subscribe("bare/events", qos=1)
        print(flush=True)
        async for _ in client.messages:
            count -= 1
            if not count:
                print(flush=True)
                return


def flood(port, topic, messages, wait_until_handled):
    """Events per second, from the first message sent to the last one handled."""
    with Client(port) as client:
        began = time.perf_counter()
        for message in messages:
            client.send(topic, message, wait=False)
        wait_until_handled()
        return len(messages) * BATCH / (time.perf_counter() - began)


def bare_rate(broker, messages):
    command = [sys.executable, "-m", __name__, str(broker.port), str(len(messages))]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as peer:
        peer.stdout.readline()
        return flood(broker.port, "bare/events", messages, peer.stdout.readline)


def serve_rate(broker, queue, messages, last_window):
    topic = f"queuetune/{queue}/gradient"

    def handled():
        while not (
            seen.received and json.loads(seen.received[-1].payload)["offered"] == last_window
        ):
            time.sleep(0.01)

    with Client(broker.port, topic) as seen:
        return flood(broker.port, f"queuetune/{queue}/events", messages, handled)


def up_to_a_window(messages):
    """The messages up to the end of their last window, and the jobs offered by then."""
    controller, last = Controller(Settings()), None
    for number, message in enumerate(messages, 1):
        for report in controller.feed(decode_events(message).batch):
            last = number, report.window.offered
    return messages[: last[0]], last[1]


def latencies(broker, messages, rate):
    """From sending the batch that ends a window to receiving that window's command."""
    ends, sent = [json.loads(message)["time"][-1] for message in messages], []
    with Client(broker.port, "queuetune/paced/thresholds") as client:
        began = time.monotonic()
        for number, message in enumerate(messages):
            time.sleep(max(began + number * BATCH / rate - time.monotonic(), 0))
            sent.append(time.monotonic())
            client.send("queuetune/paced/events", message, wait=False)
        time.sleep(1)
        batches = np.searchsorted(
            ends, [each["time"] for each in client.on("queuetune/paced/thresholds")]
        )
        return np.array([each.timestamp for each in client.received]) - np.take(sent, batches)


def live_table():
    yield ["", "Measured", "Beside the bare subscriber"]
    messages, last_window = up_to_a_window(payloads(BATCHES))
    gc.freeze()  # The sender's own pauses would count as latency.
    with tempfile.TemporaryDirectory() as name, Mosquitto(Path(name)) as broker:
        folder, flags = Path(name), ("--broker", broker.url, "--log-level", "warning")
        # A step this large commands in most windows, which gives enough samples for a p99.
        (folder / "c.toml").write_text(
            '[queues.paced]\nstep = "constant"\nstep_size = 30\n'
            "window = 2000\ncommand_interval = 0\n"
        )
        with Serve(folder / "serve.log", *flags, "--config", folder / "c.toml") as service:
            service.wait_ready()
            bare_rates, our_rates = np.transpose(
                [
                    (
                        bare_rate(broker, messages),
                        serve_rate(broker, f"q{n}", messages, last_window),
                    )
                    for n in range(REPEATS)
                ]
            )
            bare, ours, ratios = np.median(bare_rates), np.median(our_rates), our_rates / bare_rates
            yield ["Bare aiomqtt subscriber", f"{bare:,.0f} events per second", "1"]
            spread = f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})"
            yield ["`serve`", f"{ours:,.0f} events per second", spread]
            waits = latencies(broker, messages, ours / 2) * 1000
            measured = f"median {np.median(waits):.1f} ms, p99 {np.quantile(waits, 0.99):.1f} ms"
            yield [f"Last event to command at half that load, {len(waits)} commands", measured, ""]

        with Serve(folder / "serve.log", *flags) as service, Client(broker.port) as client:
            service.wait_ready()
            whole = [json.loads(each) for each in messages[:36]]
            merged = {
                key: [v for each in whole for v in each[key]] for key in ("time", "event", "class")
            }
            payload = json.dumps(merged).encode()
            for queue in range(QUEUES):
                client.send(f"queuetune/q{queue}/events", payload)
                if queue % 100 == 99:
                    eventually(lambda n=queue: service.metric("messages_total") > n, 300)
            memory = service.metric("process_resident_memory_bytes") / 2**20
            yield [f"{QUEUES:,} queues, each with a full history", f"{memory:.0f} MB", ""]


TABLES = {"speed-live": live_table}

if __name__ == "__main__":
    asyncio.run(bare_subscriber(*map(int, sys.argv[1:])))
