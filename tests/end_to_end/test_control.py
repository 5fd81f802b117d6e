"""The operator's controls, the live page, and secured brokers."""

import json
import os
import signal
import subprocess

import pytest

from queuetune.adapters.client import Gate
from tests.plants import Run
from tests.processes import Client, Mosquitto, eventually, fetch, program
from tests.reference import poisson
from tests.scenarios import Scenario, plant
from tests.support import batch_of, message_of

SECRET = "s3cret-word"
STARVED = batch_of(poisson(1, 12_000, 0.9), [2])
THRESHOLDS = "queuetune/q/thresholds"


class Operator:
    def __init__(self, service, client):
        self.service, self.client, self._sent = service, client, 0

    def post(self, path, body=None, token=SECRET):
        data, headers = json.dumps(body).encode(), {"Authorization": f"Bearer {token}"}
        status, text = fetch(f"{self.service.url}/api/{path}", data, headers)
        return status, json.loads(text)

    def traffic(self):
        """Send more events. Returns the number of commands that they caused."""
        before, start = self.service.metric("commands_total"), self._sent
        self._sent += 2000
        self.client.send("queuetune/q/events", message_of(STARVED[start : self._sent]))
        eventually(lambda: self.service.metric("events_total") == self._sent)
        return self.service.metric("commands_total") - before


@pytest.fixture
def operator(write, mosquitto, serve):
    config, token = write("[defaults]\ndrop_cost = 50\n", "c.toml"), write(f"{SECRET}\n", "token")
    service = serve("--broker", mosquitto.url, "--config", config, "--token-file", token)
    with Client(mosquitto.port, THRESHOLDS) as client:
        operator = Operator(service, client)
        assert operator.traffic() > 0
        yield operator
    assert SECRET not in service.log.read_text() + service.get("/api/queues/q")[1]


@pytest.mark.system
@pytest.mark.parametrize("key", ["paused", "shadow"])
def test_commands_stop_and_start_again(operator, key):
    assert operator.post("queues/q", {key: True})[1][key]
    operator.client.send("queuetune/q/events", {"thresholds": {"a": 200}})  # That needs an answer.
    assert operator.traffic() == 0
    assert operator.service.metric(key) == 1
    assert not operator.post("queues/q", {key: None})[1][key]
    assert operator.traffic() > 0


@pytest.mark.system
def test_admit_all_for_every_queue_outlives_a_restart_with_the_history(
    mosquitto, serve, write, tmp_path
):
    flags = "--broker", mosquitto.url, "--token-file", write(SECRET), "--state", tmp_path / "state"
    first = Operator(serve(*flags), None)
    with Gate("old", mosquitto.url, threshold=1) as gate:
        gate.admit()
        eventually(lambda: first.service.metric("queues"))
        assert first.post("queues", {"admit_all": True}, token="guess")[0] == 401
        assert first.post("queues", {"paused": True})[0] == 400
        assert first.post("queues", {"admit_all": True})[1]["admit_all"]
        eventually(gate.admit)
    first.service.process.terminate()
    first.service.process.wait(20)

    second = serve(*flags)
    with Gate("new", mosquitto.url, threshold=1) as gate:
        assert gate.admit()
        eventually(gate.admit)
    assert second.metric("admit_all") == 2
    actions = json.loads(second.get("/api/queues/old?by=operator&span=86400")[1])["actions"]
    assert [each["text"] for each in actions] == ["admit all on"]
    assert second.get("/api/queues/old?span=soon")[0] == 400


@pytest.mark.system
def test_a_pin_is_sent_at_once_and_held_until_lifted(operator):
    assert operator.post("queues/q", {"pin": {"a": 77}})[1]["pin"] == {"a": 77}
    eventually(lambda: operator.client.on(THRESHOLDS)[-1]["thresholds"] == {"a": 77})
    operator.traffic()
    assert operator.client.on(THRESHOLDS)[-1]["thresholds"] == {"a": 77}
    assert operator.post("queues/q", {"pin": {"a": None}})[1]["pin"] == {}
    assert operator.traffic() > 0
    assert operator.service.metric("threshold") < 20


@pytest.mark.system
def test_mistakes_and_strangers_change_nothing(operator, serve, mosquitto):
    assert operator.post("queues/q", {"paused": True}, token="guess")[0] == 401
    assert operator.post("reload", token="")[0] == 401
    assert operator.post("queues/other", {"paused": True})[0] == 404
    for body in ({"pause": True}, {"pin": {"a": -1}}, {"paused": True, "pin": {"b": 3}}, []):
        assert operator.post("queues/q", body)[0] == 400
    assert operator.service.metric("paused") == 0
    assert Operator(serve("--broker", mosquitto.url), None).post("reload")[0] == 403


