"""One sender, or one other service, never harms the rest."""

import json
import subprocess
import sys
import time

import pytest

from queuetune.adapters.client import Gate
from tests.end_to_end.test_control import SECRET
from tests.processes import Client, Mosquitto, eventually, fetch
from tests.reference import poisson
from tests.support import batch_of, message_of

STARVED = batch_of(poisson(1, 12_000, 0.9), [2])
LIMITED = "allow_anonymous true\nmax_queued_messages 0\nmax_packet_size {}"

RUBBISH = """
import resource
from queuetune.adapters.protocol.messages import *

def many(item, size=15_000_000):
    return b",".join([item] * (size // (len(item) + 1)))

def table(value):
    return b",".join(b'"%d":%b' % (n, value) for n in range(1_000_000))

for make in (
    lambda: b"[%b]" % many(b"{}"),
    lambda: b"[%b]" % many(b"[]"),
    lambda: b"[%b]" % many(b"0"),
    lambda: b"[%b]" % many(b'{"t":1.5,"e":"arrival"}'),
    lambda: b'{"time":[%b],"event":["drop"]}' % many(b"true"),
    lambda: b'{"time":[1],"event":[%b]}' % many(b'"boom"'),
    lambda: b'{"time":[1],"event":["drop"],"size":[%b]}' % many(b'"big"'),
    lambda: b'{"content":{%b}}' % table(b'"x"'),
    lambda: b'{"version":1,"thresholds":{%b}}' % table(b"-1"),
    lambda: b'{"other":[%b]}' % many(b'"event"'),
):
    for decode in (decode_events, decode_command):
        try:
            decode(make())
        except BadMessage as error:
            assert error.__context__ is None or error.__context__.error_count() <= 4
        else:
            raise AssertionError(make()[:40])
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10)
"""


@pytest.mark.slow
def test_large_rubbish_is_refused_at_its_first_error_in_bounded_memory():
    assert int(subprocess.check_output([sys.executable, "-c", RUBBISH])) < 1000  # MB


def wide(start, classes=256):
    """A window's worth of events."""
    names = [f"class-{n}" for n in range(classes)]
    return {
        "time": [start + n / classes for n in range(classes)],
        "event": ["drop"] * classes,
        "class": names,
    }


@pytest.mark.system
@pytest.mark.parametrize("stated", [False, True])
def test_a_gradient_too_large_for_the_broker_is_shortened_and_holds_up_nobody(
    tmp_path, serve, stated
):
    with Mosquitto(tmp_path, LIMITED.format(128_000)) as broker:
        flags = ["--max-packet-size", "128KB"] * stated
        service = serve("--broker", broker.url, "--window", 256, *flags)
        with Client(broker.port, "queuetune/+/gradient") as client:
            client.send("queuetune/wide/events", wide(0))
            first = eventually(lambda: client.on("queuetune/wide/gradient"))[0]
            connections = service.metric("broker_connections_total")
            for n in range(20):
                client.send("queuetune/wide/events", wide(n + 1))
                client.send("queuetune/calm/events", message_of(STARVED[100 * n : 100 * n + 100]))
            eventually(lambda: len(client.on("queuetune/wide/gradient")) == 21)
        assert service.metric("messages_total", queue="calm") == 20
        assert service.metric("broker_connections_total") == connections <= (1 if stated else 6)
    assert (first["shortened"], first["gradient"]["loss"]) == (True, None)
    assert len(first["gradient"]["cost"]) == 256
    assert "too large" in service.log.read_text()


@pytest.mark.system
@pytest.mark.parametrize("stated", [None, "4KB"])
def test_a_gate_splits_its_batches_for_the_broker_and_loses_none(tmp_path, serve, stated, caplog):
    with Mosquitto(tmp_path, LIMITED.format(4000)) as broker:
        service = serve("--broker", broker.url, "--fixed")
        with Gate("q", broker.url, max_packet_size=stated) as gate:
            for _ in range(1500):
                with gate.job():
                    pass
            eventually(lambda: service.metric("events_total") == 3000, 60)
        assert service.metric("stream_faults_total") == 0
    assert ("splitting batches" in caplog.text) == (stated is None)


@pytest.mark.system
def test_of_two_services_the_younger_gives_way_until_the_other_has_gone(mosquitto, serve):
    elder, younger = (serve("--broker", mosquitto.url, "--drop-cost", 50) for _ in range(2))
    for each in (elder, younger):
        eventually(lambda each=each: each.metric("other_services") == 1)
        assert each.logged("another service uses this broker")
    with Client(mosquitto.port, "queuetune/q/thresholds", "queuetune/status") as client:

        def senders(start, stop, in_force):
            client.received.clear()
            events = message_of(STARVED[start:stop], thresholds={"a": in_force})
            client.send("queuetune/q/events", events)
            eventually(lambda: younger.metric("events_total") == stop)
            eventually(lambda: client.on("queuetune/q/thresholds"))
            time.sleep(0.5)
            return {each["service"] for each in client.on("queuetune/q/thresholds")}

        elders = min(senders(0, 1000, 2))
        assert senders(1000, 8000, 200) == {elders}
        assert elder.stop() == 0
        eventually(lambda: younger.metric("other_services") == 0)
        eventually(lambda: client.on("queuetune/status")[-1:] == [{"status": "online"}])
        assert elders not in senders(8000, 20_000, 2)
    with Client(mosquitto.port, "queuetune/status") as late:
        assert eventually(lambda: late.on("queuetune/status")) == [{"status": "online"}]


@pytest.mark.system
@pytest.mark.parametrize("state", [False, True])
def test_a_silent_queue_leaves_memory_comes_back_whole_and_can_be_deleted(
    mosquitto, serve, tmp_path, write, state
):
    flags = [
        "--broker",
        mosquitto.url,
        "--forget-after",
        "2s",
        "--token-file",
        write(SECRET, "token"),
    ]
    flags += ["--state", tmp_path / "state"] * state
    service, headers = serve(*flags), {"Authorization": f"Bearer {SECRET}"}

    def call(method, body=None):
        return fetch(f"{service.url}/api/queue?name=..", body, headers, method)[0]

    with Client(mosquitto.port) as client:
        client.send("queuetune/../events", message_of(STARVED[:1000]))
        client.send("queuetune/../events", b"rubbish")
        eventually(lambda: call("POST", b'{"pin": {"a": 77}}') == 200)
        eventually(lambda: 'queue=".."' not in service.get("/metrics")[1])
        if state:
            assert service.stop() == 0
            service = serve(*flags)
        assert json.loads(service.get("/api/stored")[1]) == {"queues": [".."]}
        client.send("queuetune/../events", message_of(STARVED[1000:2000]))
        eventually(lambda: service.metric("events_total") == 2000)
        assert service.metric("threshold") == 77

        assert fetch(f"{service.url}/api/queue?name=..", method="DELETE")[0] == 401
        assert [call("DELETE"), call("DELETE"), call("GET")] == [200, 404, 404]
        client.send("queuetune/../events", message_of(STARVED[:10]))
        eventually(lambda: service.metric("events_total") == 10)
        assert service.metric("threshold") != 77
