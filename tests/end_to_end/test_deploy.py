"""deploy/, as far as it can be checked without a Docker engine."""

import json
import os
import re
import shlex
import shutil
import socket
import subprocess
from pathlib import Path
from urllib.parse import urlencode

import pytest
import yaml

from queuetune.adapters.client import Gate
from queuetune.service.cli import build_parser
from queuetune.service.config import load_config
from tests.conftest import ROOT
from tests.processes import (
    QUEUETUNE,
    Client,
    Mosquitto,
    Process,
    eventually,
    fetch,
    free_port,
    is_listening,
    program,
)
from tests.reference import poisson
from tests.support import batch_of, message_of

DEPLOY = ROOT / "deploy"


@pytest.mark.system
def test_only_the_service_can_publish_thresholds_and_an_unheard_gate_says_so(
    tmp_path, serve, caplog
):
    program("mosquitto_passwd")
    subprocess.run([shutil.copy(DEPLOY / "make-secrets.sh", tmp_path), "site", "mail"], check=True)
    secrets, config = tmp_path / "secrets", (DEPLOY / "mosquitto" / "mosquitto.conf").read_text()
    config = config.replace("listener 1883\n", "").replace("/mosquitto/data", str(tmp_path))
    command = yaml.safe_load((DEPLOY / "compose.yml").read_text())["services"]["mosquitto"][
        "command"
    ]
    copy = command[-1].partition("&&")[0].replace("-o mosquitto -g mosquitto", "")
    for theirs, ours in (
        ("/run/secrets", secrets),
        ("/etc/mosquitto", DEPLOY / "mosquitto"),
        ("/mosquitto/data", tmp_path),
    ):
        copy = copy.replace(theirs, str(ours))
    subprocess.run(copy.split(), check=True)

    def user(name, *topics):
        password = (secrets / f"{name}-password").read_text()
        return Client(broker.port, *topics, prepare=lambda c: c.username_pw_set(name, password))

    with Mosquitto(tmp_path, config) as broker:
        login = "--username", "queuetune", "--password-file", secrets / "queuetune-password"
        service, commands = serve("--broker", broker.url, *login), "queuetune/site/thresholds"
        events = message_of(batch_of(poisson(1, 500, 0.9), [1]))
        with user("site", commands) as site, user("mail", commands) as mail:
            for forger in (site, mail):
                forger.send(commands, {"version": 1, "thresholds": {"a": 0}})
            mail.send("queuetune/site/events", events)
            site.send("queuetune/site/events", events)
            assert all("reason" in each for each in eventually(lambda: site.on(commands)))
            assert (mail.received, service.metric("messages_total")) == ([], 1)
        with (
            Gate(
                "site", broker.url, username="site", password_file=secrets / "site-password"
            ) as gate,
            Gate(
                "site", broker.url, username="mail", password_file=secrets / "mail-password"
            ) as wrong,
        ):
            eventually(lambda: wrong.unheard and "no service answers" in caplog.text)
            assert (gate.connected, gate.unheard, wrong.connected) == (True, False, True)
            assert "the user mail" in caplog.text and "the user site" not in caplog.text
            service.kill()
            eventually(lambda: gate.unheard)
        anonymous = serve("--broker", broker.url, ready=False)
        anonymous.wait_for(lambda: "Not authorized" in anonymous.get("/readyz")[1])


@pytest.mark.system
@pytest.mark.parametrize("password", ["12345678", "1e5abc", "true", 'a "b" \\n $c {', "0x1f"])
def test_any_password_works_for_nats(tmp_path, password):
    path, port = f"{Path(program('nats-server')).parent}:{os.environ['PATH']}", free_port()
    for name in ("start.sh", "common.conf"):
        shutil.copy(DEPLOY / "nats" / name, tmp_path)
    (tmp_path / "node-1.conf").write_text(f"listen: 127.0.0.1:{port}\ninclude common.conf\n")
    env = {"PATH": path, "QUEUETUNE_PASSWORD": password, "QUEUE_PASSWORD": password}

    def answer(given):
        with socket.create_connection(("127.0.0.1", port)) as peer, peer.makefile() as lines:
            login = json.dumps({"user": "queue", "pass": given, "verbose": True})
            lines.readline()
            peer.sendall(f"CONNECT {login}\r\n".encode())
            return lines.readline()[:3]

    with Process(tmp_path / "log", tmp_path / "start.sh", 1, env=env) as node:
        node.wait_for(lambda: is_listening(port))
        assert (answer(password), answer("other")) == ("+OK", "-ER")


