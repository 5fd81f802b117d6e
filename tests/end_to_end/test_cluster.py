"""Three NATS nodes and three workers, under load, with faults."""

import asyncio
import itertools
import json
import re
import signal
import socket
import time
from collections import defaultdict
from contextlib import ExitStack, suppress

import pytest
from nats.js.errors import NotFoundError

from queuetune.adapters.brokers.nats import layout
from queuetune.adapters.brokers.nats.checkpoints import Checkpoints
from queuetune.adapters.brokers.nats.commands import CommandStream
from queuetune.adapters.brokers.nats.values import Conflict, Values
from queuetune.adapters.client import Gate, Refused
from queuetune.adapters.client.errors import InputError
from queuetune.adapters.protocol.messages import encode
from queuetune.estimator import Controller, Settings
from tests.cluster import PASSWORDS, Cluster, until_stored
from tests.end_to_end.test_control import pki  # noqa: F401
from tests.end_to_end.test_neighbours import wide
from tests.processes import Client, eventually, fetch
from tests.reference import bursty
from tests.service.live.test_checkpoint import opened, released
from tests.service.live.test_streams import STREAM
from tests.support import batch_of, csv_of, decisions_of, message_of

pytestmark = pytest.mark.cluster

# A step this large commands in most windows, so a pause in the commands is a pause in control.
SETTINGS = {"window": 50, "drop_cost": 30, "step": "constant", "step_size": 10}
FLAGS = [f"--{key.replace('_', '-')}={value}" for key, value in SETTINGS.items()]
QUEUES = {f"q{n}": batch_of(bursty(n, 200_000, [1.0]), [8]) for n in range(9)}
BATCH = 150


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("nats")) as cluster:
        cluster.wait_until_spread(cluster.add_workers(3, *FLAGS))
        yield cluster


class Load:
    """Sends every queue's events, and listens to the commands."""

    def __init__(self, client):
        self.client, self.sent, self.stop = client, 0, False
        self.commands = {name: [] for name in QUEUES}

    async def hear(self, message):
        name = message.subject.split(".")[1]
        self.commands[name].append(json.loads(message.data) | {"heard": time.monotonic()})

    async def run(self):
        while not self.stop:
            for name, events in QUEUES.items():
                part = message_of(events[self.sent : self.sent + BATCH], source="s", seq=self.sent)
                await until_stored(self.client, name, encode(part), self.sent)
            self.sent += BATCH
            await asyncio.sleep(0.1)

    async def hears(self, name, decided_at):
        """Heartbeats go on, so that a command that we have missed is repeated."""
        async with asyncio.timeout(30):
            for beat in itertools.count():
                if self.commands[name][-1]["time"] == decided_at:
                    return
                await until_stored(self.client, name, b"{}", f"beat-{beat}")
                await asyncio.sleep(0.2)

    async def control_resumes(self):
        """Every queue gets a command about events sent after now."""
        began, sent = time.monotonic(), self.sent + 2 * BATCH
        for name, heard in self.commands.items():
            while not (heard and heard[-1]["time"] > QUEUES[name].time[sent]):
                assert time.monotonic() - began < 15, f"{name} is still without control"
                await asyncio.sleep(0.05)
        print(f"control after {time.monotonic() - began:.1f} s")


async def stored_commands(client):
    """By queue and version, in the order of the stream."""
    js, commands = client.jetstream(), defaultdict(dict)
    state = (await js.stream_info(layout.COMMANDS)).state
    for position in range(state.first_seq, state.last_seq + 1):
        with suppress(NotFoundError):
            message = await js.get_msg(layout.COMMANDS, position)
            if (queue := message.subject.split(".")[1]) in QUEUES:
                command = json.loads(message.data)
                commands[queue][command["version"]] = command
    return commands


def mqtt_client(port, *topics):
    def log_in(client):
        client.username_pw_set("queue", PASSWORDS["QUEUE_PASSWORD"])

    return Client(port, *topics, prepare=log_in)


@pytest.mark.system
def test_every_listener_hears_a_command_and_a_late_comer_is_reminded(cluster):
    """One of the three is the leader of the commands, whose clients NATS 2.9 would leave out."""
    topic, events = "queuetune/plain/thresholds", QUEUES["q0"]
    with ExitStack() as stack:
        clients = [stack.enter_context(mqtt_client(port, topic)) for port in cluster.mqtt_ports]
        starts = itertools.count(0, 5)

        def hear(*listeners):
            start = next(starts)
            clients[0].send("queuetune/plain/events", message_of(events[start : start + 5]))
            return all(listener.on(topic) for listener in listeners)

        eventually(lambda: hear(*clients))
    # It has joined after the last decision, and its events do not say what is in force.
    with mqtt_client(cluster.mqtt_ports[0], topic) as late:
        time.sleep(1)
        late.received.clear()
        eventually(lambda: late.send("queuetune/plain/events", {}) or late.on(topic))


