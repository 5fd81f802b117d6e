"""Any text log, by a pattern with named fields, such as `{time}...took {duration}`.

A pattern is looked for anywhere in a line. Three dots stand for any text, and the lines that do not
fit are not jobs. The logs of programs that also write many other lines are read the same way.
"""

import re
import shlex
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import polars as pl

from queuetune.adapters.client.errors import InputError, quoted

from ..reading import LINE, PROBLEM, Layout, OpenedFile
from ..text.stamps import CLOCK, DATED, EPOCH
from .lines import TEXT, tables_of

MAX_QUOTED_LENGTH = 300  # characters of a line in a message
MAX_TRIED, MIN_TYPICAL_SHARE = 20, 0.02  # patterns to suggest, and the lines that one must fit
MAX_OPEN_JOBS = 200_000  # whose arrival is remembered until their last line comes

_NUMBER, _UNIT = (
    r"\d+(?:\.\d+)?(?:e-\d+)?",
    r"(?:ns|[uµμ]s|micros|ms(?:ecs?)?|s(?:ec(?:ond)?s?)?)\b",
)
_TIMES = "time", "start_time", "end_time"
_DURATIONS = "duration", "duration_s", "duration_ms", "duration_us", "duration_ns"
_FIELDS = {
    **dict.fromkeys(_TIMES, f"{DATED}|{EPOCH}|{CLOCK}"),
    **dict.fromkeys(_DURATIONS, _NUMBER),
    "duration": rf"(?:\d+h)?(?:\d+m)?{_NUMBER}(?: ?{_UNIT})?",
    "status": r"\d{3}",
    "method": "[A-Z]+",
    "url": r'[^\s"]+',
    **dict.fromkeys(("class", "hint", "id"), r"[\w./:@-]+"),
}


class MixedLog(NamedTuple):
    pattern: str
    arrival: str | None = None  # an earlier line with the same {id}, whose {time} is when it came


MIXED_LOGS = {
    "uwsgi": MixedLog(
        "} [... {start_time}] {method} {url} => generated ... in {duration} ...(HTTP/... {status})"
    ),
    "rails": MixedLog("{end_time}... Completed {status} ...in {duration_ms}ms"),
    "gin": MixedLog('[GIN] {end_time} | {status} | {duration} |...| {method} "{url}"'),
    "celery": MixedLog(
        "{end_time}... Task {hint}[{id}] succeeded in {duration_s}s",
        arrival="{time}... Task {hint}[{id}] received",
    ),
}
# CloudWatch exports these lines as the messages of a table, whose other rows are no jobs.
LAMBDA_LOG = MixedLog("{end_time}...REPORT RequestId: {id} Duration: {duration_ms} ms")


def regex_of(pattern: str) -> str:
    parts = re.split(r"(\{\w+\}|\.\.\.)", pattern)
    names = [part[1:-1] for part in parts[1::2] if part != "..."]
    if unknown := [name for name in names if name not in _FIELDS or names.count(name) > 1]:
        raise InputError(
            f"--log-pattern: {quoted(unknown[0])} is no field, or stands twice. "
            f"The fields are {', '.join(_FIELDS)}"
        )
    if set(names).isdisjoint(_TIMES):
        raise InputError("--log-pattern: it needs a {time}, {start_time} or {end_time}")
    literals = [re.sub(" +", r"\\s+", pl.escape_regex(part)) for part in parts[::2]]
    fields = [".*?" if p == "..." else f"(?P<{p[1:-1]}>{_FIELDS[p[1:-1]]})" for p in parts[1::2]]
    regex = "".join(map("".join, zip(literals, [*fields, ""], strict=True)))
    return regex.removesuffix(r"\$") + r"\s*$" if pattern.endswith("$") else regex


def count_fitting(lines: pl.Series, pattern: str) -> int:
    try:
        return int(lines.str.contains(regex_of(pattern)).sum())
    except pl.exceptions.ComputeError:
        raise InputError("--log-pattern: it is too long") from None


def open_by_pattern(name: str, log: MixedLog, blocks: Iterator[bytes]) -> OpenedFile:
    regex = regex_of(log.pattern)
    names = re.findall(r"\(\?P<(\w+)>", regex)
    arrivals = _Arrivals(log.arrival) if log.arrival else None

    def split(lines: pl.DataFrame) -> pl.DataFrame:
        table = lines.select(pl.col(TEXT).str.extract_groups(regex).struct.unnest(), LINE)
        if arrivals:
            table = table.with_columns(arrivals.of(lines[TEXT], table["id"]))
        times = (as_usual(pl.col(each)) for each in table.columns if each in (*_TIMES, "came"))
        return table.with_columns(*times, pl.lit(None, pl.String).alias(PROBLEM))

    layout = replace(_layout_of(names), came="came" if arrivals else None)
    return OpenedFile(name, names, tables_of(blocks, split), layout=layout)


def _layout_of(names: list[str]) -> Layout:
    time = next(name for name in ("start_time", "time", "end_time") if name in names)
    duration = next((name for name in _DURATIONS if name in names), None)
    if not (duration or (time != "end_time" and "end_time" in names)):
        raise InputError(
            "--log-pattern: it needs a {duration}, or a {start_time} and an {end_time}"
        )
    layout = Layout(time=time, duration=duration, class_=None, jobs=(pl.col(time).is_not_null(),))
    if time == "end_time":
        return replace(layout, stamp="end")
    return replace(layout, stamp="unclear") if time == "time" and duration else layout


