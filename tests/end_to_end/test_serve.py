"""The real service, as a process, against a real broker."""

import asyncio
import re
import signal
import socket
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

from queuetune.adapters.brokers.tasks import background
from queuetune.adapters.client import Gate
from queuetune.estimator import Controller, Settings
from tests.processes import Client, eventually, free_port
from tests.reference import bursty, poisson
from tests.support import batch_of, csv_of, decisions_of, message_of, real_case

STARVED = batch_of(poisson(1, 2000, 0.9), [2])
ONE_DROP = {"time": 1, "event": "drop"}


@pytest.mark.system
def test_real_traffic_is_tuned_through_mosquitto(cli, traces, mosquitto, serve):
    case = real_case(traces, "azure-both")
    prices = "--drop-cost", "code=2.992,conv=11.97"
    service = serve("--broker", mosquitto.url, *prices)
    result = cli.json(
        *("replay", traces / "jobs" / "azure-both.csv", "--load", 0.8, *prices),
        *("--threshold", "code=40,conv=2", "--broker", mosquitto.url, "--speed", 300),
    )
    assert result["cost"] < 1.15 * case["best_cost"]
    queue = {"queue": "azure-both"}
    for name, counts in result["classes"].items():
        events = {"klass": name, **queue}
        departures = counts["admitted"]
        eventually(
            lambda n=departures, e=events: (
                service.metric("events_total", event="departure", **e) == n
            )
        )
        assert service.metric("events_total", event="drop", **events) == counts["dropped"]
        assert service.metric("threshold_in_force", **events) == result["thresholds"][name]
    assert service.metric("accrued_cost_total", **queue) == pytest.approx(result["cost"], rel=0.02)
    assert service.metric("stream_faults_total") == service.metric("rejected_messages_total") == 0


@pytest.mark.slow
def test_without_a_broker_it_brings_its_own(cli, write, serve):
    port = free_port()
    service = serve("--embedded-port", port, "--drop-cost", 40)
    trace = write(csv_of(bursty(1, 5000, [0.9])))
    flags = "--threshold", 1, "--drop-cost", 40, "--broker", f"mqtt://127.0.0.1:{port}"
    result = cli.json("replay", trace, *flags, "--speed", 1500)
    assert result["cost"] < 0.7 * result["start_cost"]
    assert f"cannot listen on port {port}" in cli.error("serve", "--embedded-port", port)
    assert "--metrics-port" in cli.error(
        "serve", "--embedded-port=0", "--metrics-port", service.port
    )
    assert service.stop() == 0


@pytest.mark.system
def test_queues_are_independent_and_decide_as_the_library_does(write, mosquitto, serve):
    config = write("[defaults]\ndrop_cost = 50\n[queues.cheap]\ndrop_cost = 0.5\n", "c.toml")
    service = serve("--broker", mosquitto.url, "--config", config)
    odd = 'new "queue" {x}\\'
    with Client(mosquitto.port, "queuetune/+/thresholds", "queuetune/+/gradient") as client:
        for start in range(0, len(STARVED), 300):
            for queue in ("cheap", odd):
                message = message_of(STARVED[start : start + 300], source="s", seq=start)
                client.send(f"queuetune/{queue}/events", message)
                client.send(f"queuetune/{queue}/events", message)
        for queue, price in (("cheap", 0.5), (odd, 50)):
            reports = Controller(Settings(drop_cost=price)).feed(STARVED)
            gradients = f"queuetune/{queue}/gradient"
            eventually(lambda t=gradients, n=len(reports): len(client.on(t)) == n)  # noqa: B008
            last = client.on(gradients)[-1]["gradient"]
            assert last["cost"]["a"] == reports[-1].gradient[0]
            assert last["standard_error"]["a"] == reports[-1].standard_error[0]
            command = client.on(f"queuetune/{queue}/thresholds")[-1]
            decision = decisions_of(reports)[-1]
            assert (command["thresholds"], command["reason"]) == (
                decision.thresholds,
                decision.reason,
            )
            assert service.metric("threshold", queue=queue) == decision.thresholds["a"]
            assert service.metric("threshold_in_force", queue=queue) == 2
    eventually(lambda: service.metric("duplicate_events_total") == 2 * len(STARVED))


