"""The product as a new user meets it."""

import ast
import os
import re
import shutil
import subprocess
import sys
import tomllib
from collections import Counter

import pytest

from tests.conftest import ROOT


@pytest.mark.slow
def test_the_demo_runs_from_a_wheel_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for folder in ("estimator", "adapters", "service"):
        shutil.copytree(ROOT / folder, source / folder)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-build-isolation"]
    subprocess.run([*pip, "--target", site, source], check=True, capture_output=True)
    shutil.rmtree(source)
    assert {path.name.split("-")[0] for path in site.iterdir()} == {"bin", "queuetune"}

    script = (
        "import sys; from queuetune.service import cli; print(cli.__file__); sys.exit(cli.main())"
    )
    command = [sys.executable, "-c", script, "demo", "--seconds", "5"]
    done = subprocess.run(command, cwd=site, capture_output=True, text=True, timeout=180)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.startswith(str(site))
    assert float(re.search(r"([\d.]+)% less than", done.stdout)[1]) > 50


def test_help_loads_no_heavy_library():
    script = "import sys; from queuetune.service import cli; cli.main([]); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "replay" in loaded
    assert not {"numpy", "numba", "pydantic", "polars", "asyncio"} & set(loaded)


def imports_of(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.level == 0:
                yield node.module


def test_the_estimator_does_no_io():
    pure = "binascii collections copy dataclasses enum functools itertools json math operator re"
    allowed = {
        *pure.split(),
        "contextlib",
        "contextvars",
        "ctypes",
        "hashlib",
        "heapq",
        "importlib",
        "statistics",
        "threading",
        "typing",
        "typing_extensions",
    }
    allowed |= {"numba", "numpy", "pydantic"}
    assert {name.split(".")[0] for name in imports_of("estimator")} <= allowed


def test_the_client_imports_its_own_modules_relatively():
    assert not [name for name in imports_of("adapters/client") if name.startswith("queuetune")]


def sources():
    return [
        path for top in ("estimator", "adapters", "service") for path in (ROOT / top).rglob("*.py")
    ]


def test_every_package_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {".".join(("queuetune", *path.parent.relative_to(ROOT).parts)) for path in sources()}
    assert set(listed) == found


def test_no_type_has_the_name_of_another():
    definition = re.compile(r"(?m)^(?:class )?([A-Z][a-z]\w*)(?:[:(]| =)")
    names = Counter(name for path in sources() for name in definition.findall(path.read_text()))
    assert [name for name, count in names.items() if count > 1] == ["AdmissionMiddleware"]


def test_the_client_has_the_projects_version():
    files = ROOT / "pyproject.toml", ROOT / "adapters" / "client" / "pyproject.toml"
    ours, clients = (tomllib.loads(path.read_text())["project"]["version"] for path in files)
    assert ours == clients


@pytest.mark.slow
def test_a_first_run_waits_for_no_compiler_and_gives_the_same_answer(tmp_path, cli):
    arguments = "replay", str(ROOT / "examples/access.log"), "--drop-cost", "1s"
    script = (
        "import numba.core.event, os, subprocess, sys\n"
        "popen, started = subprocess.Popen, []\n"
        "subprocess.Popen = lambda *a, **k: started.append(popen(*a, **k)) or started[-1]\n"
        "from queuetune.service import cli\n"
        "with numba.core.event.install_recorder('numba:compile') as compiled: cli.main()\n"
        "assert not (started and compiled.buffer)\n"
        "assert [each.wait() for each in started] == [0] * int(os.environ['COMPILERS'])"
    )
    for compilers in "10":
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "COMPILERS": compilers}
        answer = subprocess.check_output([sys.executable, "-c", script, *arguments], env=env)
        assert answer.decode() == cli.text(*arguments)