@pytest.mark.system
def test_an_mqtt_queue_is_tuned_through_the_listener(cluster, cli, write):
    login = "--username", "queue", "--password-file", cluster.folder / "queue"
    live = "--broker", f"mqtt://127.0.0.1:{cluster.mqtt_ports[0]}", *login, "--speed", 700
    start = "--threshold", 1, "--drop-cost", 100
    result = cli.json("replay", write(csv_of(bursty(1, 4000, [0.9]))), *start, *live)
    assert len(result["decisions"]) > 5
    assert result["cost"] < 0.8 * result["start_cost"]
    assert sum(worker.metric("threshold", queue="trace") > 0 for worker in cluster.workers) == 1


@pytest.mark.system
def test_a_queue_cannot_publish_thresholds_and_a_stale_write_fails(cluster):
    async def main():
        errors = []

        async def note(error):
            errors.append(str(error).lower())

        async with await cluster.connect("queue", error_cb=note) as queue:
            for subject in ("queuetune.x.thresholds", "queuetune-commands.x"):
                await queue.publish(subject, b"{}")
            await queue.flush()
            await asyncio.sleep(0.2)
        assert sum("permissions violation" in error for error in errors) == 2
        async with await cluster.connect() as client:
            records = Values(client, "queuetune-commands", "queuetune-commands")
            first = await records.write("x", b"1", 0)
            second = await records.write("x", b"2", first)
            for stale in (0, first):
                with pytest.raises(Conflict):
                    await records.write("x", b"old", stale)
            assert await records.read("x") == (b"2", second)

    asyncio.run(main())


@pytest.mark.system
@pytest.mark.parametrize(
    ("republishes", "holds_lease", "heard"), [(False, True, 1), (False, False, 0), (True, True, 1)]
)
def test_a_stored_command_is_passed_on_once(tmp_path, monkeypatch, republishes, holds_lease, heard):
    monkeypatch.setattr(layout, "_republishes_to_mqtt", lambda _: republishes)

    async def main(cluster):
        async with await cluster.connect() as client:
            await client.jetstream().delete_stream(layout.COMMANDS)
            await layout.create(client, 1, 120, 2**20)
            queue = await client.subscribe("queuetune.x.thresholds")
            commands = CommandStream(client, await layout.layout_of(client), lambda: holds_lease)
            await commands.send("x", b"new", 0)
            with pytest.raises(Conflict):
                await commands.send("x", b"stale", 0)
            await client.publish("queuetune.x.thresholds", b"end")
            expected = [b"new"] * heard + [b"end"]
            assert [(await queue.next_msg(20)).data for _ in expected] == expected

    with Cluster(tmp_path, 1) as cluster:
        asyncio.run(main(cluster))


@pytest.mark.system
def test_decisions_survive_a_kill_a_pause_and_the_loss_of_the_leader(cluster):
    login = {"username": "queue", "password_file": cluster.folder / "queue"}

    async def spread(*workers):
        await asyncio.to_thread(cluster.wait_until_spread, workers)

    async def main(gate):
        load = Load(client := await cluster.connect())
        config = (await client.jetstream().stream_info(layout.COMMANDS)).config
        await client.jetstream().update_stream(config, max_msgs_per_subject=100_000)
        for name in QUEUES:
            await client.subscribe(f"queuetune.{name}.thresholds", cb=load.hear)
        sending = asyncio.create_task(load.run())
        await load.control_resumes()
        await asyncio.sleep(5)  # There are checkpoints now, and events after them.

        killed, paused, steady = cluster.workers
        killed.kill()
        await load.control_resumes()
        (fresh,) = cluster.add_workers(1, *FLAGS)
        await spread(paused, steady, fresh)

        paused.process.send_signal(signal.SIGSTOP)
        await load.control_resumes()
        paused.process.send_signal(signal.SIGCONT)
        await spread(paused, steady, fresh)

        leader = (await client.jetstream().stream_info("queuetune-events")).cluster.leader
        cluster.nodes[leader].kill()
        offered = asyncio.create_task(offer(gate))
        await load.control_resumes()
        assert await asyncio.to_thread(steady.stop) == 0
        await load.control_resumes()
        load.stop = True
        await asyncio.gather(sending, offered)

        undisturbed = {}
        for name, events in QUEUES.items():
            reports = Controller(Settings(**SETTINGS)).feed(events[: load.sent])
            undisturbed[name] = [(each.time, each.thresholds) for each in decisions_of(reports)]
            await load.hears(name, undisturbed[name][-1][0])
        commands = await stored_commands(client)
        for name, expected in undisturbed.items():
            stored = commands[name]
            assert [(each["time"], each["thresholds"]) for each in stored.values()] == expected
            # Our own connection misses some while it changes servers.
            heard = [each["version"] for each in load.commands[name]]
            assert heard == sorted(heard) and set(heard) <= stored.keys()
        await client.close()
        return paused, fresh

    async def offer(gate):
        for _ in range(500):
            gate.admit()
            gate.done()
            await asyncio.sleep(0.01)

    with Gate("native", cluster.url, min=5, **login) as gate:
        left = asyncio.run(main(gate))
        eventually(
            lambda: sum(worker.metric("events_total", queue="native") for worker in left) == 1000
        )
    assert sum(worker.metric("stream_faults_total") for worker in left) == 0


