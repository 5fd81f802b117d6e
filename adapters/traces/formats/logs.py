"""Logs with one record a line, as data: a pattern for the line, and what its fields mean."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace

import polars as pl

from queuetune.adapters.client.errors import InputError, quoted

from ..fields.layouts import hung_up_at_envoy, method_and_url_in, number
from ..reading import LINE, PROBLEM, Layout, Notes, OpenedFile, Options, Stamp
from .lines import TEXT, first_lines, tables_of
from .templates import DURATIONS, pattern_of, template_of

# The shares of the first lines that make a file a log, and a field one of its own.
MIN_FITTING_SHARE, MIN_FIELD_SHARE = 0.1, 0.7
# A bare number is surely in microseconds if its median is above this. As milliseconds, most
# requests would have taken longer than the minute for which a proxy usually waits.
MIN_MICROSECONDS = 60_000

_ACCESS = (
    r"^(?P<host>\S+) .*?\[(?P<time>\d\d?/\w{3}/\d{4}:[^\]]+|\d{4}-\d\d-\d\dT[^\]]+)\] +"
    r'(?:\S+ +)?"(?P<request>.*?)" +(?P<status>\d{1,3}|-) +(?P<bytes>\d+|-)(?P<rest>.*)'
)
# What may follow in an access log, once its quoted texts are emptied: the tool, a pattern for the
# duration, its unit, and the stamp.
_TAIL = (
    pl.col("rest")
    .str.replace_all(r'([ =])"(\d+(?:\.\d+)?[a-zµ]{0,2})"', "${1}${2}")
    .str.replace_all(r'"(?:[^"\\]|\\.)*"', '""')
)
_KEY = r"(?i)\b(?:rt|reqtime|req_time|request_time|duration|response_time|time_taken)[=:] ?"
_WITH_UNIT, _NO_INTEGERS = r"([\d.]+(?:ms|us|µs|ns|s))\b", r"(?: +\S*[^\d\s]\S*)*"
_TAILS: tuple[tuple[str, str, str | None, Stamp], ...] = (
    ("Traefik", r" \d+ \S+ \S+ (\d+)ms\s*$", "ms", "start"),
    ("ingress-nginx", r'" \d+ (\d+\.\d{3}) \[', "s", "end"),
    ("", _KEY + _WITH_UNIT, "s", "unclear"),
    ("nginx", rf"{_KEY}(\d+\.\d+)", "s", "end"),
    ("", rf"{_KEY}(\d+)", None, "unclear"),
    ("Apache", r"[ *]\d+/(\d+)\**\s*$", "us", "unclear"),  # %T/%D
    ("", f" {_WITH_UNIT}", "s", "unclear"),
    ("nginx", r" (\d+\.\d{3})(?: |$)", "s", "end"),
    ("gunicorn", r" (\d+\.\d{6})(?: |$)", "s", "end"),
    ("", rf"^{_NO_INTEGERS} +(\d+){_NO_INTEGERS}\s*$", None, "unclear"),
)
_SWF_FIELDS = {
    2: "time",
    3: "wait",
    4: "size",
    12: "user",
    13: "group",
    15: "queue",
    16: "partition",
}
_SWF = r"^\s*" + r"\s+".join(
    rf"(?{f'P<{_SWF_FIELDS[n]}>' if n in _SWF_FIELDS else ':'}-?\d+(?:\.\d+)?)"
    for n in range(1, 19)
)
_ELB = (
    "${word} ${host} ${word} ${word} ${duration_s} ${word} ${status} ${word} ${word} ${bytes} "
    '"${request}" '
)
# In TCP mode it has no part in double angles.
_HAPROXY = (
    "[${time}] ${frontend} ${backend}/${server} <<${TR}/>>${Tw}/${Tc}/<<${Tr}/>>${Ta} "
    '<<${status} ${bytes} ${word} ${word} ${ending} ${count}/<<${_} "${request}">>>>'
)
_ENVOY = '[${time}] "${request}" ${status} ${flags} ${_}${count} ${bytes} ${duration_ms} ${word} "'
_HAPROXY_CLF = (
    '[${time}] "${request}" ${status} ${bytes} "${_}" "${_}" ${count} ${fraction} "${frontend}" '
    '"${backend}" "${server}" ${TR} ${Tw} ${Tc} ${Tr} ${Ta} ${ending} '
)
# An ALB writes -1 for the time at a target that never answered, but also when the request came.
_ALB_CAME = r'(?:.*" \S+ (?P<came>\d{4}-\S+Z) ")?'
_SQUID = (
    r"^(?P<end_time>\d{9,10}\.\d{3}) +(?P<duration_ms>\d+) +(?P<host>\S+) +"
    r"[A-Z_]+/(?P<status>\d{3}) +(?P<bytes>\d+) +(?P<method>\S+) +(?P<url>\S+)"
)
_IDLE = (
    "%Tt includes the time for which a connection was idle before the request, so the durations "
    "may be far too long. Log %Ta instead"
)


def _known(name: str) -> pl.Expr:
    return pl.when(number(name) >= 0).then(number(name))


def _pbs(key: str) -> pl.Expr:
    return pl.col("fields").str.extract(rf"(?:^| ){key}=([^0 ]\S*)")


def _of_fields(names: list[str]) -> Layout:
    """For a pattern with the fields of templates.py."""
    time = next((name for name in ("finer_end_time", "time", "end_time") if name in names), None)
    if time is None:
        raise InputError("--log-format: it has no time, such as $time_local, %t or %tr")
    layout = Layout(time=time, stamp="start" if time == "time" else "end")
    sizes = ("bytes", "size") if "bytes" in names else ()
    derived = dict.fromkeys(sizes, number("bytes").fill_null(0))  # Apache writes - for 0.
    if "request" in names:
        derived["method"], derived["url"] = method_and_url_in(pl.col("request"))
        derived["path"] = pl.col("request").str.extract(r"^[A-Z]+ +(/[^/ ?]*)")
    if "fraction" in names:
        seconds = r"(\d\d:\d\d:\d\d|^\d{10})([ Z+-]|$)"
        derived[time] = pl.col(time).str.replace(seconds, "${1}." + pl.col("fraction") + "${2}")
    if {"Ta", "Tt"} & set(names):
        derived["wait"] = _known("Tw") / 1000 if "Tw" in names else pl.lit(0.0)
        milliseconds, warning = _time_at_server(names)
        derived["size"] = (milliseconds / 1000).clip(0)
        # A timer of -1 means that the request never got that far.
        refused = pl.any_horizontal(number(n) < 0 for n in ("Tw", "Tc", "Ta", "Tt") if n in names)
        layout = replace(layout, duration="size", unit="s", size_is="seconds at the server")
        layout = replace(layout, wait="wait", refused=refused, warning=warning)
        layout = replace(layout, class_="backend" if "backend" in names else "none")
    elif "duration_d" in names and "duration_us" not in names and "duration_ms" not in names:
        layout = replace(layout, duration="duration_d")
    elif duration := next((name for name in DURATIONS if name in names), None):
        layout = replace(layout, duration=duration, unit=DURATIONS[duration])
    elif "upstream_s" in names:  # with a time for each server that was tried
        times = (
            pl.col("upstream_s").str.extract_all(r"[\d.]+").cast(pl.List(pl.Float64), strict=False)
        )
        derived["upstream_s"] = pl.when(times.list.len() > 0).then(times.list.sum())
        layout = replace(layout, duration="upstream_s", unit="s")
    elif "bytes" in names:
        layout = replace(layout, size="size", size_is="bytes sent")
    if "came" in names:
        ended, came = (pl.col(each).str.to_datetime("%+", strict=False) for each in (time, "came"))
        derived["duration_s"] = _known("duration_s").fill_null(
            (ended - came).dt.total_microseconds() / 1e6
        )
    if "flags" in names:
        layout = replace(layout, timed_out=hung_up_at_envoy("flags"))
    elif "ending" in names:  # HAProxy's CH: the client left while the server had not yet answered.
        layout = replace(layout, timed_out=pl.col("ending").str.starts_with("CH"))
    if "request" in names:  # Envoy logs a TCP connection so.
        layout = replace(layout, jobs=(pl.col("request").ne_missing("- - -"),))
    return replace(layout, derived=derived)


def _time_at_server(names: list[str]) -> tuple[pl.Expr, str | None]:
    """The milliseconds at the server by HAProxy's timers, and what is wrong with them."""

    def summed(*timers: str) -> pl.Expr:
        return sum(
            (number(each).fill_null(0).clip(0) for each in timers if each in names), pl.lit(0)
        )

    if "Ta" in names:
        return number("Ta") - summed("TR", "Tw"), None
    if "Tq" in names:  # It is Th + Ti + TR.
        return number("Tt") - summed("Tq", "Tw"), None
    whole = number("Tt") - summed("Th", "Ti", "TR", "Tw")
    if "Ti" in names or {"TR", "Tr", "status", "request", "url"}.isdisjoint(names):  # or it is TCP
        return whole, None
    if "Tr" in names:
        return pl.when(number("Tr") < 0).then(whole).otherwise(summed("Tc", "Tr", "Td")), None
    return whole, _IDLE


