"""One run of a pool, written as each tool would log it."""

import json
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from tests.reference import DROP

EPOCH = 1_750_000_000
AGENT = '"-" "Mozilla/5.0 (X11; Linux) Gecko/2 \\"x\\" 1.000"'


class Request(NamedTuple):
    start: float
    took: float
    status: int = 200
    url: str = "/items/17?q=1"

    @property
    def end(self):
        return self.start + self.took


def requests_of(traffic, threshold=3000):
    """In the order of their ends."""
    leaves, how = traffic.run([threshold])
    rows = zip(
        traffic.time + EPOCH, leaves - traffic.time, np.where(how == DROP, 503, 200), strict=True
    )
    return sorted(
        (Request(float(a), float(b), int(c)) for a, b, c in rows), key=lambda each: each.end
    )


def stamp(time, layout="%Y-%m-%dT%H:%M:%S.%fZ"):
    return datetime.fromtimestamp(time, UTC).strftime(layout)


def combined(r, time):
    when = stamp(time, "%d/%b/%Y:%H:%M:%S +0000")
    return f'10.0.0.1 - - [{when}] "GET {r.url} HTTP/1.1" {r.status} 512 {AGENT}'


def haproxy(r):
    ms, when = round(1000 * r.took), stamp(r.start, "%d/%b/%Y:%H:%M:%S.%f")[:-3]
    timers = f"0/0/0/{ms}/{ms}" if r.status != 503 else "0/-1/-1/-1/0"
    return f'h[1]: 10.0.0.1:5 [{when}] in app/s1 {timers} {r.status} 9 - - ---- 1/1/0/0/0 0/0 {{x}} "GET {r.url} HTTP/1.1"'


def balancer(r, time):
    return f'{stamp(time)} lb 10.0.0.1:5 10.0.0.2:80 0.000 {r.took:.6f} 0.000 {r.status} 200 0 9 "GET http://a:80{r.url} HTTP/1.1" "curl" - -'


def otlp(r):
    def span(kind, start, **more):
        times = {
            "startTimeUnixNano": str(round(start * 1e9)),
            "endTimeUnixNano": str(round(r.end * 1e9)),
        }
        status = {"key": "http.response.status_code", "value": {"intValue": str(r.status)}}
        return {"name": "GET /items/{id}", "kind": kind, "attributes": [status]} | times | more

    spans = [span(3, r.start + r.took / 2, parentSpanId="a1"), span(2, r.start)]
    return {"resourceSpans": [{"resource": {}, "scopeSpans": [{"spans": spans}]}]}


def zipkin(r):
    span = {
        "traceId": "1",
        "name": "GET /items/{id}",
        "timestamp": round(r.start * 1e6),
        "duration": round(r.took * 1e6),
    }
    return [span | {"kind": "SERVER"}, span | {"kind": "CLIENT", "parentId": "2", "duration": 5}]


def har(requests):
    entries = [
        {
            "startedDateTime": stamp(r.start),
            "time": 9e3,
            "request": {"method": "GET", "url": f"https://a{r.url}"},
            "response": {"status": r.status},
            "timings": {"wait": 1000 * r.took},
        }
        for r in requests
    ]
    return {"log": {"version": "1.2", "pages": [{"id": "p"}], "entries": entries, "comment": "x"}}


def lines(line, header=""):
    def write(requests):
        rows = (each if isinstance(each, str) else json.dumps(each) for each in map(line, requests))
        return header + "".join(f"{row}\n" for row in rows)

    return write


