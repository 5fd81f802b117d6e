"""The three NATS nodes of deploy/nats, on free ports, with workers."""

import asyncio
import os
import re
import subprocess
from contextlib import ExitStack

import nats

from tests.conftest import ROOT
from tests.processes import QUEUETUNE, Process, Serve, eventually, free_port, is_listening, program

PASSWORDS = {"QUEUETUNE_PASSWORD": "for-workers", "QUEUE_PASSWORD": "for-queues"}
PARTITIONS = 16


class Cluster(ExitStack):
    def __init__(self, folder, nodes=3, more_config="", access=(), scheme="nats"):
        super().__init__()
        self.folder, self.workers, self.nodes = folder, [], {}
        ports = {str(usual + n): str(free_port()) for usual in (4222, 1883, 6222) for n in range(3)}
        for path in (ROOT / "deploy" / "nats").iterdir():
            text = re.sub(r"(?<=:)\d{4}\b", lambda match: ports[match[0]], path.read_text())
            text = text if nodes > 1 else re.sub(r"(?s)cluster \{.*?\}", "", text)
            (folder / path.name).write_text(text + (more_config if "common" in path.name else ""))
        self.ports = [int(ports[str(4222 + n)]) for n in range(nodes)]
        self.mqtt_ports = [int(ports[str(1883 + n)]) for n in range(nodes)]
        self.url = f"{scheme}://{','.join(f'127.0.0.1:{port}' for port in self.ports)}"
        for user, key in (("queuetune", "QUEUETUNE_PASSWORD"), ("queue", "QUEUE_PASSWORD")):
            (folder / user).write_text(PASSWORDS[key])
        login = "--username", "queuetune", "--password-file", folder / "queuetune"
        self.flags = "--broker", self.url, *login, *access

    def __enter__(self):
        with ExitStack() as on_failure:
            on_failure.push(self)
            for number, port in enumerate(self.ports, 1):
                name = f"node-{number}"
                options = {"cwd": self.folder, "env": os.environ | PASSWORDS}
                command = program("nats-server"), "-c", f"{name}.conf"
                node = self.enter_context(Process(self.folder / f"{name}.log", *command, **options))
                self.nodes[name] = node
                node.wait_for(lambda port=port: is_listening(port))
            subprocess.run([QUEUETUNE, "setup", *self.flags], check=True, stdout=subprocess.DEVNULL)
            on_failure.pop_all()
        return self

    def add_workers(self, count, *flags):
        for _ in range(count):
            log = self.folder / f"worker-{len(self.workers)}.log"
            self.workers.append(self.enter_context(Serve(log, *self.flags, *flags)))
        return self.workers[-count:]

    def wait_until_spread(self, workers):
        def spread():
            owned = [worker.metric("partition_owned") for worker in workers]
            return sum(owned) == PARTITIONS and max(owned) - min(owned) <= 1

        eventually(spread, 90)

    async def connect(self, user="queuetune", **options):
        async def quiet(_):
            pass

        return await nats.connect(
            [f"nats://127.0.0.1:{port}" for port in self.ports],
            user=user,
            password=(self.folder / user).read_text(),
            **{"error_cb": quiet, "reconnect_time_wait": 0.2} | options,
        )


async def until_stored(client, queue, payload, identity):
    for _ in range(100):
        try:
            headers = {"Nats-Msg-Id": f"{queue}:{identity}"}
            return await client.jetstream().publish(
                f"queuetune.{queue}.events", payload, 1, headers=headers
            )
        except (nats.errors.Error, TimeoutError):
            await asyncio.sleep(0.2)
    raise AssertionError("the stream did not come back")