@pytest.mark.system
def test_a_reload_applies_a_good_config_and_refuses_a_bad_one(operator, write):
    service = operator.service
    for text, words in (("[defaults]\nmaxx = 3", "did you mean max"), ("state = 'x'", "restart")):
        write(text, "c.toml")
        status, answer = operator.post("reload")
        assert (status, words in answer["error"]) == (400, True)
    operator.traffic()
    assert (service.metric("drop_cost"), service.metric("config_reload_failed")) == (50, 1)
    write("[queues.q]\ndrop_cost = 70\nmax = 3\n", "c.toml")
    service.process.send_signal(signal.SIGHUP)
    eventually(lambda: service.metric("config_reload_failed") == 0)
    operator.traffic()
    assert (service.metric("drop_cost"), service.metric("threshold")) == (70, 3)


@pytest.mark.system
def test_what_is_learnt_shows_in_the_metrics_the_api_and_the_log(mosquitto, serve):
    rows, scenario = [], Scenario(plant(4, leaks=(10,)), 70, seconds=60)
    Run(scenario.plant, {"a": 20}, {"a": 1}, lambda new, _: rows.extend(new)).play(scenario.jobs())
    message = dict(zip(("time", "event", "class", "id"), zip(*rows, strict=True), strict=True))
    service = serve("--broker", mosquitto.url)
    with Client(mosquitto.port) as client:
        client.send("queuetune/q/events", message)
        eventually(lambda: service.metric("leaked_jobs") == 1)
        details, metrics = (
            fetch(f"{service.url}/{path}")[1] for path in ("api/queues/q", "metrics")
        )
        client.send("queuetune/q/events", {"servers": 3})  # the most that there can be
        eventually(lambda: service.metric("servers", origin="stated") == 3)
    details = json.loads(details)
    assert (details["servers"], details["servers_origin"], details["saving"]) == (4, "ids", None)
    assert 0.05 < details["latency"]["a"]["50"] < details["latency"]["a"]["99"] < 0.6
    assert 'queuetune_servers{origin="ids",queue="q"} 4.0' in metrics
    assert 'queuetune_doubt{cause="leak",queue="q"} 1.0' in metrics
    assert "queuetune_latency_seconds{" in metrics
    assert "queuetune_saving{" not in metrics
    assert [line["cause"] for line in service.logged("alarm")] == ["leak"]


@pytest.fixture
def pki(tmp_path):
    def make(name, *more):
        key = (
            "-newkey",
            "ec",
            "-pkeyopt",
            "ec_paramgen_curve:P-256",
            "-nodes",
            "-keyout",
            f"{name}.key",
        )
        command = [
            program("openssl"),
            "req",
            "-x509",
            *key,
            "-out",
            f"{name}.pem",
            "-subj",
            f"/CN={name}",
        ]
        subprocess.run([*command, *more], cwd=tmp_path, check=True, capture_output=True)

    signed = "-CA", "ca.pem", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"
    for authority in ("ca", "stranger"):
        make(authority, "-addext", "keyUsage=keyCertSign")
    make("broker", *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    make("client", *signed)
    files = {"cafile": "ca.pem", "certfile": "broker.pem", "keyfile": "broker.key"}
    return "".join(f"{key} {tmp_path / name}\n" for key, name in files.items())


@pytest.mark.system
@pytest.mark.parametrize("proof", ["password", "certificate"])
def test_tls(pki, tmp_path, write, serve, monkeypatch, proof):
    access = {"ca_file": tmp_path / "ca.pem"}
    if proof == "password":
        passwords = write(f"me:{SECRET}\n", "passwords")
        subprocess.run([program("mosquitto_passwd"), "-U", passwords], check=True)
        config, access["username"] = f"password_file {passwords}", "me"
        monkeypatch.setitem(os.environ, "QUEUETUNE_PASSWORD", SECRET)
    else:
        config = "require_certificate true\nuse_identity_as_username true"
        access |= {"cert_file": tmp_path / "client.pem", "key_file": tmp_path / "client.key"}
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in access.items()]
    with Mosquitto(tmp_path, pki + config) as broker:
        url = broker.url.replace("mqtt", "mqtts")
        service = serve("--broker", url, *flags)
        with Gate("q", url, **access) as gate:
            gate.admit()
            eventually(lambda: service.metric("events_total") == 1)
        wary = serve("--broker", url, *flags, "--ca-file", tmp_path / "stranger.pem", ready=False)
        wary.wait_for(lambda: "CERTIFICATE_VERIFY_FAILED" in wary.get("/readyz")[1])
    assert SECRET not in service.log.read_text() + wary.log.read_text() + wary.get("/readyz")[1]


def test_a_password_in_the_url_is_refused_without_being_repeated(cli):
    assert SECRET not in cli.error("serve", "--broker", f"mqtt://me:{SECRET}@127.0.0.1")
    assert "mqtts://" in cli.error("serve", "--broker", "127.0.0.1", "--ca-file", "ca.pem")
