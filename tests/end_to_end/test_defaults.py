"""What holds for the real service when nobody has thought about safety."""

import json
import re
import socket
import time
from pathlib import Path

import pytest

from queuetune.adapters.client import Gate, limits
from tests.processes import Client, Serve, eventually, fetch, free_port

pytestmark = pytest.mark.slow

TOKEN = {"Authorization": "Bearer word"}
EVENTS, THRESHOLDS = "queuetune/q/events", "queuetune/q/thresholds"
DROP = {"time": 1, "event": "drop"}


@pytest.fixture(autouse=True)
def token(monkeypatch):
    monkeypatch.setenv("QUEUETUNE_TOKEN", "word")


def post(service, path, **change):
    status, text = fetch(f"{service.url}/api/{path}", json.dumps(change).encode(), TOKEN)
    return status, json.loads(text)


def peak_memory(service):
    status = Path(f"/proc/{service.process.pid}/status").read_text()
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", status)[1])


def test_only_the_service_commands_and_only_its_token_shows_tenants(serve):
    service = serve("--embedded-port", port := free_port(), "--fixed")
    command = {"version": 1, "thresholds": {"default": 50}}

    def with_a_will(client):
        client.will_set(THRESHOLDS, json.dumps(command), retain=True)

    with Client(port, "#") as reader, Gate("q", f"mqtt://127.0.0.1:{port}", threshold=1) as gate:
        with Client(port, prepare=with_a_will) as other:
            other.send(THRESHOLDS, command, retain=True)
            other._client.socket().shutdown(socket.SHUT_RDWR)
        assert [gate.admit(tenant="api-key") for _ in range(2)] == [True, False]
        eventually(lambda: "api-key" in fetch(f"{service.url}/api/queues/q", None, TOKEN)[1])
        assert post(service, "queues/q", pin={"default": 7})[0] == 200
        eventually(lambda: reader.on(THRESHOLDS))
    with Client(port, THRESHOLDS) as late:
        assert eventually(lambda: late.on(THRESHOLDS)) == reader.on(THRESHOLDS)
    assert [each["thresholds"] for each in reader.on(THRESHOLDS)] == [{"default": 7}]
    shown = [service.get(path)[1] for path in ("/api/queues/q", "/api/queues", "/metrics")]
    heard = [each.payload.decode() for each in reader.received]
    assert "api-key" not in "".join([*shown, *heard, service.log.read_text()])


def test_http_answers_only_for_its_own_hosts(serve):
    service = serve("--embedded-port", 0, "--allowed-hosts", "tuner.example")
    own = ["localhost:1", "[::1]:1", "Tuner.Example", socket.gethostname()]
    foreign = ["other.example", "localhost.other.example", "192.0.2.1", "[x"]
    statuses = [fetch(f"{service.url}/api/queues", None, {"Host": h})[0] for h in own + foreign]
    assert statuses[: len(own)] == [200] * len(own)
    assert set(statuses[len(own) :]) <= {400, 421}


@pytest.mark.system
def test_no_version_locks_out_admit_all(mosquitto, serve):
    first = serve("--broker", mosquitto.url, "--fixed")
    with Gate("q", mosquitto.url) as gate, Client(mosquitto.port) as client:
        gate.admit()
        eventually(lambda: first.metric("queues"))
        for version in (2**50, 2**52 - 1):
            client.send(THRESHOLDS, {"version": version, "thresholds": {"default": 1}}, True)
            eventually(lambda: gate.thresholds == {"default": 1})
            assert post(first, "queues", admit_all=True)[0] == 200
            eventually(lambda: gate.thresholds["default"] > 10**6)
            assert post(first, "queues", admit_all=False)[0] == 200
            eventually(lambda: gate.thresholds["default"] < 10**6)
        assert post(first, "queues", admit_all=True)[0] == 200
        eventually(lambda: gate.thresholds["default"] > 10**6)
        highest = {"version": 2**53 - 1, "thresholds": {"default": 1, "other": 2}}
        client.send(THRESHOLDS, highest, retain=True)
        eventually(lambda: "other" in gate.thresholds and gate.thresholds["default"] > 10**6)
        assert post(first, "queues", admit_all=False)[0] == 200
        assert post(first, "queues/q", pin={"default": 7})[0] == 200
        eventually(lambda: gate.thresholds["default"] == 7)
        client.send(THRESHOLDS, highest | {"thresholds": {"default": 1, "third": 3}}, retain=True)
        eventually(lambda: "third" in gate.thresholds and gate.thresholds["default"] == 7)


