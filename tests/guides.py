"""Runs a guide's own code and commands, with free ports in place of the usual ones."""

import os
import re
import shlex
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from tests.conftest import ROOT
from tests.processes import Process, Serve, free_port


class Guide(ExitStack):
    def __init__(self, page, folder, prefix=()):
        super().__init__()
        self.ports = {usual: free_port() for usual in (1883, 5514, 5515, 6379, 8000, 9817, 9901)}
        text = (ROOT / "docs" / page).read_text()
        self.socket = f"{self.enter_context(tempfile.TemporaryDirectory())}/admin.sock"
        text = text.replace("/run/haproxy/admin.sock", self.socket)
        self._text = re.sub(
            r"\b(1883|5514|5515|6379|8000|9817|9901)\b", lambda m: str(self.ports[int(m[0])]), text
        )
        self._folder, self._prefix = folder, prefix
        path = f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin"
        self.options = {"cwd": folder, "env": os.environ | {"PATH": path}}
        self.processes = []
        self.service = Serve.__new__(Serve)
        self.service.url = f"http://127.0.0.1:{self.ports[9817]}"

    def blocks(self, language):
        return re.findall(rf"(?s)```{language}\n(.*?)```", self._text)

    def start(self, *command):
        log = self._folder / f"process-{len(self.processes)}.log"
        process = Process(log, *self._prefix, *command, **self.options)
        self.processes.append(self.enter_context(process))
        return process

    def output(self, *command, check=True):
        options = self.options | {"check": check, "stdout": subprocess.PIPE, "text": True}
        return subprocess.run([*self._prefix, *command], **options).stdout

    def run(self, block):
        for line in block.splitlines():
            if line.endswith("&"):
                self.start(*shlex.split(line[:-1]))
            else:
                subprocess.run([*self._prefix, *shlex.split(line)], check=True, **self.options)