@pytest.mark.system
def test_a_bad_message_is_counted_logged_and_skipped(mosquitto, serve):
    service = serve("--broker", mosquitto.url)
    with Client(mosquitto.port) as client:
        for message in (ONE_DROP, b"{", {"time": 2, "event": "explode"}, b"", ONE_DROP):
            client.send("queuetune/q/events", message)
        client.send("queuetune//events", ONE_DROP)
        client.send("queuetune/q/thresholds", b"rubbish")
    eventually(lambda: service.metric("rejected_messages_total") == 5)
    eventually(lambda: service.metric("events_total", klass="default", event="drop") == 2)
    assert any("explode" in line["detail"] for line in service.logged("message skipped"))


@pytest.mark.system
def test_lag_is_the_age_of_the_newest_event(mosquitto, serve):
    service = serve("--broker", mosquitto.url)
    with Client(mosquitto.port) as client:
        client.send("queuetune/q/events", {"time": time.time() - 600, "event": "arrival"})
    assert 600 <= eventually(lambda: service.metric("lag_seconds")) < 640


@pytest.mark.system
def test_it_waits_for_the_broker_and_restores_what_a_restart_of_it_loses(mosquitto, serve):
    mosquitto.kill()
    service = serve("--broker", mosquitto.url, ready=False)
    service.wait_for(lambda: service.get("/healthz")[0] == 200)
    assert service.get("/readyz")[0] == 503
    mosquitto.start()
    service.wait_ready()
    with Client(mosquitto.port, "queuetune/q/thresholds") as client:
        client.send("queuetune/q/events", message_of(STARVED))
        (command,) = eventually(lambda: client.on("queuetune/q/thresholds"))

    mosquitto.kill()
    eventually(lambda: service.get("/readyz")[0] == 503)
    mosquitto.start()
    service.wait_ready()
    with Client(mosquitto.port, "queuetune/#") as client:
        assert eventually(lambda: client.on("queuetune/q/thresholds")) == [command]
        assert eventually(lambda: client.on("queuetune/status")) == [{"status": "online"}]


@pytest.mark.system
@pytest.mark.parametrize("remembered_by", ["broker", "state"])
def test_versions_grow_across_a_restart_even_if_the_clock_is_behind(
    mosquitto, serve, tmp_path, remembered_by
):
    flags, future = ("--broker", mosquitto.url, "--state", tmp_path / "state"), 2**50
    with Client(mosquitto.port, "queuetune/q/thresholds") as client:
        client.send("queuetune/q/thresholds", {"version": future, "thresholds": {"b": 7}}, True)
        service = serve(*flags)
        client.send("queuetune/q/events", message_of(STARVED))
        eventually(lambda: len(client.on("queuetune/q/thresholds")) > 1)
        before = client.on("queuetune/q/thresholds")[-1]
    assert before["version"] > future
    assert before["thresholds"]["b"] == 7

    service.kill()
    if remembered_by == "state":
        mosquitto.kill()
        mosquitto.start()
    serve(*(flags if remembered_by == "state" else flags[:2]))
    with Client(mosquitto.port, "queuetune/q/thresholds") as client:
        client.send("queuetune/q/events", message_of(batch_of(poisson(1, 3000, 2.0), [200])))
        eventually(
            lambda: any(
                m["version"] > before["version"] for m in client.on("queuetune/q/thresholds")
            )
        )
        assert min(m["version"] for m in client.on("queuetune/q/thresholds")) >= before["version"]


@pytest.mark.system
@pytest.mark.parametrize("end", ["stop", "kill"])
def test_the_status_says_offline_however_it_ends(mosquitto, serve, end):
    service = serve("--broker", mosquitto.url)
    with Client(mosquitto.port, "queuetune/status") as client:
        eventually(lambda: client.on("queuetune/status") == [{"status": "online"}])
        assert getattr(service, end)() in (0, None)
        eventually(lambda: client.on("queuetune/status")[-1] == {"status": "offline"})
    assert bool(service.logged("stopped")) == (end == "stop")