@pytest.mark.system
def test_the_alert_rules():
    for check in (["check", "config", "prometheus.yml"], ["test", "rules", "rules_test.yml"]):
        subprocess.run([program("promtool"), *check], cwd=DEPLOY / "prometheus", check=True)


@pytest.mark.system
def test_every_dashboard_query_has_data_from_the_demo(tmp_path):
    demo_port, port = free_port(), free_port()
    config = (DEPLOY / "prometheus" / "prometheus.yml").read_text().replace("15s", "500ms")
    (tmp_path / "p.yml").write_text(config.replace("queuetune:9817", f"127.0.0.1:{demo_port}"))
    flags = f"--config.file={tmp_path}/p.yml", f"--storage.tsdb.path={tmp_path}/data"
    panels = json.loads((DEPLOY / "grafana" / "dashboard.json").read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel["targets"]]
    in_rules = set(re.findall(r"queuetune_\w+", (DEPLOY / "prometheus" / "rules.yml").read_text()))
    queries += sorted(in_rules - {"queuetune_doubt"})  # The demo may have none.

    def has_data(query, queue):
        query = query.replace("$queue", queue).replace("$__rate_interval", "5s")
        status, text = fetch(f"http://127.0.0.1:{port}/api/v1/query?{urlencode({'query': query})}")
        assert status != 400, text
        return status == 200 and json.loads(text)["data"]["result"]

    listen = f"--web.listen-address=127.0.0.1:{port}"
    with (
        Process(tmp_path / "p.log", program("prometheus"), *flags, listen),
        Process(
            tmp_path / "d.log", QUEUETUNE, "demo", "--seconds", 90, "--metrics-port", demo_port
        ),
    ):
        listed = eventually(lambda: fetch(f"http://127.0.0.1:{demo_port}/api/queues")[1], 90)
        with Gate("shop", json.loads(listed)["broker"]) as gate:  # The demo has no routes.

            def has_data_after_more_jobs(query):
                for route in ("GET /home", "GET /pay") * 10:
                    with gate.job(route=route):
                        pass
                return has_data(query, "shop" if "route" in query else "demo")

            for query in queries:
                eventually(lambda query=query: has_data_after_more_jobs(query), 60)


@pytest.mark.system
def test_the_systemd_units(tmp_path):
    for unit in (DEPLOY / "systemd").iterdir():
        text = unit.read_text().replace("/opt/queuetune/bin/queuetune", QUEUETUNE)
        copy = tmp_path / unit.name.replace("@", "@eth0")
        copy.write_text(text)
        assert "%I" not in text  # It would turn br-lan into br/lan.
        checked = subprocess.run([program("systemd-analyze"), "verify", copy], capture_output=True)
        assert (checked.returncode, copy.name.encode() in checked.stderr) == (0, False)
        command = shlex.split(re.search("ExecStart=(.*)", text)[1].removesuffix("$FLAGS"))
        assert build_parser().parse_args(command[1:]).command


def test_the_containers_name_real_files_and_flags():
    dockerfile = (DEPLOY / "Dockerfile").read_text()
    assert re.search(r"(?m)^USER [1-9]", dockerfile)
    for line in re.findall(r"(?m)^COPY (.*) \S+$", dockerfile):
        assert all((ROOT / name).exists() for name in line.split())
    assert build_parser().parse_args(json.loads(re.search(r"(?m)^CMD (.*)", dockerfile)[1])).state

    compose = yaml.safe_load((DEPLOY / "compose.yml").read_text())
    for service in compose["services"].values():
        assert all(port.startswith("127.0.0.1:") for port in service["ports"])
        for source in (volume.split(":")[0] for volume in service["volumes"]):
            assert (DEPLOY / source).exists() if "/" in source else source in compose["volumes"]
    command = [
        *compose["services"]["queuetune"]["command"],
        f"--config={DEPLOY}/config/queuetune.toml",
    ]
    assert load_config(build_parser().parse_args(command)).defaults.shadow
