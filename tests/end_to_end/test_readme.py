"""The README's commands run as typed, on a machine of their own: its ports and /run are free."""

import json
import os
import re
import subprocess
import sys

import pytest

from tests import apps
from tests.conftest import ROOT
from tests.guides import Guide
from tests.processes import QUEUETUNE, Process, eventually, program

MACHINE = "ip link set lo up && mount -t tmpfs none /run && mkdir /run/haproxy && echo up; sleep 1h"


@pytest.mark.slow
def test_the_output_is_real(tmp_path):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    with Guide("../README.md", tmp_path) as readme:
        arguments = readme.blocks("sh")[1].split()[1:]
        printed = subprocess.check_output([QUEUETUNE, *arguments], cwd=tmp_path, text=True)
        shown = set(readme.blocks("text")[0].splitlines()) - {"..."}
    assert not shown - set(printed.splitlines())


@pytest.fixture
def readme(tmp_path):
    unshare = program("unshare"), "--net", "--mount"
    if os.geteuid() != 0 or subprocess.run([*unshare, "true"]).returncode:
        pytest.skip("namespaces need root")
    script = MACHINE.replace("ip", program("ip"), 1)
    with Process(tmp_path / "machine.log", *unshare, "sh", "-c", script) as machine:
        machine.wait_for(lambda: machine.log.read_text() == "up\n")
        inside = [
            program("nsenter"),
            f"--target={machine.process.pid}",
            "-n",
            "-m",
            f"--wd={tmp_path}",
        ]
        with Guide("../README.md", tmp_path, inside) as readme:
            yield readme


@pytest.mark.system
@pytest.mark.celery
@pytest.mark.haproxy
def test_each_way_in_leads_to_the_service(readme, tmp_path):
    def curl(url):
        return readme.output(program("curl"), "--silent", "--noproxy", "*", url, check=False)

    def queues():
        listed = json.loads(curl("127.0.0.1:9817/api/queues") or "{}").get("queues", [])
        return {queue["name"] for queue in listed}

    _, _, serve, proxy, jobs = readme.blocks("sh")
    web, tasks = readme.blocks("python")
    readme.run(serve)

    (broker,) = re.findall(r"add `(broker=.*?)`", (ROOT / "README.md").read_text())
    web = web.replace("drop_cost=", f"{broker}, drop_cost=")
    (tmp_path / "web.py").write_text(f"import fastapi\napp = fastapi.FastAPI()\n{web}")
    readme.start("uvicorn", "web:app", "--port", 8001)

    print_config, agent = proxy.splitlines()
    parts = readme.output(*print_config.split()).split("\n\n")
    config = apps.HAPROXY.format(*parts, port=8000, servers="    server s 127.0.0.1:8001")
    (tmp_path / "haproxy.cfg").write_text(config)
    haproxy = readme.start(program("haproxy"), "-db", "-f", "haproxy.cfg")
    haproxy.wait_for(lambda: "Not Found" in curl("127.0.0.1:8000"))
    readme.run(agent)

    install, agent = jobs.splitlines()
    assert install == 'pip install ".[celery]"'  # The tests' own extra has brought that.
    redis = readme.start(program("redis-server"), "--save", "")
    redis.wait_for(lambda: "Ready" in redis.log.read_text())
    readme.run(agent)
    app = "import celery\napp = celery.Celery(broker='redis://127.0.0.1')"
    readme.output(sys.executable, "-c", f"{app}\n{tasks}\napp.send_task('mail')")

    eventually(lambda: curl("127.0.0.1:8000") and queues() == {"site", "app", "celery"}, 90)


@pytest.mark.system
@pytest.mark.cluster
def test_the_commands_for_a_fleet(readme, tmp_path):
    program("nats-server")
    (tmp_path / "deploy").symlink_to(ROOT / "deploy")
    (block,) = re.findall(r"(?s)```sh\n(.*?)```", (ROOT / "docs/guides/fleet.md").read_text())
    export, node, setup, serve = block.splitlines()
    for number in "123":
        readme.start("sh", "-c", f"{export}\n{node.replace('1', number, 1)}\nwait")
    readme.start("sh", "-c", f"{export}\nuntil {setup}; do sleep 0.2; done\n{serve}")
    ready = program("curl"), "--silent", "--noproxy", "*", "--write-out", "%{http_code}"
    eventually(
        lambda: readme.output(*ready, "127.0.0.1:9817/readyz", check=False)[-3:] == "200", 120
    )