@pytest.mark.slow
def test_a_replay_without_a_broker_says_so(cli, write):
    url = f"mqtt://127.0.0.1:{free_port()}"
    assert cli.run("replay", write("time,size\n0,1\n1,1\n"), "--broker", url) == 2
    assert f"cannot reach the broker at {url}" in cli.err


@pytest.mark.system
def test_shadow_mode_publishes_no_command_and_shows_its_advice(mosquitto, serve):
    service = serve("--broker", mosquitto.url, "--shadow", "--drop-cost", 50)
    with Client(mosquitto.port, "queuetune/q/+") as client:
        client.send("queuetune/q/events", message_of(STARVED))
        eventually(lambda: [m for m in client.on("queuetune/q/gradient") if m["offered"] > 1900])
        assert not client.on("queuetune/q/thresholds")
        assert client.on("queuetune/q/gradient")[-1]["saving"] > 0
    assert service.metric("threshold_in_force") == 2 < 6 < service.metric("threshold") < 30
    assert service.metric("saving_ratio") > 0.3


@pytest.mark.system
def test_sizes_are_tuned_live(cli, write, mosquitto, serve):
    flags, traffic = ("--unit", "size", "--drop-cost", 40), bursty(1, 5000, [0.9])
    service = serve("--broker", mosquitto.url, *flags)
    traffic.service = traffic.service * 1000
    live = "--broker", mosquitto.url, "--speed", 2000, "--service-rate", 1000, "--threshold", 500
    result = cli.json("replay", write(csv_of(traffic)), *flags, *live)
    assert result["thresholds"]["a"] > 3000
    assert result["cost"] < 0.7 * result["start_cost"]
    assert service.metric("stream_faults_total") == service.metric("rejected_messages_total") == 0
    with Client(mosquitto.port) as client:
        client.send("queuetune/q/events", ONE_DROP)
    assert "needs one" in eventually(lambda: service.logged("message skipped"))[0]["detail"]


def test_a_reload_during_the_start_waits_for_it(serve):
    service = serve("--embedded-port", 0, ready=False)
    status = Path(f"/proc/{service.process.pid}/status")
    eventually(lambda: re.search(r"SigBlk:\s*\w*1\n", status.read_text()))
    service.process.send_signal(signal.SIGHUP)
    service.wait_for(lambda: "config reloaded" in service.log.read_text())


@pytest.mark.slow
@pytest.mark.parametrize("attempt", range(3))
def test_it_stops_in_time_whatever_its_clients_do(serve, tmp_path, attempt):
    service = serve("--embedded-port", port := free_port(), "--state", tmp_path / "state")
    connect = b"\x10\x0d\x00\x04MQTT\x04\x02\x00\x00\x00\x01x"
    subscribe = b"\x82\x06\x00\x01\x00\x01#\x01"
    with ExitStack() as stack:
        # One says nothing, one stops within a packet, and one never reads or acknowledges.
        for words in (b"", connect[:5], connect + subscribe):
            stack.enter_context(socket.create_connection(("127.0.0.1", port))).sendall(words)
        half = stack.enter_context(socket.create_connection(("127.0.0.1", service.port)))
        half.sendall(b"POST /api/queues/q HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n")
        gates = [stack.enter_context(Gate("q", f"mqtt://127.0.0.1:{port}")) for _ in range(6)]
        eventually(lambda: [gate.admit() for gate in gates] and service.metric("commands_total"))
        service.process.terminate()
        eventually(lambda: [g.admit() for g in gates] and service.process.poll() is not None, 20)
    assert (service.process.returncode, len(service.logged("stopped"))) == (0, 1)


def test_a_task_that_loses_its_cancellation_is_cancelled_again():
    async def stubborn():
        with suppress(asyncio.CancelledError):
            await asyncio.sleep(60)
        await asyncio.sleep(60)

    async def main():
        async with asyncio.timeout(20), background(stubborn()):
            await asyncio.sleep(0)

    asyncio.run(main())