# The format, its pattern, and its layout unless that follows from the fields.
_LOGS: tuple[tuple[str, str, Layout | None], ...] = (
    ("haproxy", pattern_of(_HAPROXY).replace("<<", "(?:").replace(">>", ")?"), None),
    ("haproxy", pattern_of(_HAPROXY_CLF), None),
    ("envoy", pattern_of(_ENVOY), None),
    ("aws-alb", "^(?:https?|h2|grpcs|wss?) " + pattern_of("${end_time} " + _ELB) + _ALB_CAME, None),
    ("aws-elb", "^" + pattern_of("${time} " + _ELB), None),
    ("access-log", _ACCESS, None),
    ("squid", _SQUID, None),
    (
        "pbs",
        r"^\d\d/\d\d/\d{4} \d\d:\d\d:\d\d;(?P<record>[A-Za-z]);(?P<job>[^;]*);(?P<fields>.*)",
        Layout(
            time="qtime",
            class_="queue",
            derived={
                key: _pbs(key)
                for key in ("qtime", "start", "end", "queue", "user", "group", "jobname")
            },
            jobs=((pl.col("record") == "E") & ~pl.col("job").str.contains("[]", literal=True),),
        ),
    ),
    (
        "swf",
        _SWF,
        Layout(
            size="size",
            size_is="run time",
            wait="wait",
            derived={"size": _known("size"), "wait": _known("wait")},
        ),
    ),
)


