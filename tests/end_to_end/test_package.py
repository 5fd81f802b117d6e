"""The product as a new user meets it."""

import ast
import os
import re
import subprocess
import sys
import tomllib
import zipfile
from collections import Counter
from pathlib import Path

import pytest

from tests.conftest import ROOT
from tests.packages import FOLDERS, clone, install, run, wheel_of
from tests.processes import program

SHARING_WHEELS = pytest.mark.xdist_group("wheels")


@pytest.mark.slow
@SHARING_WHEELS
def test_the_demo_runs_from_a_wheel_outside_the_checkout(tmp_path, tmp_path_factory):
    site = install(wheel_of("full", tmp_path_factory), tmp_path)
    assert {path.name.split("-")[0] for path in site.iterdir()} == {"bin", "queuetune"}

    script = (
        "import sys; from queuetune.service import cli; print(cli.__file__); sys.exit(cli.main())"
    )
    command = [sys.executable, "-c", script, "demo", "--seconds", "5"]
    done = subprocess.run(command, cwd=site, capture_output=True, text=True, timeout=180)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.startswith(str(site))
    assert float(re.search(r"([\d.]+)% less than", done.stdout)[1]) > 50


def files_in(wheel):
    with zipfile.ZipFile(wheel) as packed:
        return {n: packed.read(n) for n in packed.namelist() if n.startswith("queuetune/")}


def installed_in(site):
    files = filter(Path.is_file, (site / "queuetune").rglob("*"))
    return {path.relative_to(site).as_posix(): path.read_bytes() for path in files}


@pytest.mark.system
@SHARING_WHEELS
@pytest.mark.parametrize("package", FOLDERS)
def test_a_git_url_gives_the_files_of_the_wheel(package, tmp_path, tmp_path_factory):
    source = clone(tmp_path / "clone")
    for step in ("init", "add .", "-c user.name=a -c user.email=a@b commit --message all"):
        run(program("git"), *step.split(), cwd=source)
    site = install(f"git+{source.as_uri()}#subdirectory={FOLDERS[package]}", tmp_path / "site")
    assert installed_in(site) == files_in(wheel_of(package, tmp_path_factory))


@pytest.mark.slow
@SHARING_WHEELS
def test_the_light_package_is_a_part_of_the_full_one_whatever_was_built_before(
    tmp_path, tmp_path_factory
):
    client = clone(tmp_path / "clone") / FOLDERS["light"]
    (stale := client / "build/lib/queuetune/adapters/client").mkdir(parents=True)
    (stale / "gone.py").touch()
    parts = "queuetune/adapters/client/", "queuetune/estimator/"
    full = files_in(wheel_of("full", tmp_path_factory))
    expected = {name: text for name, text in full.items() if name.startswith(parts)}
    assert installed_in(install(client, tmp_path / "site")) == expected


def test_help_loads_no_heavy_library():
    script = "import sys; from queuetune.service import cli; cli.main([]); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "replay" in loaded
    assert not {"numpy", "numba", "pydantic", "polars", "asyncio"} & set(loaded)


def imports_of(folder):
    for path in sources(folder):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.level == 0:
                yield node.module


def test_the_estimator_does_no_io():
    pure = "binascii collections copy dataclasses enum functools itertools json math operator re"
    allowed = {
        *pure.split(),
        "array",
        "contextlib",
        "contextvars",
        "ctypes",
        "hashlib",
        "heapq",
        "importlib",
        "statistics",
        "threading",
        "types",
        "typing",
        "typing_extensions",
    }
    allowed |= {"numba", "numpy", "pydantic"}
    assert {name.split(".")[0] for name in imports_of("estimator")} <= allowed


def sources(*folders):
    """An install may have left copies in a build/ folder."""
    tops = folders or ("estimator", "adapters", "service")
    found = (path for top in tops for path in (ROOT / top).rglob("*.py"))
    return [path for path in found if "build" not in path.relative_to(ROOT).parts]


def test_every_package_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {".".join(("queuetune", *path.parent.relative_to(ROOT).parts)) for path in sources()}
    assert set(listed) == found


def test_no_type_has_the_name_of_another():
    definition = re.compile(r"(?m)^(?:class )?([A-Z][a-z]\w*)(?:[:(]| =)")
    names = Counter(name for path in sources() for name in definition.findall(path.read_text()))
    assert [name for name, count in names.items() if count > 1] == ["AdmissionMiddleware"]


def test_the_client_and_the_changelog_have_the_projects_version():
    files = ROOT / "pyproject.toml", ROOT / "adapters" / "client" / "pyproject.toml"
    ours, clients = (tomllib.loads(path.read_text())["project"]["version"] for path in files)
    assert ours == clients
    assert f"\n## {ours}\n" in (ROOT / "CHANGELOG.md").read_text()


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
