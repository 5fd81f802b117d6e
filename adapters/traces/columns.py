"""Which column means what."""

import difflib
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from queuetune.adapters.client.errors import InputError, quoted

from .reading import Options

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
    "enqueuedat enqueuetime queuedat createdat created eventtime datetime epoch t date",
    "class": "class jobclass classname priority category tenant queue partition type kind",
    "size": "size servicetime service duration runtime work bytes length len tokens totaltokens",
    "event": "event eventtype",
    "hint": "hint",
    "start": "start starttime startedat started begin",
    "end": "end endtime endedat finish finishtime finishedat finished completedat departure",
    "input tokens": "contexttokens inputlength inputtokens prompttokens requesttokens",
    "output tokens": "generatedtokens outputlength outputtokens completiontokens responsetokens",
    "clock": "time timeofday",
    "date": "date day",
}
NAMES = {role: names.split() for role, names in _NAMES.items()}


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

    def describe(self) -> dict[str, str]:
        size = " + ".join(
            name if weight == 1 else f"{name} * {weight:g}" for name, weight in self.size.items()
        )
        roles = {
            "time": f"{self.date} and {self.time}" if self.date else self.time,
            "class": self.class_ or "none: every job is of class 'default'",
            "event": self.event,
            "hint": self.hint,
            "size": f"{self.end} - {self.start}, in seconds" if self.end else size,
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
    times = [split_name(options.time_column)[0]] if options.time_column else NAMES["time"]
    if keys.isdisjoint([*times, *NAMES["start"]]):
        return 0
    return 1 + sum(not keys.isdisjoint(usual) for usual in NAMES.values())


def choose_columns(names: Sequence[str], options: Options) -> Columns:
    def find(role: str, flag: str | None = None) -> str | None:
        if flag is not None:
            return _named(flag, role, names)
        found = (name for key in NAMES[role] for name in free if split_name(name)[0] == key)
        return next(found, None)

    flags = options.time_column, options.class_column, options.size_column, options.event_column
    taken = {_named(flag, "", names, quiet=True) for flag in flags if flag}
    free = [name for name in names if name not in taken]
    time = find("time", options.time_column) or find("start")
    if time is None:
        raise InputError(f"no column gives the time among {_listed(names)}: use --time-column")
    if names.count(time) > 1:
        raise InputError(f"two columns are named {quoted(time)}: rename one")
    date = find("date") if time == find("clock") else None
    event = find("event", options.event_column)

    size: dict[str, float] = {}
    start = end = None
    if column := find("size", options.size_column):
        size = {column: TIME_UNITS[split_name(column)[1] or "s"]}
    elif find("output tokens") and (prompt := find("input tokens")):
        # A model reads a prompt's token about 20 times as fast as it writes one.
        size = {str(find("output tokens")): 1.0, prompt: 0.05}
    elif not event and find("end"):
        start, end = find("start") or time, find("end")
    class_ = find("class", options.class_column)
    unit = split_name(time)[1]
    if not unit and {"timestamp", "input_length", "output_length"} <= set(names):
        unit = "ms"  # Mooncake's traces
    return Columns(
        time, date, class_, event, size, start, end, unit, find("hint", options.hint_column)
    )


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
    cure = f"did you mean {quoted(close[0])}?" if close else f"there are {_listed(names)}"
    raise InputError(f"--{role}-column: no column is named {quoted(flag)}; {cure}")


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(quoted, names[:12])) + (", ..." if len(names) > 12 else "")