def open_log(
    head: bytes, rest: Iterator[bytes], options: Options, notes: Notes
) -> OpenedFile | None:
    """None unless a good part of the first lines are of one of these formats."""
    sample = first_lines(head)
    for name, pattern, layout in _LOGS:
        if len(sample) and sample.str.contains(pattern).sum() >= MIN_FITTING_SHARE * len(sample):
            opened = _opened(name, pattern, layout, itertools.chain([head], rest))
            if pattern is _ACCESS and opened.layout:
                tails = (
                    sample.str.extract_groups(pattern)
                    .struct.unnest()
                    .select(_TAIL)
                    .to_series()
                    .drop_nulls()
                )
                opened.layout = _with_duration(opened.layout, tails, options, notes)
            if name == "haproxy" and sample.str.contains(r"[/ ]\+\d+ ").any():
                notes.warnings["layout"] = (
                    "under `option logasap` a request is logged at its first byte, so the time of "
                    "sending its body is missing"
                )
            opened.time_unit = "s" if name == "swf" else None
            return opened
    return None


def open_log_as(
    log_format: str, head: bytes, rest: Iterator[bytes], options: Options, notes: Notes
) -> OpenedFile:
    pattern, sample = pattern_of(template_of(log_format)) + r"\s*$", first_lines(head)
    try:
        fitting = sample.str.contains(pattern).sum()
    except pl.exceptions.ComputeError:
        raise InputError("--log-format: it has too many fields") from None
    opened = _opened("custom-log", pattern, None, itertools.chain([head], rest))
    if fitting < MIN_FITTING_SHARE * len(sample):
        raise InputError(f"--log-format: it does not fit a line such as {quoted(sample[-1])}")
    if opened.layout and opened.layout.duration == "duration_d":
        found = sample.str.extract_groups(pattern).struct.field("duration_d")
        unit = _microseconds_if_likely("%D", found, options, notes)
        opened.layout = replace(opened.layout, unit=unit)
    return opened


def _opened(name: str, pattern: str, layout: Layout | None, blocks: Iterator[bytes]) -> OpenedFile:
    names = re.findall(r"\(\?P<(\w+)>", pattern)

    def split(lines: pl.DataFrame) -> pl.DataFrame:
        fields = lines.select(pl.col(TEXT).str.extract_groups(pattern).struct.unnest(), LINE)
        unread = pl.all_horizontal(pl.col(names).is_null())
        return fields.with_columns(
            pl.when(unread).then(pl.lit(f"not a line of {name}")).alias(PROBLEM)
        )

    layout = layout or _of_fields(names)
    return OpenedFile(name, names, tables_of(blocks, split), layout=layout)


def _with_duration(layout: Layout, tails: pl.Series, options: Options, notes: Notes) -> Layout:
    """An access log's layout, with the duration that its lines may have at their end."""
    for tool, pattern, unit, stamp in _TAILS:
        found = tails.str.extract(pattern).drop_nulls()
        if len(found) < MIN_FIELD_SHARE * len(tails):
            continue
        if unit is None:
            what = "the number at each line's end"
            unit = _microseconds_if_likely(what, found, options, notes)
        derived = {**layout.derived, "duration": _TAIL.str.extract(pattern)}
        timed = replace(layout, duration="duration", unit=unit, size=None, size_is=None)
        return replace(timed, tool=tool, stamp=stamp, derived=derived)
    return layout


def _microseconds_if_likely(
    what: str, numbers: pl.Series, options: Options, notes: Notes
) -> str | None:
    """Apache and gunicorn write %D in those. Undertow, and Tomcat before 10, write milliseconds."""
    if (numbers.cast(pl.Float64, strict=False).quantile(0.5) or 0) < MIN_MICROSECONDS:
        return None
    if not (options.duration_unit or options.size_column):
        notes.warnings["unit"] = (
            f"{what} is taken as microseconds, as Apache writes it; --duration-unit says "
            "otherwise, and --size-column bytes ignores it"
        )
    return "us"
