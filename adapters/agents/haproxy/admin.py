"""HAProxy's admin socket. Each question has a connection of its own, so a reload is followed."""

import csv
import functools
import re
import socket
from collections.abc import Iterable
from typing import NamedTuple

from queuetune.adapters.agents.proxy import AdminError

from .config import EXEMPT, ROUTE_MAP, is_key, table_of

TIMEOUT = 2.0  # seconds
COMMANDS_AT_ONCE = 50

_ENTRY = re.compile(r"(?m)^0x\w+: key=(\S+) (.*)")


StatsRow = dict[str, str]


class Counts(NamedTuple):
    """An entry of our stick table. config.py says what each key stands for."""

    offered: int
    content: int
    limit: int | None  # these two where an agent has set them
    total: int | None


@functools.lru_cache(maxsize=4096)  # Most entries are as they were at the last poll.
def _counts_in(text: str) -> Counts:
    data = {key: int(value) for key, value in re.findall(r"(\w+)=(\d+)", text)}
    limit, total = (data[key] - 1 if data.get(key) else None for key in ("gpt0", "gpc1"))
    return Counts(data.get("gpc0", 0), data.get("conn_cur", 0), limit, total)


class Admin:
    def __init__(self, path: str, backend: str) -> None:
        self.table, self._path, self._backend = table_of(backend), path, backend
        self.exempt = 0  # requests so far, at the last poll
        self._proxy = "-1"  # the backend's number, or all. By name we might get a frontend.

    def _ask(self, commands: str) -> str:
        try:
            with socket.socket(socket.AF_UNIX) as connection:
                connection.settimeout(TIMEOUT)
                connection.connect(self._path)
                connection.sendall(f"{commands}\n".encode())
                with connection.makefile(errors="replace") as answer:
                    return answer.read()
        except OSError as error:
            cure = "join its group" if isinstance(error, PermissionError) else "see --socket"
            raise AdminError(f"{self._path}: {error.strerror or error}; {cure}") from None

    def poll(self) -> tuple[int, dict[str, Counts]]:
        """The process that answers, and its counts."""
        answer = self._ask(f"show info;show table {self.table}")
        if not (pid := re.search(r"(?m)^Pid: (\d+)", answer)):
            raise AdminError(f"{self._path} does not answer as HAProxy's stats socket does")
        if "# table:" not in answer:
            raise AdminError(f"HAProxy has no table {self.table}: add the lines of --print-config")
        counts = {key: _counts_in(text) for key, text in _ENTRY.findall(answer) if is_key(key)}
        self.exempt = counts.pop(EXEMPT).offered if EXEMPT in counts else 0
        return int(pid[1]), counts

    def stats(self) -> tuple[StatsRow, list[StatsRow]]:
        """The backend's row of `show stat`, and those of its servers."""
        for proxy in (self._proxy, "-1"):  # A reload may have changed the numbers.
            rows = csv.DictReader(self._ask(f"show stat {proxy} 6 -1").splitlines())
            ours = [row for row in rows if row.get("# pxname") == self._backend]
            if ours and ours[-1]["svname"] == "BACKEND":
                self._proxy = ours[-1]["iid"]
                return ours[-1], ours[:-1]
        raise AdminError(f"HAProxy has no backend {self._backend}")

    def config_paths(self) -> list[str]:
        """The files and folders that HAProxy was started with. Empty if it will not say."""
        name, _, paths = self._ask("show env HAPROXY_CFGFILES").strip().partition("=")
        return paths.split(";") if name == "HAPROXY_CFGFILES" else []

    def tables(self) -> list[str]:
        return re.findall(r"(?m)^# table: ([^,]+)", self._ask("show table"))

    def route_map(self) -> list[tuple[str, str]] | None:
        """Each pattern and its value, in order. None if HAProxy has no such map."""
        answer = self._ask(f"show map {ROUTE_MAP}")
        entries = re.findall(r"(?m)^0x\w+ (\S+) (\S+)$", answer)
        return entries if entries or not answer.strip() else None

    def is_admin(self) -> bool:
        return self._ask("show cli level").strip() == "admin"

    def run(self, commands: Iterable[str]) -> None:
        commands = list(commands)
        for start in range(0, len(commands), COMMANDS_AT_ONCE):
            if answer := self._ask(";".join(commands[start : start + COMMANDS_AT_ONCE])).strip():
                raise AdminError(f"HAProxy rejects a command: {answer.splitlines()[0]}")
