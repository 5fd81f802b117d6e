"""The product as a new user meets it."""

import ast
import re
import shutil
import subprocess
import sys

from tests.conftest import ROOT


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


def test_layers_import_only_downward_and_the_estimator_does_no_io():
    pure = {
        "collections",
        "dataclasses",
        "enum",
        "itertools",
        "math",
        "re",
        "typing",
        "operator",
        "base64",
    }
    allowed = pure | {"numba", "numpy", "pydantic"}
    assert {name.split(".")[0] for name in imports_of("estimator")} <= allowed
    assert not [name for name in imports_of("adapters") if name.startswith("queuetune.service")]
