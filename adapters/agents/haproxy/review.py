"""Reads HAProxy's config at the agent's start, for what would make its counts wrong."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from .config import table_of

_PROXIES = "defaults", "frontend", "listen", "backend"
_SECTION = re.compile(
    "|".join(_PROXIES) + "|global|ring|peers|resolvers|userlist|mailers|cache|program|traces"
    "|http-errors|fcgi-app|log-forward|log-profile|crt-store|acme"
)
_BREAKS_THE_LOG = {
    "dontlog-normal": "so the end of a request is never logged",
    "logasap": "so a request is logged before its end",
}


class Problem(NamedTuple):
    text: str  # with the cure
    is_fatal: bool = False


class _Section(NamedTuple):
    kind: str
    name: str
    lines: list[str]  # those of its defaults first

    def has_option(self, name: str) -> bool:
        said = [line for line in self.lines if line in (f"option {name}", f"no option {name}")]
        return bool(said) and not said[-1].startswith("no")

    def has(self, pattern: str) -> bool:
        return any(re.match(pattern, line) for line in self.lines)

    def leads_to(self, backend: str) -> bool:
        return self.has(rf"(default_backend|use_backend) {re.escape(backend)}( |$)")


def read_config(paths: Iterable[str]) -> str | None:
    """None if we cannot, as from another container. A relative path is not ours to follow."""
    try:
        named = [Path(each) for each in paths]
        files = [f for each in named for f in (sorted(each.glob("*.cfg")) or [each])]
        is_ours = files and all(each.is_absolute() for each in files)
        return "\n".join(each.read_text(errors="replace") for each in files) if is_ours else None
    except OSError:
        return None


def uses_sc1(config: str, backend: str) -> bool:
    """Whether rules of the operator's track that counter, for any request of the backend."""
    return any(
        each.has(r"(http|tcp)-re\w+ .*track-sc(1 |\(1\))(?!var\(txn.queuetune)")
        for each in _sections(config)
        if each.name == backend or each.leads_to(backend) or each.has(r"use_backend \S*%")
    )


def problems_in(config: str, backend: str) -> Iterator[Problem]:
    sections, table = list(_sections(config)), table_of(backend)
    for each in sections:
        is_ours = each.name == backend and each.kind != "frontend"
        if each.kind != "backend" and (is_ours or each.leads_to(backend)):
            yield from _of_frontend(each, table)
        if is_ours:
            yield from _of_backend(each, table)


def _of_frontend(frontend: _Section, table: str) -> Iterator[Problem]:
    place = f"{frontend.kind} {frontend.name}"
    if not frontend.has(rf"log ring@{re.escape(table)} "):
        yield Problem(f"{place} lacks the log lines of --print-config")
    for option, effect in _BREAKS_THE_LOG.items():
        if frontend.has_option(option):
            yield Problem(
                f"{place} has `option {option}`, {effect}: add `no option {option}`", True
            )
    if not frontend.has(r"option httplog|option httpslog|option tcplog|log-format "):
        yield Problem(f"{place} needs `option httplog` or a log-format")
    if frontend.has(r"(http|tcp)-request .*track-sc2 (?!var\(txn.queuetune)"):
        yield Problem(f"{place} tracks sc2, which our lines need: use sc0")


def _of_backend(backend: _Section, table: str) -> Iterator[Problem]:
    place = f"{backend.kind} {backend.name}"
    if not backend.has(r"http-request deny .*queuetune_full"):
        yield Problem(f"{place} lacks the lines that --print-config gives now", True)
    ours = next((n for n, line in enumerate(backend.lines) if f"table {table}" in line), 0)
    for line in backend.lines[:ours]:
        if line.startswith("http-request allow"):
            is_for_all = line == "http-request allow"
            text = f"{place} has `{line}` before our lines, so those requests have no limit"
            yield Problem(f"{text}: put our lines first", is_for_all)
    if backend.has_option("abortonclose"):
        yield Problem(
            f"{place} has `option abortonclose`. A request whose client hangs up then stops "
            "counting, also for maxconn, while the app may still work on it: add "
            "`no option abortonclose`, unless the app stops such work"
        )


def _sections(config: str) -> Iterator[_Section]:
    """The proxies. What stands under `.if` may not be in force, so little of that counts."""
    defaults: dict[str, list[str]] = {"": []}  # by name; the latest has none too
    found: list[_Section] = []
    lines: list[str] = []
    depth = 0
    for words in filter(None, (line.partition("#")[0].split() for line in config.splitlines())):
        depth += (words[0] == ".if") - (words[0] == ".endif")
        if not _SECTION.fullmatch(words[0]):
            line = " ".join(words)
            lines += [line] if not depth or re.search("queuetune|track-sc", line) else []
            continue
        kind, name, parent = words[0], "".join(words[1:2]), words[-1] if "from" in words else None
        lines = list(defaults.get(parent or "", [])) if parent or kind != "defaults" else []
        if kind == "defaults":
            defaults[""] = defaults[name] = lines
        elif kind in _PROXIES:
            found.append(_Section(kind, name, lines))
    yield from found