# These have stamps in whole seconds.
COARSE = {
    "nginx": lines(lambda r: f'{combined(r, r.end)} "-" rt={r.took:.3f} uct="0.000" urt="9.000"'),
    "nginx, bare times": lines(lambda r: f"{combined(r, r.end)} {r.took:.3f} 9.000 ."),
    "ingress-nginx": lines(
        lambda r: f"{combined(r, r.end)} 300 {r.took:.3f} [a-80] [] 10.0.0.2:80 5 9.000 200 ab"
    ),
    "nginx in JSON": lines(
        lambda r: {
            "time_local": stamp(r.end, "%d/%b/%Y:%H:%M:%S +0000"),
            "request_method": "GET",
            "request_uri": r.url,
            "status": str(r.status),
            "request_time": f"{r.took:.3f}",
        }
    ),
    "gunicorn": lines(lambda r: f"{combined(r, r.end)} {r.took * 1e6:.0f}"),
    "Apache": lines(lambda r: f"{combined(r, r.start)} {r.took * 1e6:.0f}"),
    "Traefik": lines(
        lambda r: f'{combined(r, r.start)} 7 "web@docker" "http://10.0.0.2" {r.took * 1e3:.0f}ms'
    ),
    "IIS": lines(
        lambda r: (
            f"{stamp(r.end, '%Y-%m-%d %H:%M:%S')} GET /items/17 A+(b,+c;+d) {r.status} {r.took * 1e3:.0f}"
        ),
        "#Software: IIS\n#Fields: date time cs-method cs-uri-stem cs(User-Agent) sc-status time-taken\n",
    ),
    "k6": lines(
        lambda r: "\n".join(
            f"{name},{int(r.end)},{value},GET,,{r.status},https://a{r.url}"
            for name, value in (("http_reqs", 1), ("http_req_duration", r.took * 1e3))
        ),
        "metric_name,timestamp,metric_value,method,service,status,url\n",
    ),
}
FINE = {
    "HAProxy": lines(haproxy),
    "Caddy": lines(
        lambda r: {
            "ts": r.end,
            "request": {"method": "GET", "uri": r.url},
            "size": 512,
            "duration": r.took,
            "status": r.status,
        },
        '{"level": "info", "ts": 1, "msg": "serving"}\n',
    ),
    "Traefik in JSON": lines(
        lambda r: {
            "Duration": round(r.took * 1e9),
            "DownstreamStatus": r.status,
            "RequestMethod": "GET",
            "RequestPath": r.url,
            "StartUTC": stamp(r.start),
            "time": stamp(r.end),
        }
    ),
    "Envoy": lines(
        lambda r: (
            f'[{stamp(r.start)}] "GET {r.url} HTTP/2" {r.status} - 0 512 {r.took * 1e3:.0f} 9 "-" "curl" "id" "a" "10.0.0.2:80"'
        )
    ),
    "Istio": lines(
        lambda r: (
            f'[{stamp(r.start)}] "GET {r.url} HTTP/2" {r.status} UO via_upstream - "-" 0 512 {r.took * 1e3:.0f} - "-" "a 1 2 3 4 " x'
        )
    ),
    "Envoy in JSON": lines(
        lambda r: {
            "start_time": stamp(r.start),
            "method": "GET",
            "path": r.url,
            "response_code": r.status,
            "duration": round(r.took * 1e3),
        }
    ),
    "classic ELB": lines(lambda r: balancer(r, r.start)),
    "ALB": lines(lambda r: f"h2 {balancer(r, r.end)} arn"),
    "JMeter": lines(
        lambda r: f"{r.start * 1e3:.0f},{r.took * 1e3:.0f},GET /items/{{id}},{r.status},512,1",
        "timeStamp,elapsed,label,responseCode,bytes,Latency\n",
    ),
    "k6 in JSON": lines(
        lambda r: {
            "type": "Point",
            "metric": "http_req_duration",
            "data": {
                "time": stamp(r.end),
                "value": r.took * 1e3,
                "tags": {"method": "GET", "url": r.url, "status": str(r.status)},
            },
        }
    ),
    "HAR": lambda requests: json.dumps(har(requests), indent=1),
    "HAR on one line": lambda requests: json.dumps(har(requests)),
    "Zipkin": lambda requests: json.dumps(list(map(zipkin, requests)), indent=1),
    "OpenTelemetry": lines(otlp),
    "OpenTelemetry, spread over lines": lambda requests: "\n".join(
        json.dumps(otlp(r), indent=1) for r in requests
    ),
    "an app's JSON": lines(
        lambda r: {
            "@timestamp": stamp(r.end),
            "method": "GET",
            "path": r.url,
            "status": r.status,
            "latency": f"{r.took * 1e3:.3f}ms",
        }
    ),
    "start and end": lines(
        lambda r: f"{stamp(r.start)},{stamp(r.end)},GET,{r.url},7",
        "Started At,Finished At,method,url,bytes\n",
    ),
    "end and duration": lines(
        lambda r: f"{r.end},{r.took * 1e6:.0f},GET,{r.url}", "end_time,duration_us,method,url\n"
    ),
}
