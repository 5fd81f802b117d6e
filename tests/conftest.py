import json
import os
import secrets
from pathlib import Path

import pytest
from hypothesis import settings

from queuetune.service.cli import main
from tests import processes
from tests.processes import Mosquitto, Serve

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent
SHARED, NO_SHARED = ROOT.parent / "shared", "the real traces are not in ../shared/traces"


def pytest_sessionstart(session):
    """Once, before any worker starts, so that no test in real time waits for the compiler."""
    if session.config.pluginmanager.has_plugin("dsession"):  # xdist's, in its main process alone
        # Not at the top: the client's tests also run where the estimator cannot be imported.
        from queuetune.estimator.control_loop import compile_kernels

        compile_kernels()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    processes.may_use_programs = item.get_closest_marker("system") is not None


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    excused = not SHARED.is_dir() and NO_SHARED in str(report.longrepr)
    if report.skipped and os.environ.get("CI") and not excused:
        report.outcome, report.longrepr = "failed", f"a skip fails under CI: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def traces():
    folder = SHARED / "traces"
    if not folder.is_dir():
        pytest.skip(NO_SHARED)
    return folder


@pytest.fixture(autouse=True)
def state_home(tmp_path_factory, monkeypatch):
    """A service without --state must not find another test's state, or leave any in the home."""
    folder = tmp_path_factory.getbasetemp() / "state-homes" / secrets.token_hex(8)
    monkeypatch.setenv("XDG_STATE_HOME", str(folder))
    return folder


class Cli:
    """The command line, run in this process."""

    def __init__(self, capsys):
        self._capsys = capsys

    def run(self, *args):
        self._capsys.readouterr()
        code = main([str(arg) for arg in args])
        self.out, self.err = self._capsys.readouterr()
        return code

    def text(self, *args):
        assert self.run(*args) == 0, self.err
        return self.out

    def json(self, *args):
        return json.loads(self.text(*args, "--json"))

    def error(self, *args):
        assert self.run(*args) == 2
        assert self.out == ""
        assert self.err.count("\n") == 1, self.err
        return self.err


@pytest.fixture
def cli(capsys):
    return Cli(capsys)


@pytest.fixture
def write(tmp_path):
    def write(content, name="trace.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def mosquitto(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture
def serve(tmp_path):
    """Starts `queuetune serve` with these flags, and waits until it is ready."""
    started = []

    def serve(*flags, ready=True):
        started.append(Serve(tmp_path / f"serve-{len(started)}.log", *flags))
        if ready:
            started[-1].wait_ready()
        return started[-1]

    yield serve
    for each in started:
        each.kill()
