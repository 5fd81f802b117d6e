"""What the command line says by itself."""

import json
import os
import pty
import shlex
import subprocess
import sys

import pytest

from queuetune.service.flags import FIRST, build_parser


@pytest.mark.parametrize("command", FIRST)
def test_help_starts_with_an_example_that_parses(command, capsys):
    with pytest.raises(SystemExit):
        build_parser().parse_args([*command.split(), "--help"])
    title, example, *_ = capsys.readouterr().out.splitlines()
    assert (title, example.split()[0]) == ("Example:", "queuetune")
    assert build_parser().parse_args(shlex.split(example)[1:]).command == command.split()[0]


def test_every_command_has_one():
    (commands,) = build_parser()._subparsers._group_actions
    assert commands.choices.keys() <= FIRST.keys()


@pytest.mark.parametrize(
    ("flag", "value", "units"),
    [
        *((flag, "2sec", "ms, s, m, min, h") for flag in ("drop-cost", "deadline", "window")),
        ("drop-cost", "a=1s,b=5 mins", "ms, s, m, min, h"),
        ("forget-after", "1week", "ms, s, m, min, h"),
        ("record-size", "2gig", "KB, MB, GB"),
        ("max-packet-size", "128k", "KB, KiB"),
    ],
)
def test_a_bad_unit_lists_the_good_ones(cli, flag, value, units):
    assert units in cli.error("serve", "--broker", "127.0.0.1:1", f"--{flag}", value)


@pytest.mark.parametrize(("compiles", "terminal"), [(True, True), (True, False), (False, True)])
def test_a_terminal_is_told_once_of_compilation(compiles, terminal):
    script = (
        "import numba; from queuetune.service.terminal import telling_of_compilation\n"
        f"with telling_of_compilation(): [numba.njit(lambda: 1)() for _ in range({2 * compiles})]\n"
        "import sys; print('end', file=sys.stderr)"
    )
    ours, theirs = pty.openpty() if terminal else os.pipe()
    subprocess.run([sys.executable, "-c", script], stderr=theirs, check=True)
    assert os.read(ours, 4096).count(b"compiling") == (compiles and terminal)
    os.close(ours)
    os.close(theirs)


def test_the_event_loops_complaints_are_json_lines_and_a_closed_socket_is_none():
    script = (
        "import asyncio; from queuetune.service.logs import configure_logs\n"
        "configure_logs('info'); loop = asyncio.new_event_loop()\n"
        "loop.call_soon(loop.add_writer, 999, print); loop.call_soon(lambda: 1 / 0)\n"
        "loop.run_until_complete(asyncio.sleep(0))"
    )
    logged = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stderr
    assert "ZeroDivisionError" in json.loads(logged)["exception"]
