"""What the columns of well-known tools mean, in whatever kind of file they come."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import polars as pl

from ..reading import Layout, Stamp
from .columns import usual

PLAIN = Layout(is_log=False, class_=None)
_OF_A_PROGRAM = {"level", "severity", "msg", "message", "logger"}  # fields of its own log


def text(name: str) -> pl.Expr:
    return pl.col(name).cast(pl.String)


def number(name: str) -> pl.Expr:
    return pl.col(name).cast(pl.Float64, strict=False)


def method_and_url_in(request: pl.Expr) -> tuple[pl.Expr, pl.Expr]:
    """The method and the URL in a request's first line."""
    return request.str.extract("^([A-Z]+) "), request.str.extract(r"^[A-Z]+ +(\S+)")


def hung_up_at_envoy(flags: str) -> pl.Expr:
    """The flag DC says that the client closed its connection before the answer was complete."""
    return text(flags).str.contains(r"\bDC\b|DownstreamConnectionTermination")


def _has(name: str) -> tuple[pl.Expr, ...]:
    return (pl.col(name).is_not_null(),)


def _spans(parent: str) -> tuple[pl.Expr, ...]:
    """A span within another is a part of that job."""
    at_server = text("kind").str.contains("(?i)^(2|5)$|SERVER|CONSUMER")
    return at_server, text(parent).fill_null("") == "", pl.lit(True)


_IS_TRANSACTION = text("responseMessage").str.starts_with("Number of samples")
# JMeter labels a page's parts and redirects as the page itself, with -0, -1 and so on.
_IS_SUB_RESULT = text("label").str.extract(r"^(.*)-\d+$").is_in(text("label").implode())
_W3C = Layout(needs=("time-taken",), stamp="end", duration="time-taken")  # in any unit