@pytest.mark.system
def test_one_node_with_tls_and_a_native_client(pki, tmp_path, cli):  # noqa: F811
    tls = f'tls {{cert_file: "{tmp_path}/broker.pem", key_file: "{tmp_path}/broker.key"}}\n'
    trust = tmp_path / "ca.pem"
    with Cluster(tmp_path, 1, tls, ("--ca-file", trust), "tls") as cluster:
        (worker,) = cluster.add_workers(1, "--max", 7)
        login = {"username": "queue", "password_file": tmp_path / "queue", "ca_file": trust}
        for _ in range(2):  # The second has missed the command, and is reminded of it.
            with Gate("q", cluster.url, **login) as gate:

                def tuned():
                    if gate.admit():
                        gate.done()
                    return gate.thresholds["default"] <= 7

                eventually(tuned, 60)
        wrong = cli.error("setup", *cluster.flags, "--password-file", tmp_path / "queue")
        assert "Authorization" in wrong
    assert not any(secret in worker.log.read_text() + wrong for secret in PASSWORDS.values())


@pytest.mark.system
def test_a_worker_goes_on_from_a_checkpoint_of_format_1(tmp_path):
    checkpoint = released(tmp_path, "state-1.sql", "0")
    then = opened(checkpoint)

    async def main(cluster):
        async with await cluster.connect() as client:
            stored = await until_stored(client, "q", b"{}", "first")
            where = await client.jetstream().get_msg(layout.EVENTS, stored.seq)
            key = f"{where.subject.split('.')[1]}.cQ=="  # the partition, and q in base 64
            bucket = Values.bucket(client, layout.CHECKPOINTS)
            await bucket.write(key, stored.seq.to_bytes(8) + checkpoint, 0)
            commands = await client.subscribe("queuetune.q.thresholds")
            cluster.add_workers(1, "--drop-cost", 0.5)
            for message in STREAM[30:]:
                await until_stored(client, "q", encode(message), message["seq"])
            return [json.loads((await commands.next_msg(90)).data) for _ in range(2)]

    with Cluster(tmp_path, 1) as cluster:
        repeated, following = asyncio.run(main(cluster))
        (worker,) = cluster.workers
        eventually(lambda: worker.metric("events_total") == sum(len(m["time"]) for m in STREAM))
        assert worker.metric("stream_faults_total") == 0
    assert repeated["thresholds"] == then["command"]["thresholds"]
    assert following["version"] > repeated["version"] == then["command"]["version"]


@pytest.mark.system
def test_an_odd_version_in_the_stream_holds_back_no_command(tmp_path):
    odd = {"highest": 2**53 - 1, "invalid": 2**62}

    async def main(cluster):
        async with await cluster.connect() as client:
            stream = Values(client, layout.COMMANDS, layout.COMMANDS)
            for name, version in odd.items():
                await stream.write(name, encode({"version": version, "thresholds": {"a": 1}}), 0)
            commands = await client.subscribe("queuetune.*.thresholds")
            cluster.add_workers(1, *FLAGS)
            for name in odd:
                await until_stored(client, name, encode(message_of(QUEUES["q0"][:1000])), name)
            heard = set()
            while len(heard) < len(odd):
                heard.add((await commands.next_msg(30)).subject.split(".")[1])
            return heard

    with Cluster(tmp_path, 1) as cluster:
        assert asyncio.run(main(cluster)) == odd.keys()


