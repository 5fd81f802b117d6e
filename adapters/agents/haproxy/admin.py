"""HAProxy's admin socket. Each question has a connection of its own, so a reload is followed."""

import csv
import re
import socket
from collections.abc import Iterable
from typing import NamedTuple

from .config import is_name, table_of

TIMEOUT = 2.0  # seconds
COMMANDS_AT_ONCE = 50

_ENTRY = re.compile(r"(?m)^0x\w+: key=(\S+) (.*)")


class AdminError(Exception):
    """The text names the cause and the cure."""


class ClassCounts(NamedTuple):
    """Of one class."""

    offered: int
    content: int
    limit: int | None  # these two where an agent has set them
    total: int | None


class Admin:
    def __init__(self, path: str, backend: str) -> None:
        self.table, self._path, self._backend = table_of(backend), path, backend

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

    def poll(self) -> tuple[int, dict[str, ClassCounts]]:
        """The process that answers, and its counts."""
        answer = self._ask(f"show info;show table {self.table}")
        if not (pid := re.search(r"(?m)^Pid: (\d+)", answer)):
            raise AdminError(f"{self._path} does not answer as HAProxy's stats socket does")
        if "# table:" not in answer:
            raise AdminError(f"HAProxy has no table {self.table}: add the lines of --print-config")
        counts = {}
        for name, text in filter(lambda entry: is_name(entry[0]), _ENTRY.findall(answer)):
            data = {key: int(value) for key, value in re.findall(r"(\w+)=(\d+)", text)}
            limit, total = (data[key] - 1 if data.get(key) else None for key in ("gpt0", "gpc1"))
            counts[name] = ClassCounts(data.get("gpc0", 0), data.get("conn_cur", 0), limit, total)
        return int(pid[1]), counts

    def servers(self) -> int | None:
        """The sum of the live servers' maxconn, once HAProxy has had to queue.

        Until then that may be far above what the servers can do, so it is left to be learnt.
        """
        rows = list(csv.DictReader(self._ask(f"show stat {self._backend} 6 -1").splitlines()))
        live = [
            row for row in rows if row.get("type") == "2" and re.match("UP|no check", row["status"])
        ]
        live = [row for row in live if row["bck"] == "0" and row["weight"] != "0"] or live[:1]
        has_queued = any(int(row.get("qmax") or 0) for row in rows)
        limits = [int(row["slim"] or 0) for row in live]
        return sum(limits) if has_queued and limits and all(limits) else None

    def is_admin(self) -> bool:
        return self._ask("show cli level").strip() == "admin"

    def run(self, commands: Iterable[str]) -> None:
        commands = list(commands)
        for start in range(0, len(commands), COMMANDS_AT_ONCE):
            if answer := self._ask(";".join(commands[start : start + COMMANDS_AT_ONCE])).strip():
                raise AdminError(f"HAProxy refuses a limit: {answer.splitlines()[0]}")