_LAYOUTS = (
    Layout(
        "Caddy",
        ("ts", "duration", "request.uri"),
        time="ts",
        stamp="end",
        duration="duration",
        unit="s",
        # An error has a line of its own, with the same duration and status.
        jobs=(text("logger").str.starts_with("http.log.access"), *_has("status")),
    ),
    Layout(
        "Traefik",
        ("StartUTC", "Duration"),
        time="StartUTC",
        duration="Duration",
        unit="ns",
        jobs=_has("Duration"),
    ),
    Layout(
        "Traefik",
        ("StartLocal", "Duration"),
        time="StartLocal",
        duration="Duration",
        unit="ns",
        jobs=_has("Duration"),
    ),
    Layout(
        "Envoy",
        ("start_time", "duration", "response_code"),
        time="start_time",
        duration="duration",
        unit="ms",
        jobs=(text("method") != "-", *_has("duration")),  # A TCP connection has no method.
        timed_out=hung_up_at_envoy("response_flags"),
    ),
    Layout(
        "nginx",
        ("request_time", "msec"),
        time="msec",
        stamp="end",
        duration="request_time",
        unit="s",
    ),
    Layout(
        "Kong",
        ("started_at", "latencies.request"),
        time="started_at",
        duration="latencies.request",
        unit="ms",
    ),
    Layout(
        "Sidekiq",
        ("jid", "elapsed"),
        stamp="end",
        duration="elapsed",
        unit="s",
        class_=None,
        derived={"elapsed": text("elapsed").str.strip_suffix(":")},  # Its message may follow.
    ),
    Layout("ingress-nginx", ("vhost", "duration"), stamp="end", duration="duration", unit="s"),
    Layout(
        "CloudFront",
        ("time-taken", "x-edge-location"),
        stamp="end",
        duration="time-taken",
        unit="s",
    ),
    replace(_W3C, tool="IIS", software="IIS|Microsoft", unit="ms"),
    replace(_W3C, tool="IIS", needs=("time-taken", "sc-win32-status"), unit="ms"),
    replace(_W3C, tool="Tomcat", software="Tomcat", unit="s"),
    _W3C,
    Layout("Tomcat", software="Tomcat", stamp="end"),  # with a field such as time-taken-ms
    Layout(
        "JMeter",
        ("timeStamp", "elapsed", "label"),
        time="timeStamp",
        duration="elapsed",
        unit="ms",
        hint="label",
        timed_out=text("responseCode").str.contains("Timeout"),
        jobs=(~(_IS_TRANSACTION | _IS_SUB_RESULT).fill_null(False),),
    ),
    Layout(
        "Fastify or pino",
        ("responseTime", "res.statusCode"),
        stamp="end",
        duration="responseTime",
        unit="ms",
    ),
    Layout(
        "Google Cloud",
        ("httpRequest.latency", "timestamp"),
        time="timestamp",
        duration="httpRequest.latency",
        unit="s",
    ),
    Layout(
        "Heroku",
        ("service", "connect", "dyno"),
        stamp="end",
        duration="service",
        unit="ms",
        jobs=_has("connect"),
        timed_out=text("code") == "H12",  # It has the status 503.
    ),
    Layout(
        "lograge", ("controller", "action", "duration"), stamp="end", duration="duration", unit="ms"
    ),
    Layout(
        "Elastic Common Schema",
        ("event.duration",),
        stamp="unclear",
        duration="event.duration",
        unit="ns",
    ),
    Layout(
        "k6",
        ("metric_name", "metric_value"),
        stamp="end",
        duration="metric_value",
        unit="ms",
        jobs=(
            text("metric_name") == "http_req_duration",
            text("metric_name") == "grpc_req_duration",
        ),
    ),
    Layout(
        "k6",
        ("metric", "data.time", "data.value"),
        time="data.time",
        stamp="end",
        duration="data.value",
        unit="ms",
        jobs=((text("metric") == "http_req_duration") & (text("type") == "Point"),),
    ),
    Layout(
        "HAR",
        ("startedDateTime", "timings.wait"),
        time="startedDateTime",
        duration="timings.wait",
        unit="ms",
        jobs=(text("_fromCache").is_null(),),
    ),
    Layout(
        "Zipkin",
        ("traceId", "timestamp", "duration"),
        time="timestamp",
        duration="duration",
        unit="us",
        hint="name",
        jobs=_spans("parentId"),
    ),
    Layout(
        "OpenTelemetry",
        ("startTimeUnixNano", "endTimeUnixNano"),
        time="startTimeUnixNano",
        hint="name",
        jobs=_spans("parentSpanId"),
    ),
)


def layout_of(names: Sequence[str], filled: Mapping[str, int], software: str) -> Layout:
    """`filled` is given where each row names its own fields, and so may be of another kind."""
    durations = [name for name in names if usual("duration", [name])]
    most = max((filled.get(name, 0) for name in durations), default=0)
    names = [name for name in names if name not in durations or 2 * filled.get(name, 0) >= most]
    duration, status = usual("duration", names), usual("status", names)
    is_of_a_program = bool(filled) and not _OF_A_PROGRAM.isdisjoint(names)
    known = (each for each in _LAYOUTS if re.search(each.software, software))
    layout = next((each for each in known if set(each.needs) <= set(names)), None)
    if (
        not layout
        and duration in ("request_time", "upstream_response_time")
        and usual("time", names)
    ):
        layout = Layout("nginx", stamp="end", duration=duration, unit="s")
    if not layout and duration and (is_of_a_program or (filled and status)):
        stamp: Stamp = "start" if usual("start", names) else "unclear"
        layout = Layout(stamp=stamp, duration=duration, class_=None)
    if not layout:
        is_one_of_several = len(durations) > 1 and filled and not usual("service", names)
        return replace(
            PLAIN, needs_duration=is_of_a_program, duration=duration if is_one_of_several else None
        )
    if filled and layout.duration:  # A row without one is another line of some request, or of none.
        has_it = pl.col(layout.duration).is_not_null()
        return replace(layout, jobs=tuple(each & has_it for each in layout.jobs) or (has_it,))
    return layout