def as_usual(stamp: pl.Expr) -> pl.Expr:
    """Rewrite stamps with the date first. One without a year or a date is put in 2000."""
    return (
        stamp.str.replace(r"^([A-Z][a-z]{2}) +(\d+) (\S+) (\d{4})$", "${2} ${1} ${4} ${3}")
        .str.replace(r"^([A-Z][a-z]{2}) +(\d+) (\S+)$", "${2} ${1} 2000 ${3}")
        .str.replace(f"^({CLOCK})$", "2000-01-01 ${1}")
        .str.replace(" - ", " ", literal=True)
    )


class _Arrivals:
    def __init__(self, pattern: str) -> None:
        self._regex, self._open = regex_of(pattern), dict[str, str]()

    def of(self, lines: pl.Series, ended: pl.Series) -> pl.Series:
        """For each line that ends the job with this id, the stamp of its arrival."""
        came, stamps = lines.str.extract_groups(self._regex).struct.unnest(), []
        for new, stamp, old in zip(came["id"], came["time"], ended, strict=True):
            if new is not None:
                self._open[new] = stamp
            stamps.append(self._open.pop(old, None))
        if len(self._open) > MAX_OPEN_JOBS:
            self._open = dict(list(self._open.items())[-MAX_OPEN_JOBS // 2 :])
        return pl.Series("came", stamps, pl.String)


# Where a duration probably stands in a line, the likeliest first.
_NAMED = r"(?<![A-Za-z])(?i:took|duration|elapsed|latency|(?:response|request|total)?time|taken|rt"
_TOOK = _NAMED + r")(?:_\w+|[A-Z][a-z]\w*)?[\"']?[=: ]+[\"']?"
_WITH_UNIT = rf"(?:\d+h)?(?:\d+m)?{_NUMBER} ?{_UNIT}"
_GUESSES = (
    rf"(?:{_TOOK}|\b(?:in|after) )(?P<at>{_WITH_UNIT})",
    rf"(?<![\w./-])(?P<at>{_WITH_UNIT})",
    rf"{_TOOK}(?P<at>{_NUMBER})(?![\w.:-])",
)
_REQUEST = r"\b(GET|POST|PUT|PATCH|DELETE|HEAD)\b\W*?(https?:/)?/"


def unknown_text(lines: pl.Series) -> InputError:
    """The error for an unknown format. It quotes a typical line, and a pattern that reads it."""
    lines = lines.str.head(2000)
    texts, requests = lines.to_list() or [""], lines.filter(lines.str.contains(_REQUEST))
    suggested = [_suggestion(line) for line in texts]
    counts = Counter(filter(None, suggested))
    ranked = sorted(dict(counts.most_common(MAX_TRIED)), key=lambda each: each[0])
    best = next((each for each in ranked if _is_typical(each[1], lines, len(requests))), None)
    usual = requests.to_list() or texts
    line = texts[suggested.index(best)] if best else usual[len(usual) // 2]
    shown = repr(line[:MAX_QUOTED_LENGTH]) + "..." * (len(line) > MAX_QUOTED_LENGTH)
    text = f"this text is of no known format. A typical line is\n  {shown}\n"
    if not best:
        return InputError(
            f"{text}Such lines do not seem to have both a time and a duration. If they do, "
            "describe them, with three dots for any text, as in --log-pattern "
            "'{time}...took {duration}'. Or give a web server's own format string as --log-format"
        )
    return InputError(
        f"{text}Give a web server's own format string as --log-format. Or describe the lines, with "
        "three dots for any text; {status}, {method}, {url} and {class} are fields too. For this "
        f"one:\n  --log-pattern {shlex.quote(best[1])}"
    )


def _is_typical(pattern: str, lines: pl.Series, requests: int) -> bool:
    """Whether it fits about a line for each request, and not only those of the program's start."""
    fitting = lines.str.contains(regex_of(pattern)).arg_true()
    least = requests / 2 if requests else MIN_TYPICAL_SHARE * len(lines)
    return len(fitting) >= max(least, 1) and fitting[-1] >= len(lines) // 2


def _suggestion(line: str) -> tuple[int, str] | None:
    """How unlikely the guess of the duration is, and the pattern."""
    if not (stamp := re.search(DATED, line) or re.search(f"{EPOCH}|{CLOCK}", line)):
        return None
    rest = f"{line[: stamp.start()]}{'_' * len(stamp[0])}{line[stamp.end() :]}"
    for rank, guess in enumerate(_GUESSES):
        if found := re.search(guess, rest):
            for words in (1, 2, 4, 99):
                pattern = _around(line, stamp.span(), found.span("at"), words)
                read = pattern.isprintable() and re.search(regex_of(pattern), line)
                if read and (read["time"], read["duration"]) == (stamp[0], found["at"]):
                    return rank, pattern
    return None


def _around(line: str, stamp: tuple[int, int], duration: tuple[int, int], words: int) -> str:
    """A pattern that keeps so many words before the duration, but none that may vary."""
    start, end = duration
    before = line[stamp[1] if stamp[0] < start else 0 : start]
    kept = "".join(re.findall(r"\S+\s*|\s+", before)[-words:])
    kept = re.sub(r"[^\s=:|(\[]*[\d/{}][^\s=|]*|\t", lambda m: " " if m[0] == "\t" else "...", kept)
    field = f"{kept}{{duration}}{'$' * (not line[end:].strip() and line[end - 1].isdigit())}"
    pattern = f"{{time}}...{field}" if stamp[0] < start else f"{field}...{{time}}"
    return re.sub(r"(\.\.\.)+", "...", pattern)
