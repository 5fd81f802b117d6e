"""The snippets of the docs that no test of a whole guide runs."""

import json
import re
import shlex
import shutil
import subprocess
import sys

import pytest

from queuetune.adapters.client import Gate
from queuetune.adapters.protocol.messages import decode_command
from queuetune.service.cli import build_parser
from tests.conftest import ROOT
from tests.guides import Guide
from tests.processes import eventually, program

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TEXT = "\n".join(page.read_text() for page in PAGES)


def blocks(language, containing=""):
    found = re.findall(rf"(?s)```(?:{language})\n(.*?)```", TEXT)
    return sorted({each for each in found if containing in each})


def commands(*names):
    lines = re.findall(r"(?m)^queuetune (.*)", "".join(blocks("sh")))
    found = {tuple(shlex.split(line.removesuffix("&"), comments=True)) for line in lines}
    return sorted(each for each in found if not names or each[0] in names)


# The README's test runs the one on examples/.
ON_A_LOG = [each for each in commands("inspect", "advise", "replay") if "examples/" not in each[1]]


def test_every_command_has_only_flags_that_exist():
    assert len(commands()) > 10
    for each in commands():
        build_parser().parse_args(each)


@pytest.mark.slow
@pytest.mark.parametrize("command", ON_A_LOG, ids=" ".join)
def test_a_command_on_a_log_runs(command, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "examples/access.log", ".")
    assert "1,959" in cli.text(*(each.removesuffix("*") for each in command))


def test_the_parts_of_a_command_decode():
    for part in ("routes", "toll"):
        (block,) = blocks("json", f'{{"{part}":')
        command = {"version": 1, "thresholds": {}} | json.loads(block)
        assert getattr(decode_command(json.dumps(command).encode()), part)


IN_FASTAPI = """
import asyncio
from fastapi import FastAPI
from queuetune.adapters.client import *
app = FastAPI()
{}
async def send(message): print(message.get("status", ""))
scope = {{"type": "http", "method": "GET", "path": "/docs", "headers": [], "query_string": b""}}
asyncio.run(app(scope, asyncio.Event().wait, send))
"""
IN_DJANGO = """
import django, django.conf, django.http, django.test, django.urls
{}
MIDDLEWARE.remove(...)
urlpatterns = [django.urls.path("", lambda _: django.http.HttpResponse())]
keys = {{name: value for name, value in globals().items() if name.isupper()}}
django.conf.settings.configure(ROOT_URLCONF=__name__, ALLOWED_HOSTS=["*"], **keys)
django.setup()
print(django.test.Client().get("/").status_code)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("app", "sign"),
    [(IN_FASTAPI, "app.add_middleware("), (IN_DJANGO, "MIDDLEWARE = [")],
    ids=["FastAPI", "Django"],
)
def test_the_line_for_a_web_app_lets_a_request_through(app, sign):
    lines = blocks("python|py", sign)
    assert lines
    for each in lines:
        command = sys.executable, "-c", app.format(each)
        assert subprocess.check_output(command, text=True).split() == ["200"], each


@pytest.mark.system
def test_a_service_with_a_toll_is_pinned_and_backed_up(tmp_path, monkeypatch):
    program("curl")
    monkeypatch.setenv("QUEUETUNE_TOKEN", "a-token-for-this-test")
    monkeypatch.setenv("no_proxy", "*")
    serve = next(each for each in commands("serve") if "toll" in each)
    with Guide("guides/operations.md", tmp_path) as guide:
        ports = "--embedded-port", guide.ports[1883], "--metrics-port", guide.ports[9817]
        service = guide.start("queuetune", *serve, *ports, "--state", "state")
        service.wait_for(lambda: guide.service.get("/readyz")[0] == 200)
        with Gate("site", f"mqtt://127.0.0.1:{guide.ports[1883]}") as gate:
            gate.admit("web")
            service.wait_for(lambda: guide.service.metric("queues"))
            for sign in ("curl ", "queuetune backup "):
                guide.output("sh", "-ec", next(each for each in guide.blocks("sh") if sign in each))
            eventually(lambda: gate.thresholds["web"] == 20)
    assert (tmp_path / "state-copy/state.sqlite").stat().st_size