@pytest.mark.system
def test_a_later_service_refuses_controls_that_would_not_hold(mosquitto, serve, tmp_path):
    serve("--broker", mosquitto.url)
    stateless = serve("--broker", mosquitto.url)
    assert "in use by another" in post(stateless, "queues", admit_all=True)[1]["error"]
    stateless.kill()
    later = serve("--broker", mosquitto.url, "--state", tmp_path / "state")
    with Client(mosquitto.port) as client:
        client.send(EVENTS, DROP)
    eventually(lambda: later.metric("queues") and later.metric("other_services"))
    for path in ("queues", "queues/q"):
        assert "started earlier" in post(later, path, admit_all=True)[1]["error"]


def test_a_control_outlives_a_restart_and_is_in_a_private_backup(serve, cli, tmp_path, state_home):
    flags = "--embedded-port", (port := free_port())
    service = serve(*flags, "--record", tmp_path / "recorded")
    with Client(port) as client:
        client.send(EVENTS, DROP)
    eventually(lambda: list(tmp_path.glob("recorded/*")))
    assert post(service, "queues/q", shadow=True)[0] == 200
    cli.text("backup", tmp_path / "copy", *flags)
    assert "not empty" in cli.error("backup", tmp_path / "copy", *flags)
    assert "no state" in cli.error("backup", tmp_path / "other", "--state", tmp_path)
    for folder in (*state_home.glob("queuetune/*"), tmp_path / "copy", tmp_path / "recorded"):
        assert {path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir())} == {0}
    service.kill()
    assert serve(*flags).metric("shadow") == 1
    assert serve("--embedded-port", 0, "--state", tmp_path / "copy").metric("shadow") == 1


def test_a_log_that_cannot_be_written_ends_nothing():
    port = free_port()
    with Serve(Path("/dev/full"), "--embedded-port", port) as service:
        eventually(lambda: service.process.poll() or service.get("/readyz")[0] == 200, 90)
        assert service.process.poll() is None
        with Client(port) as client:
            client.send(EVENTS, DROP)
        assert eventually(lambda: service.metric("events_total")) == 1


def test_the_embedded_broker_refuses_a_large_message_unread_and_a_dense_one_is_cheap(serve):
    service = serve("--embedded-port", port := free_port())
    before = peak_memory(service)
    with socket.create_connection(("127.0.0.1", port), timeout=10) as raw:
        raw.sendall(b"\x10\x0d\x00\x04MQTT\x04\x02\x00\x00\x00\x01x")
        assert raw.recv(4) == b"\x20\x02\x00\x00"
        raw.sendall(b"\x30\xff\xff\xff\x7f\x00\x12" + EVENTS.encode())  # It announces 256 MB.
        assert raw.recv(1) == b""
    assert service.metric("rejected_messages_total", reason="too_large") == 1
    with Client(port) as client:
        for count in (limits.VALUES - 10, 4_900_000):
            client.send(EVENTS, b'{"time":[' + b"0," * count + b"0]}")
    eventually(lambda: service.metric("rejected_messages_total", reason="invalid") == 2)
    assert peak_memory(service) - before < 8 * limits.MESSAGE_BYTES


@pytest.mark.system
def test_a_large_message_from_another_broker_is_not_gathered(mosquitto, serve):
    service = serve("--broker", mosquitto.url)
    before = peak_memory(service)
    with socket.create_connection(("127.0.0.1", mosquitto.port), timeout=30) as raw:
        raw.sendall(b"\x10\x0d\x00\x04MQTT\x04\x02\x00\x00\x00\x01x")
        raw.sendall(b"\x30\x80\x80\x80\x40\x00\x12" + EVENTS.encode() + bytes(2**27 - 20))
        eventually(lambda: service.metric("rejected_messages_total", reason="too_large"))
    assert peak_memory(service) - before < 8 * limits.MESSAGE_BYTES
    with Client(mosquitto.port) as client:
        client.send(EVENTS, DROP)
    assert eventually(lambda: service.metric("events_total")) == 1


def test_a_clean_restart_loses_no_events(serve, tmp_path):
    flags = "--embedded-port", (port := free_port()), "--state", tmp_path / "state", "--fixed"
    service, sent = serve(*flags), 0
    gates = [Gate("q", f"mqtt://127.0.0.1:{port}") for _ in range(6)]

    def traffic_until(condition):
        nonlocal sent
        deadline = time.monotonic() + 60
        while not condition():
            assert time.monotonic() < deadline
            for gate in gates:
                with gate.job():
                    sent += 2
            time.sleep(0.005)

    try:
        traffic_until(lambda: service.metric("replicas") == len(gates))
        service.process.terminate()
        traffic_until(lambda: service.process.poll() is not None)
        service.start()
        traffic_until(lambda: all(gate.connected for gate in gates) and service.get("/readyz")[0])
        eventually(lambda: service.metric("events_total") == sent, 10)
    finally:
        for gate in gates:
            gate.close()
    assert not service.logged("event loop")
