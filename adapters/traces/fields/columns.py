"""Which column means what."""

import difflib
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from queuetune.adapters.client.errors import InputError, quoted

from ..reading import Layout, Options, Stamp

TIME_UNITS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_UNIT_WORDS = {
    "ns": "ns nanos nanoseconds",
    "us": "us μs usec micros microseconds",
    "ms": "ms msec millis milliseconds",
    "s": "s sec secs seconds",
    "min": "min minutes",
    "h": "h hours",
    "d": "days",
}
UNIT_OF_WORD = {word: unit for unit, words in _UNIT_WORDS.items() for word in words.split()}

# For each role, the usual names, best first. Case, spaces and punctuation do not count.
_NAMES = {
    "time": "time arrival arrivaltime arrivedat arrived timestamp ts submit submittime submittedat "
    "enqueuedat enqueuetime queuedat createdat created eventtime datetime epoch t date "
    "timeiso8601 timelocal creationtime",
    "class": "class jobclass classname priority category tenant queue partition type kind",
    "service": "servicetime",
    "duration": "duration requesttime requestduration responsetime elapsed elapsedtime timetaken "
    "latency httprequestlatency upstreamresponsetime totaltime took",
    "size": "size service runtime work",
    "bytes": "bytes length len tokens totaltokens bodybytessent bytessent scbytes sentbytes "
    "downstreamcontentsize responsebodysize",
    "event": "event eventtype",
    "hint": "hint",
    "start": "start starttime startedat started begin begintime startts starttimestamp "
    "scheduledtime",
    "end": "end endtime endedat finish finishtime finishedat finished completedat completed "
    "completiontime departure departuretime endts endtimestamp endtimeunixnano deletiontime",
    "status": "status statuscode responsecode scstatus downstreamstatus responsestatus httpstatus "
    "datatagsstatus tagshttpstatuscode httpresponsestatuscode httprequeststatus resstatuscode",
    "method": "method requestmethod csmethod httpmethod datatagsmethod reqmethod",
    "url": "url uri requesturi requestpath requesturl csuristem csuri path endpoint datatagsurl "
    "requrl httprequestrequesturl",
    "request line": "request requestline",
    "application": "localendpointservicename servicename",
    "input tokens": "contexttokens inputlength inputtokens prompttokens requesttokens",
    "output tokens": "generatedtokens outputlength outputtokens completiontokens responsetokens",
    "clock": "time timeofday",
    "date": "date day",
}
NAMES = {role: names.split() for role, names in _NAMES.items()}

_STATISTIC = re.compile(
    r"(?i)\d%|/s(ec)?$|(?<![a-z])(p\d\d+|percentile|median|average|avg|mean|count|rps|qps|throughput)(?![a-z])"
).search

ROUTE = "route"  # the column that is made from a URL


@dataclass(frozen=True)
class Columns:
    """The file's own names. The size is a sum of weighted columns, or else `end` - `start`."""

    time: str
    date: str | None  # where the day has a column of its own
    class_: str | None
    event: str | None
    size: dict[str, float]
    start: str | None
    end: str | None
    time_unit: str | None
    hint: str | None
    stamp: Stamp  # which end of the size the time marks
    is_latency: bool  # whether the size is a duration, which may include waiting
    unit: str | None  # of a size that is a length of time, if anything states it
    status: str | None
    route: str | None
    is_amount: bool  # whether the size counts bytes or tokens, which say nothing of seconds

    def describe(self) -> dict[str, str]:
        size = " + ".join(
            name if weight == 1 or self.unit else f"{name} * {weight:g}"
            for name, weight in self.size.items()
        )
        size += f", in {self.unit}" if self.unit else ""
        roles = {
            "time": f"{self.date} and {self.time}" if self.date else self.time,
            "class": self.class_ or "none: every job is of class 'default'",
            "event": self.event,
            "hint": self.hint,
            "size": size or (self.end and f"{self.end} - {self.start or self.time}, in seconds"),
        }
        return {f"{role} column": name for role, name in roles.items() if name}


