"""Logs with one record a line: web servers, HAProxy, the Standard Workload Format and sacct."""

import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import polars as pl

from .reading import LINE, PROBLEM, OpenedFile

_BRACKETED = r"\[(?P<time>\d\d?/\w{3}/\d{4}:[^\]]+)\]"
_ACCESS = (
    rf'^(?P<host>\S+) .*?{_BRACKETED} +"(?:(?P<method>[A-Z]+) +(?P<path>/[^/ ?"]*)?)?.*?"'
    r" +(?P<status>\d{3}|-) +(?P<size>\d+|-)"
)
# HTTP has five timers (request, queue, connect, response, total), and TCP three.
_HAPROXY = (
    rf"{_BRACKETED} (?P<frontend>\S+) (?P<backend>[^/ ]+)/(?P<server>\S+) "
    r"(?P<timers>-?\d+/-?\d+/(?:-?\d+/-?\d+/)?\+?-?\d+) "
)
_NUMBER = r"-?\d+(?:\.\d+)?"
_SWF_FIELDS = {2: "time", 4: "size", 12: "user", 13: "group", 15: "queue", 16: "partition"}
_SWF = r"^\s*" + r"\s+".join(
    f"(?P<{_SWF_FIELDS[n]}>{_NUMBER})" if n in _SWF_FIELDS else _NUMBER for n in range(1, 19)
)
_SLURM_TIME = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d|Unknown|None")
_XDMOD_FIELDS = 26  # Open XDMoD's sacct command, whose fourth field is the partition


def _number(name: str) -> pl.Expr:
    return pl.col(name).cast(pl.Float64, strict=False)


def _haproxy_size() -> pl.Expr:
    """The seconds at the server. A timer of -1 means that the request never got that far."""
    timers = pl.col("timers").str.split("/").cast(pl.List(pl.Float64), strict=False)
    before = pl.when(timers.list.len() == 5).then(timers.list.head(2).list.sum())
    seconds = (timers.list.last() - before.otherwise(timers.list.first())) / 1000
    return pl.when(timers.list.min() >= 0).then(seconds.clip(0))


@dataclass(frozen=True)
class _Log:
    name: str
    pattern: str
    size: pl.Expr
    size_is: str
    class_: str = "none"
    time_unit: str | None = None


_LOGS = (
    _Log("haproxy", _HAPROXY, _haproxy_size(), "seconds at the server", "backend"),
    _Log("access-log", _ACCESS, _number("size"), "bytes sent"),
    _Log("swf", _SWF, pl.when(_number("size") >= 0).then(_number("size")), "run time", "none", "s"),
)


def open_log(head: bytes, rest: Iterator[bytes]) -> OpenedFile | None:
    """None unless a good part of the first lines are of one of these formats."""
    sample = _lines(head[:200_000].rpartition(b"\n")[0] + b"\n", 1)["text"].head(200)
    blocks = itertools.chain([head], rest)
    for log in _LOGS:
        if len(sample) and sample.str.contains(log.pattern).sum() >= len(sample) / 10:
            return _open_pattern(log, blocks)
    return _open_sacct(sample.to_list(), blocks) if len(sample) else None


def _lines(block: bytes, first: int) -> pl.DataFrame:
    lines = pl.DataFrame({"text": block.decode().split("\n")[:-1]}, schema={"text": pl.String})
    lines = lines.with_columns(pl.int_range(first, first + len(lines)).alias(LINE))
    return lines.filter(~pl.col("text").str.contains(r"^\s*(;|#|$)"))


def _tables(
    blocks: Iterator[bytes], split: Callable[[pl.DataFrame], pl.DataFrame]
) -> Iterator[pl.DataFrame]:
    first = 1
    for block in blocks:
        yield split(_lines(block, first))
        first += block.count(b"\n")


def _open_pattern(log: _Log, blocks: Iterator[bytes]) -> OpenedFile:
    def split(lines: pl.DataFrame) -> pl.DataFrame:
        fields = lines.select(pl.col("text").str.extract_groups(log.pattern).struct.unnest(), LINE)
        problem = pl.when(pl.col("time").is_null()).then(pl.lit(f"not a line of {log.name}"))
        return fields.with_columns(log.size.alias("size"), problem.alias(PROBLEM))

    names = list(dict.fromkeys([*re.findall(r"\?P<(\w+)>", log.pattern), "size"]))
    tables = _tables(blocks, split)
    return OpenedFile(log.name, names, tables, ",", log.time_unit, log.class_, log.size_is)


def _open_sacct(sample: list[str], blocks: Iterator[bytes]) -> OpenedFile | None:
    first = [field.strip() for field in sample[0].split("|")]
    names = [field.lower() for field in first]
    has_header = "submit" in names and not {"jobid", "jobidraw"}.isdisjoint(names)
    if not has_header:
        # In their usual order: submit, perhaps eligible, start and end.
        times = [n for n, field in enumerate(first) if _SLURM_TIME.fullmatch(field)]
        if len(times) not in (3, 4) or not re.fullmatch(r"\d[\w.+\[\]%,-]*", first[0]):
            return None
        roles = {0: "jobid", times[0]: "submit", times[-2]: "start", times[-1]: "end"}
        if len(first) >= _XDMOD_FIELDS and times[0] == 10:
            roles[3] = "partition"
        names = [roles.get(n, str(n + 1)) for n in range(len(first))]
    places = {name: names.index(name) for name in names}

    def split(lines: pl.DataFrame) -> pl.DataFrame:
        fields = pl.col("text").str.split("|")
        columns = [fields.list.get(n, null_on_oob=True).alias(name) for name, n in places.items()]
        table = lines.filter((pl.col("text") != sample[0]) | (not has_header)).select(
            *columns, LINE
        )
        step = pl.col("jobid" if "jobid" in places else "jobidraw").str.contains(".", literal=True)
        return table.with_columns(pl.when(step).then(pl.lit("a step of a job")).alias(PROBLEM))

    class_ = "partition" if "partition" in places else "none"
    return OpenedFile("sacct", list(places), _tables(blocks, split), log_class=class_)