def offer_until(gate, condition):
    def check():
        with suppress(Refused), gate.job():
            pass
        return condition()

    eventually(check, 60)


@pytest.mark.system
def test_worker_and_gate_outlive_a_wrong_password_and_a_new_stream(tmp_path, cli):
    login = {"username": "queue", "password_file": tmp_path / "queue"}

    async def delete_stream(cluster):
        async with await cluster.connect() as client:
            await client.jetstream().delete_stream(layout.EVENTS)

    with Cluster(tmp_path, 1) as cluster, Gate("q", cluster.url, **login) as gate:
        (worker,) = cluster.add_workers(1)

        def more_events(count=20):
            before = worker.metric("events_total")
            offer_until(gate, lambda: worker.metric("events_total") > before + count)
            return worker.metric("events_total")

        seen, config = more_events(300), tmp_path / "common.conf"
        right, server = config.read_text(), cluster.nodes["node-1"].process
        config.write_text(re.sub(r"\$QUEUE\w*_PASSWORD", "other", right))
        server.send_signal(signal.SIGHUP)
        eventually(lambda: worker.get("/readyz")[0] == 503 and not gate.connected)
        config.write_text(right)
        server.send_signal(signal.SIGHUP)
        offer_until(gate, lambda: worker.metric("events_total") > seen + 20)

        asyncio.run(delete_stream(cluster))
        eventually(lambda: "queuetune setup" in worker.get("/readyz")[1])
        seen = worker.metric("events_total")
        cli.text("setup", *cluster.flags)
        gate.admit()  # Far fewer messages than the old stream had.
        eventually(lambda: worker.metric("events_total") > seen)
        assert "set up again" in worker.log.read_text()


@pytest.mark.system
def test_what_is_too_large_for_nats_stops_nothing_else(tmp_path):
    async def main(cluster, worker):
        async with await cluster.connect() as client:
            for name in [f"q{n}" for n in range(40)]:
                await until_stored(client, name, encode(STREAM[0]), 0)
            await until_stored(client, "wide", encode(wide(0)), 0)
            await asyncio.to_thread(eventually, lambda: worker.metric("state_failing"))
            while len(await Checkpoints(client).names()) < 41:  # noqa: ASYNC110
                await asyncio.sleep(0.2)

    with Cluster(tmp_path, 1) as cluster:
        config = tmp_path / "common.conf"
        config.write_text(config.read_text().replace("8MB", "12KB"))
        cluster.nodes["node-1"].process.send_signal(signal.SIGHUP)
        (worker,) = cluster.add_workers(1)
        asyncio.run(asyncio.wait_for(main(cluster, worker), 90))
        with Gate("q", cluster.url, username="queue", password_file=tmp_path / "queue") as gate:
            for _ in range(1000):
                gate.admit()
            eventually(lambda: worker.metric("events_total", queue="q") == 1000)
    assert not worker.logged("partition starts again")


@pytest.mark.system
def test_a_silent_queue_leaves_a_worker_comes_back_and_can_be_deleted(tmp_path, write):
    def send(message):
        async def main():
            async with await cluster.connect() as client:
                await until_stored(client, "q", encode(message), time.time())

        asyncio.run(main())

    with Cluster(tmp_path, 1) as cluster:
        (worker,) = cluster.add_workers(
            1, "--forget-after", "3s", "--token-file", write("t", "token")
        )
        send(STREAM[0])
        eventually(lambda: worker.metric("queues") == 1, 90)
        eventually(lambda: worker.metric("queues") == 0)
        assert json.loads(worker.get("/api/stored")[1]) == {"queues": ["q"]}
        send(STREAM[1])
        eventually(lambda: worker.metric("messages_total") == 2)
        url, headers = f"{worker.url}/api/queues/q", {"Authorization": "Bearer t"}
        assert fetch(url, None, headers, "DELETE")[0] == 200
        send(STREAM[2])
        eventually(lambda: worker.metric("messages_total") == 1)


def test_no_password_goes_to_a_server_without_tls(monkeypatch):
    monkeypatch.setenv("QUEUETUNE_PASSWORD", "secret")
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"tls://127.0.0.1:{server.getsockname()[1]}"
        with Gate("q", url, username="me"), server.accept()[0] as connection:
            connection.sendall(b'INFO {"auth_required":true,"max_payload":1000}\r\n')
            connection.settimeout(20)
            assert connection.recv(4096) == b""
    monkeypatch.setattr("importlib.metadata.version", lambda _: "2.16.0")
    with pytest.raises(InputError, match=r"nats-py 2\.17"):
        Gate("q", url, username="me")