def split_name(name: str) -> tuple[str, str | None]:
    """A column's name without case, spaces and its unit, and that unit if it is one of time."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name)).casefold()
    words = re.findall(r"[^\W_]+", name)
    if len(words) > 1 and words[-1] in (*UNIT_OF_WORD, "bytes", "utc"):
        return "".join(words[:-1]), UNIT_OF_WORD.get(words[-1])
    return "".join(words), None


def count_known(names: Sequence[str], options: Options) -> int:
    """How much a row looks like a header: its recognised names, if one can give the time."""
    keys = {split_name(name)[0] for name in names}
    flag = options.time_column or options.start_column or options.end_column
    times = [split_name(flag)[0]] if flag else NAMES["time"]
    if keys.isdisjoint([*times, *NAMES["start"], *NAMES["end"]]):
        return 0
    return 1 + sum(not keys.isdisjoint(usual) for usual in NAMES.values())


def usual(role: str, names: Sequence[str]) -> str | None:
    keys = [split_name(name)[0] for name in names]
    found = next((names[keys.index(key)] for key in NAMES[role] if key in keys), None)
    if found is None and role == "duration" and (nested := [name for name in names if "." in name]):
        last = [name.rpartition(".")[2] for name in nested]  # as in http.request.duration
        return nested[last.index(inner)] if (inner := usual(role, last)) else None
    return found


class _Chooser:
    """A flag comes first, then the layout, then the usual names among the columns left."""

    def __init__(self, names: Sequence[str], options: Options, layout: Layout) -> None:
        self._names, self._options, self._layout = names, options, layout
        roles = "time", "class", "size", "event", "start", "end"
        flags = (getattr(options, f"{role}_column") for role in roles)
        taken = {_named(flag, "", names, quiet=True) for flag in flags if flag} | {layout.time}
        self._free = [name for name in names if name not in taken]

    def find(self, role: str, stated: str | None = None) -> str | None:
        if (flag := getattr(self._options, f"{role}_column", None)) is not None:
            return _named(flag, role, self._names)
        if stated is not None:
            return stated if stated in self._names and stated != "none" else None
        return usual(role, self._free)

    def times(self) -> tuple[str, str | None, str | None, Stamp]:
        """The columns of the time, a later start and the end; and what the time marks."""
        options, stamp = self._options, self._layout.stamp
        time = self.find("time", self._layout.time)
        start = self.find("start")
        end = self.find("end")
        if time and time == end:
            return time, None, None, "end"
        if time is None and start is None and end:
            return end, None, None, "end"
        if options.start_column and not options.time_column and stamp != "start":
            time = None
        if time is None or time == start:
            time, start, stamp = start, None, "start"
        elif options.time_column and time not in (self._layout.time, usual("time", self._names)):
            stamp = "start"
        if time is None:
            raise InputError(
                f"no column gives the time among {listed(self._names)}: use --time-column. "
                "A log whose lines have no time gets one from `kubectl logs --timestamps`"
            )
        if self._names.count(time) > 1:
            raise InputError(f"two columns are named {quoted(time)}: rename one")
        return time, start if stamp == "start" else None, end, stamp

    def size(self, has_end: bool) -> tuple[str | None, bool]:
        """The column of a job's size, and whether that is a duration."""
        flag, layout = self._options.size_column, self._layout
        if flag == "bytes" and not _named(flag, "", self._names, quiet=True):
            return usual("bytes", self._names) or _named("size", "size", self._names), False
        if flag or layout.duration or layout.size:
            column = self.find("size", layout.duration or layout.size)
            is_timed = column == layout.duration or usual("duration", [column or ""])
            return column, bool(column and (is_timed or self._options.duration_unit))
        if service := self.find("service"):
            return service, False
        if duration := None if self._options.end_column and has_end else self.find("duration"):
            return duration, True
        plain = None if self._options.end_column or layout.is_log else self.find("size")
        if not plain and self.find("output tokens") and self.find("input tokens"):
            return None, False  # They say more than their total.
        return plain or (None if has_end else self.find("bytes")), False


