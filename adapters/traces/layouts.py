"""What the columns of well-known tools mean, in whatever kind of file they come."""

from collections.abc import Sequence

import polars as pl

from .columns import usual
from .reading import Layout

PLAIN = Layout(is_log=False, class_=None)


def text(name: str) -> pl.Expr:
    return pl.col(name).cast(pl.String)


def number(name: str) -> pl.Expr:
    return pl.col(name).cast(pl.Float64, strict=False)


def method_and_url_in(request: pl.Expr) -> tuple[pl.Expr, pl.Expr]:
    """Of a request's first line."""
    return request.str.extract("^([A-Z]+) "), request.str.extract(r"^[A-Z]+ +(\S+)")


def _has(name: str) -> tuple[pl.Expr, ...]:
    return (pl.col(name).is_not_null(),)


def _spans(parent: str) -> tuple[pl.Expr, ...]:
    """A span within another is a part of that job."""
    at_server = text("kind").str.contains("(?i)^(2|5)$|SERVER|CONSUMER")
    return at_server, text(parent).fill_null("") == "", pl.lit(True)


_LAYOUTS = (
    Layout(
        "Caddy",
        ("ts", "duration", "request.uri"),
        time="ts",
        stamp="end",
        duration="duration",
        unit="s",
        jobs=_has("status"),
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
        jobs=_has("duration"),
    ),
    Layout(
        "nginx",
        ("request_time", "msec"),
        time="msec",
        stamp="end",
        duration="request_time",
        unit="s",
    ),
    Layout("ingress-nginx", ("vhost", "duration"), stamp="end", duration="duration", unit="s"),
    Layout(
        "CloudFront",
        ("time-taken", "x-edge-location"),
        stamp="end",
        duration="time-taken",
        unit="s",
    ),
    Layout("IIS", ("time-taken",), stamp="end", duration="time-taken", unit="ms"),
    Layout(
        "JMeter",
        ("timeStamp", "elapsed", "label"),
        time="timeStamp",
        duration="elapsed",
        unit="ms",
        hint="label",
        jobs=(~text("responseMessage").str.starts_with("Number of samples").fill_null(False),),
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


def layout_of(names: Sequence[str], container: str) -> Layout:
    if known := next((each for each in _LAYOUTS if set(each.needs) <= set(names)), None):
        return known
    duration, status = usual("duration", names), usual("status", names)
    if duration in ("request_time", "upstream_response_time") and usual("time", names):
        return Layout("nginx", stamp="end", duration=duration, unit="s")
    if duration and status and container == "jsonl" and not usual("start", names):
        is_request = pl.col(duration).is_not_null() | pl.col(status).is_not_null()
        return Layout(stamp="unclear", duration=duration, class_=None, jobs=(is_request,))
    return PLAIN
