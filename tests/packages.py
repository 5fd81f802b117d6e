"""The full and the light package, built as users get them."""

import shutil
import subprocess
import sys

from tests.conftest import ROOT

FOLDERS = {"full": ".", "light": "adapters/client"}
LEFTOVERS = shutil.ignore_patterns("__pycache__", "build", "dist", "*.egg-info")


def run(*command, cwd=None):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def pip(command, *arguments):
    offline = "--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--no-cache-dir"
    run(sys.executable, "-m", "pip", command, *offline, *arguments)


def install(what, site):
    pip("install", "--no-compile", "--target", site, what)
    return site


def clone(folder):
    for part in ("estimator", "adapters", "service"):
        shutil.copytree(ROOT / part, folder / part, ignore=LEFTOVERS)
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    return folder


def wheel_of(package, tmp_path_factory):
    """It is built from the sdist, when the clone is gone. Each test process builds it once."""
    folder = tmp_path_factory.getbasetemp() / f"{package}-package"
    if not folder.exists():
        _build(package, folder)
    (wheel,) = folder.glob("*.whl")
    return wheel


def _build(package, folder):
    script = f"from setuptools import build_meta; build_meta.build_sdist({str(folder)!r})"
    run(sys.executable, "-P", "-c", script, cwd=clone(folder / "clone") / FOLDERS[package])
    shutil.rmtree(folder / "clone")
    pip("wheel", "--wheel-dir", folder, *folder.glob("*.tar.gz"))