def choose_columns(names: Sequence[str], options: Options, layout: Layout) -> Columns:
    check_is_no_summary(names, options)
    chooser = _Chooser(names, options, layout)
    find, (time, start, end, stamp) = chooser.find, chooser.times()
    date = find("date") if time == usual("clock", names) else None
    event = None if layout.is_log and not options.event_column else find("event")

    size: dict[str, float] = {}
    (column, is_latency), unit = chooser.size(bool(end and not event)), None
    if column:
        stated = layout.unit if column == layout.duration else None
        unit = options.duration_unit or stated or split_name(column)[1]
        size, end = {column: TIME_UNITS[unit or "s"]}, None
    elif find("output tokens") and (prompt := find("input tokens")):
        # A model reads a prompt's token about 20 times as fast as it writes one.
        size, end = {str(find("output tokens")): 1.0, prompt: 0.05}, None
    elif event or options.size_column:
        end = None
    if not (size or end or event or options.size_column) and layout.needs_duration:
        raise InputError(
            f"no field says how long a request took, among {listed(names)}. Name it with "
            "--size-column and --duration-unit. With --size-column none, each line is a job"
        )
    is_latency = not event and (is_latency or bool(end))
    time_unit = split_name(time)[1]
    if not time_unit and {"timestamp", "input_length", "output_length"} <= set(names):
        time_unit = "ms"  # Mooncake's traces
    hint = find("hint", layout.hint) or (
        ROUTE if is_latency and ROUTE in names and not options.hint_column else None
    )
    return Columns(
        time,
        date,
        find("class", layout.class_),
        event,
        size,
        start if is_latency else None,
        end,
        time_unit,
        hint,
        stamp if is_latency else "start",
        is_latency,
        unit,
        find("status") if is_latency else None,
        next((each for each in (ROUTE, layout.hint) if is_latency and each in names), None),
        not (is_latency or unit) and (layout.size_is == "bytes sent" or any(map(_is_amount, size))),
    )


def _is_amount(name: str) -> bool:
    roles = "bytes", "input tokens", "output tokens"
    return "bytes" in name.lower() or any(usual(role, [name]) for role in roles)


def check_is_no_summary(names: Sequence[str], options: Options) -> None:
    statistics = [name for name in names if _STATISTIC(name)]
    has_size = any(usual(role, names) for role in ("duration", "size", "service", "event", "end"))
    if len(statistics) >= 2 and not (has_size or options.size_column):
        raise InputError(
            f"each row sums up many requests, as the columns {listed(statistics[:4])} show, so "
            "there are no jobs in it. Export one row for each request"
        )


def column_named(flag: str, what: str, names: Sequence[str]) -> str:
    if flag == "none" or (found := _named(flag, what, names, quiet=True)) is None:
        raise InputError(f"--{what}: no column is named {quoted(flag)}; there are {listed(names)}")
    return found


def _named(flag: str, role: str, names: Sequence[str], quiet: bool = False) -> str | None:
    """The column that a flag names, or numbers from 1. `none` names no column."""
    if flag in names:
        return flag
    for name in names:
        if split_name(name) == split_name(flag):
            return name
    if flag.isascii() and flag.isdigit() and 1 <= int(flag) <= len(names):
        return names[int(flag) - 1]
    if quiet or (flag == "none" and role != "time"):
        return None
    close = difflib.get_close_matches(flag, names, n=1)
    cure = f"did you mean {quoted(close[0])}?" if close else f"there are {listed(names)}"
    raise InputError(f"--{role}-column: no column is named {quoted(flag)}; {cure}")


def listed(names: Sequence[str]) -> str:
    return ", ".join(map(quoted, names[:12])) + (", ..." if len(names) > 12 else "")
