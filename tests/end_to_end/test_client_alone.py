"""Apps that have only the client installed, and no service."""

import subprocess
import sys
import tomllib
from importlib import metadata

import numpy as np
import pytest
from packaging.requirements import Requirement

from tests.conftest import ROOT
from tests.packages import install, wheel_of
from tests.processes import free_port
from tests.web_apps import WebApp, answers_to, spans_of

PROJECT = tomllib.loads((ROOT / "adapters/client/pyproject.toml").read_text())["project"]


def add(site, *requirements):
    """Links these and all that they need from our own environment. Returns the site's bytes."""
    for each in map(Requirement, requirements):
        if not each.marker or each.marker.evaluate({"extra": ""}):
            found = metadata.distribution(each.name)
            for top in {file.parts[0] for file in found.files} - {"..", "__pycache__"}:
                if not (site / top).exists():
                    (site / top).symlink_to(found.locate_file(top))
            add(site, *found.requires or ())
    files = (file for top in site.iterdir() for file in [top, *top.resolve().rglob("*")])
    return sum(file.stat().st_size for file in files)


def python(site):
    return "env", f"PYTHONPATH={site}", sys.executable, "-S"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    site = install(wheel_of("light", tmp_path_factory), tmp_path_factory.mktemp("site"))
    assert add(site, *PROJECT["dependencies"], *PROJECT["optional-dependencies"]["local"]) < 100e6
    add(site, "fastapi", "uvicorn", "django", "gunicorn")
    return site


@pytest.mark.slow
def test_without_the_extra_it_is_small_and_says_what_to_install(tmp_path, tmp_path_factory):
    site = install(wheel_of("light", tmp_path_factory), tmp_path)
    assert add(site, *PROJECT["dependencies"]) < 20e6
    script = (
        "from queuetune.adapters.client import *\n"
        f"gate = Gate('q', 'mqtt://127.0.0.1:{free_port()}')\n"
        "AdmissionMiddleware(None, gate, workers=2), WorkQueue(gate)\n"
        "with gate.job(): print(gate.content)\n"
        "Gate('q', None)"
    )
    done = subprocess.run([*python(site), "-c", script], capture_output=True, text=True)
    assert done.stdout == "{'default': 1.0}\n"
    assert done.stderr.strip().endswith("pip install './adapters/client[local]'")


@pytest.mark.slow
@pytest.mark.parametrize(
    "app", [WebApp(1, 0), WebApp(4, 1), WebApp(1, 4)], ids=["FastAPI", "Django", "Django, threads"]
)
def test_a_first_spike_is_shed(site, tmp_path, app):
    """With no limit, the last request would wait for 8 s."""
    with app._replace(drop_cost="1s").running(tmp_path, 4, python(site)) as (port, guide):
        answers = answers_to(port, spans_of(1, 0.1, (6, 12, 1), (8, 80, 1)))
        log = guide.processes[0].log.read_text()
    assert answers.served[answers.sent < 5].all()
    assert 0.25 < 1 - answers.served[answers.sent > 6].mean() < 0.7
    assert np.median(answers.seconds[answers.served & (answers.sent > 10)]) < 0.6
    assert answers.seconds.max() < 3
    assert "Traceback" not in log
    assert "Service Unavailable" not in log
