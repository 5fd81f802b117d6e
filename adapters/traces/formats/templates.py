"""Turns a server's own format string into a pattern for its lines.

Each kind of string is first rewritten as nginx would write it, with our names for the fields that
matter. Any other field matches whatever stands there.
"""

import re
import shlex
from collections.abc import Callable

import polars as pl

from queuetune.adapters.client.errors import InputError

_STAMP = (
    r"(?:\d\d?/\w{3}/\d{4}:\d\d:\d\d:\d\d(?:\.\d+)?(?: [-+]\d{4})?"
    r"|\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:[.,]\d+)?(?:Z| ?[-+]\d\d:?\d\d)?|\d{9,19}(?:\.\d+)?)"
)
_NUMBER, _TIMER = r"-|-?\d+(?:\.\d+)?", r"\+?-?\d+"
DURATIONS = {f"duration_{unit}": unit for unit in ("us", "ms", "s")}  # the finest first
_FIELDS = {
    **dict.fromkeys(("time", "end_time", "finer_end_time"), _STAMP),
    **dict.fromkeys(
        (*DURATIONS, "duration_d"), _NUMBER
    ),  # The last is %D, whose unit depends on the server.
    "bytes": rf"{_NUMBER}|\+\d+",
    **dict.fromkeys(("upstream_s",), r"-|[\d.]+(?:(?:, | : )(?:-|[\d.]+))*"),
    **dict.fromkeys(("Th", "Ti", "Tq", "TR", "Tw", "Tc", "Tr", "Td", "Ta", "Tt"), _TIMER),
    **dict.fromkeys(("host", "url", "method", "frontend", "backend", "server", "word"), r"\S*?"),
    "fraction": r"\d+",
    "count": r"\d+",
    "flags": "-|[A-Z]{2,}[A-Za-z,]*",
    "ending": r"\S*?",
    "status": r"-1|-|\d{1,3}",
    "request": r'(?:[^"\\]|\\.)*?',
}
_ANONYMOUS = "word", "count"


def _names(listing: str) -> dict[str, str]:
    """From `ours=theirs,theirs` to a table by theirs."""
    pairs = (each.split("=", 1) for each in listing.split())
    return {name: f"${{{ours}}}" for ours, theirs in pairs for name in theirs.split(",")}


_NGINX = _names(
    "end_time=time_local,time_iso8601 finer_end_time=msec duration_s=request_time status=status "
    "upstream_s=upstream_response_time request=request method=request_method host=remote_addr "
    "url=request_uri,uri bytes=body_bytes_sent,bytes_sent"
)
_APACHE = _names(
    "time={sec}t,{msec}t,{usec}t duration_d=D duration_us={us}T duration_ms={ms}T "
    "duration_s=T,{s}T status=s "
    "request=r method=m url=U bytes=b,B,O host=h,a fraction={msec_frac}t,{usec_frac}t "
    "end_time={end:sec}t,{end:msec}t,{end:usec}t"
) | {"t": "[${time}]"}
_GUNICORN = _names(
    "duration_us=D duration_ms=M duration_s=L,T status=s request=r method=m url=U bytes=b,B host=h"
) | {"t": "[${end_time}]"}
_HAPROXY = _names(
    "time=t,tr,T,Tl,Ts,trg,trl fraction=ms status=ST Ta=Ta Tt=Tt,Tu "
    "Th=Th Ti=Ti Tq=Tq TR=TR Tw=Tw Tc=Tc Tr=Tr Td=Td "
    "bytes=B request=r method=HM url=HP,HPO,HU frontend=f,ft backend=b server=s host=ci "
    "ending=ts,tsc"
)
_ENVOY = _names(
    "time=START_TIME duration_ms=DURATION status=RESPONSE_CODE bytes=BYTES_SENT "
    "method=REQ(:METHOD) url=REQ(:PATH),REQ(X-ENVOY-ORIGINAL-PATH?:PATH) flags=RESPONSE_FLAGS"
)
_ANY = "${_}"


def _apache(token: re.Match[str]) -> str:
    name = token[1].replace("{begin:", "{")
    if name not in _APACHE and re.fullmatch(r"\{.*%.*\}t", name):  # as strftime writes it
        stamp = "${end_time}" if name.startswith("{end:") else "${time}"
        has_clock = re.search("%[THs]", name)
        return ("[" * ("{[" in name) + stamp + "]" * name.endswith("]}t")) if has_clock else _ANY
    return "%" if name == "%" else _APACHE.get(name, _ANY)


def _haproxy(token: re.Match[str]) -> str:
    field = _HAPROXY.get(token[2], _ANY) if token[2] != "o" else ""
    return (
        f'"{field}"'
        if "+Q" in (token[1] or "") and field and token[2] not in ("ST", "B")
        else field
    )


# By a sign that tells each kind: its fields, and what becomes of one.
_KINDS: tuple[tuple[str, str, Callable[[re.Match[str]], str]], ...] = (
    (r"\$\{?\w", r"\$(\w+|\{\w+\})", lambda token: _NGINX.get(token[1].strip("{}"), _ANY)),
    (r"%\(", r"%\((.*?)\)s", lambda token: _GUNICORN.get(token[1], _ANY)),
    (
        r"%[A-Z_]{6,}%",
        r"%([A-Z_]+(?:\(.*?\))?)(?::\d+)?%",
        lambda token: _ENVOY.get(token[1], _ANY),
    ),
    (
        r"%(\{[-+QXE,]+\})?(\[|(c[ip]|T[a-zR]|tr[gl]?|ST|ft|H[MPU])\b)",
        r"%(\{.*?\})?(\[.*?\]|[A-Za-z]+)",
        _haproxy,
    ),
    ("%", r"%[<>!\d,]*((?:\{.*?\})?[A-Za-z%])", _apache),
)


def template_of(given: str) -> str:
    """The format in what stands in a config: the string alone, or its whole directive."""
    if re.match(r"\s*LogFormat\s", given):  # Only Apache has that directive.
        given = given.replace("%D", "%{us}T")
    if re.match(r"\s*(log[_-]format|LogFormat)\s", given):
        try:
            words = shlex.split(given.strip().removesuffix(";"))[1:]
        except ValueError as error:
            raise InputError(f"--log-format: {str(error).lower()}") from None
        given = "".join(word for word in words if not re.fullmatch(r"[\w=-]+", word) or "$" in word)
    given = given.replace('\\"', '"').replace("\\ ", " ").replace("\\t", "\t").removesuffix("\\n")
    for sign, token, rewrite in _KINDS:
        if re.search(sign, given):
            template = re.sub(token, rewrite, given)
            return re.sub(r"\$\{duration_d\}(?= ?(us|ms|s)\b)", r"${duration_\1}", template)
    raise InputError(
        "--log-format: it has no fields. Put it in single quotes, or the shell eats them"
    )


def pattern_of(template: str) -> str:
    """A regular expression for the format. Of a field that stands twice, the first counts."""
    pattern, seen = "", set(_ANONYMOUS)
    for number, part in enumerate(re.split(r"\$\{(\w+)\}", template)):
        if number % 2 == 0:
            pattern += re.sub(" +", " +", pl.escape_regex(part))
        elif part not in _FIELDS:
            pattern += ".*?"
        else:
            pattern += f"(?:{_FIELDS[part]})" if part in seen else f"(?P<{part}>{_FIELDS[part]})"
            seen.add(part)
    return pattern
