"""Disturbed runs, for the tests and the benchmark."""

import json
import random
import subprocess
import time

import numpy as np

from queuetune.adapters.protocol.messages import encode, events_message
from queuetune.estimator import Settings
from queuetune.estimator.simulation.queue import SimulatedQueue
from queuetune.service.config import Config
from queuetune.service.live.intake import Intake
from queuetune.service.live.publisher import Publisher
from queuetune.service.live.registry import Registry
from queuetune.service.storage.keeper import Keeper
from tests.processes import QUEUETUNE, Mosquitto, Serve
from tests.reference import bursty
from tests.support import csv_of, jobs_of

SETTINGS = Settings(threshold="a=2,b=60", drop_cost="a=80,b=20")
FLAGS = "--threshold", "a=2,b=60", "--drop-cost", "a=80,b=20"


class Live:
    """The live queues as the service wires them, with lists in place of a broker."""

    largest = 2**24

    def __init__(self, settings=SETTINGS, store=None, recorder=None):
        self.commands, self.gradients = [], []
        self.keeper = Keeper(store, recorder)
        publisher = Publisher(self, self.keeper)
        self.registry = Registry(Config(defaults=settings), publisher, self.keeper)
        self.intake = Intake(self.registry, publisher, self.keeper)
        self.queues = self.registry.queues
        self.keeper.load(self.registry)

    def feed(self, messages, queue="q"):
        for message in messages:
            self.intake.on_events(queue, encode(message), now=0.0)

    def forget(self, topic):
        pass

    def retain(self, topic, payload, shorten=None):
        if payload:
            self.commands.append(json.loads(payload) | {"queue": topic.split("/")[1]})

    def publish(self, topic, payload, shorten=None):
        if topic.endswith("gradient"):
            self.gradients.append(json.loads(payload) | {"queue": topic.split("/")[1]})


def cost_over_a_bad_line(seed, chance, jobs_a_batch):
    """Each batch is lost, doubled, or swapped with the next, each with this chance."""
    live, queue = Live(), SimulatedQueue(SETTINGS)
    jobs, luck, seq, delayed = jobs_of(bursty(seed, 60_000, [0.5, 0.5])), random.Random(seed), 0, []
    for start in range(0, len(jobs), jobs_a_batch):
        batch = queue.offer(jobs[start : start + jobs_a_batch])
        state = {"content": queue.content, "thresholds": queue.thresholds}
        payload, seq = encode(events_message(batch, "s", seq) | state), seq + len(batch)
        fate = int(luck.random() / chance) if chance else None
        sent = {0: [], 1: [payload] * 2, 2: []}.get(fate, [payload]) + delayed
        delayed = [payload] * (fate == 2)
        for each in sent:
            live.intake.on_events("q", each, now=start / jobs_a_batch / 20)
        while live.commands:
            queue.obey(live.commands.pop(0)["thresholds"])
    queue.run_until(np.inf)
    return queue.outcome["job_seconds"].sum() + queue.outcome["dropped"] @ [80, 20]


def cost_under_kills(folder, victims, seconds):
    """Plays 100,000 jobs live, and kills the `service` or the `broker` once for each listed."""
    trace, luck = folder / "q.csv", random.Random(1)
    trace.write_text(csv_of(bursty(1, 100_000, [0.5, 0.5])))
    with Mosquitto(folder) as broker:
        flags = *FLAGS, "--broker", broker.url
        with Serve(folder / "serve.log", *flags, "--state", folder / "state") as service:
            service.wait_ready()
            command = [
                QUEUETUNE,
                "replay",
                trace,
                *flags,
                "--speed",
                str(100_000 / seconds),
                "--json",
            ]
            with subprocess.Popen(
                command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
            ) as player:
                service.wait_for(lambda: service.metric("commands_total"))
                for victim in victims:
                    time.sleep(luck.uniform(0.1, 0.6) * seconds / len(victims))
                    process = service if victim == "service" else broker
                    process.kill()
                    process.start()
                    service.wait_ready()
                assert player.poll() is None, "the trace ended before the last kill"
                result = json.loads(player.stdout.read())
            versions = [line["version"] for line in service.logged("thresholds")]
            assert versions == sorted(set(versions))
    return result["cost"]
