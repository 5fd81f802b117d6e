"""The lines that put a backend under the agent, and the log line that they make HAProxy write.

Theory of operation
-------------------
A stick table has an entry for each class. HAProxy counts the class's requests in `gpc0` and its
content in `conn_cur`, and the agent writes two limits there: `gpt0` on that content, and `gpc1` on
that of all classes. Each is one more than the limit, so that zero can mean none: the config's own
threshold then holds. So there is no file to keep, and nothing for the agent to remember. Exempt
requests have an entry too, only so that the agent can check that it sees every request.

Our fields travel as structured data. From HAProxy 3.1 on, a profile gives them to our logger alone.
Before that, any logger of the frontend in the format of RFC 5424 gets them too.
"""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from queuetune.adapters.client.errors import InputError, quoted

DEFAULT_CLASS, EXEMPT = "default", "none"
START_LIMIT = 10_000  # so that the lines alone reject nothing
MAX_LIMIT = 2**31 - 2  # limit

# Only such a name is sure to stay one word in a config, a command and a log line.
is_name = re.compile(r"[\w.:-]{1,60}", re.ASCII).fullmatch
_PATH = re.compile(r"/[\w./~@:+-]*", re.ASCII)
# RFC 5424 wants an enterprise number in the name, and this is the one set aside for examples.
_LOGGED = '[queuetune@32473 request=\\"%[var(txn.queuetune)] %pid %[date(0,us)] %Tc %ST %ts\\"]'
_LINE = re.compile(  # Configs that were printed by release 0.1 have no `request=`, and no `full`.
    rb'<\d+>1 (?:\S+ ){5}\[queuetune(?:@32473 request="| )(?P<backend>\S+) (?P<class>\S+) '
    rb"(?P<number>\d+) (?P<came>\d+) (?P<limit>\d+) (?:full=(?P<full>[01]) )?(?P<pid>\d+) "
    rb'(?P<left>\d+) (?P<connecting>-?\d+) (?P<status>-?\d+) (?P<ending>\S\S)"?\]'
)


class Ended(NamedTuple):
    """A request, as the log tells of it once it is over."""

    pid: int
    class_: str
    number: int  # in its class
    came: float
    left: float
    limit: int  # on its class's content
    event: str  # drop, abandon or departure
    is_old_config: bool = False


def table_of(backend: str) -> str:
    return f"queuetune-{checked_name('--backend', backend)}"


def checked_name(flag: str, name: str) -> str:
    if not is_name(name):
        raise InputError(f"{flag}: {quoted(name)} may have only letters, digits and _ . : -")
    return name


def read_line(line: bytes, backend: str) -> Ended | None:
    found = _LINE.match(line)
    if not found or found["backend"] != backend.encode() or found["class"] == EXEMPT.encode():
        return None
    pid, number, came, left, limit = map(int, found.group("pid", "number", "came", "left", "limit"))
    name, times = found["class"].decode(errors="replace"), (came / 1e6, max(left, came) / 1e6)
    return Ended(pid, name, number, *times, limit - 1, _event_of(found), found["full"] is None)


def _event_of(line: re.Match[bytes]) -> str:
    """See "Session state at disconnection" in HAProxy's manual."""
    ending = line["ending"]
    if line["full"] == b"1" or (not line["full"] and (ending, line["status"]) == (b"PR", b"503")):
        return "drop"
    if ending.startswith((b"P", b"L")):  # One of the operator's own rules has answered it.
        return "departure"
    is_cut_short = ending == b"CH"  # The client has gone, and HAProxy does not wait for the server.
    return "abandon" if int(line["connecting"]) < 0 or is_cut_short else "departure"


def config_lines(
    backend: str,
    socket: str,
    log_port: int,
    thresholds: Mapping[str, int],
    routes: Sequence[str],
    header: str | None,
) -> str:
    """`routes` are like /export=bulk, and `header` like x-tier=gold,free."""
    table = table_of(backend)
    rules = _rules(backend, thresholds, [*_by_header(header), *_by_path(routes)])
    in_backend = "".join(f"    http-request {rule}\n" for rule in rules)
    return f"""\
# In the global section, unless it has this socket:
    stats socket {socket} mode 660 level admin

# The defaults section needs nothing.

# In each frontend that uses the backend. It needs `option httplog` or a log-format, as usual:
    .if version_atleast(3.1)
    log ring@{table} profile {table} local0
    .else
    log ring@{table} local0
    log-format-sd "{_LOGGED}"
    .endif

# In backend {backend}, before its own http-request rules:
{in_backend}
# At the end:
backend {table}
    stick-table type string len 64 size 1k store conn_cur,gpc0,gpc1,gpt0
.if version_atleast(3.1)
log-profile {table}
    on any drop
    on close format "-" sd "{_LOGGED}"
    on error format "-" sd "{_LOGGED}"
.endif
ring {table}
    format rfc5424
    maxlen 400
    size 1048576
    timeout connect 5s
    timeout server 1d
    server agent 127.0.0.1:{log_port}
"""


def _rules(
    backend: str, thresholds: Mapping[str, int], classes: Sequence[tuple[str, str]]
) -> list[str]:
    """`classes` has each class with its condition. A later one wins."""
    table = table_of(backend)
    class_, limit, total, whole, full = (
        f"txn.queuetune_{name}" for name in ("class", "limit", "total", "whole", "full")
    )
    classes = [(DEFAULT_CLASS, ""), *classes]
    rules = [f"set-var({class_}) str({name}){condition}" for name, condition in classes]
    rules += [f"track-sc2 var({class_}) table {table}"]
    for name, value in ({"*": START_LIMIT} | dict(thresholds)).items():
        own = name != "*" and f" if {{ var({class_}) -m str {checked_name('--threshold', name)} }}"
        rules += [f"set-var({limit}) int({_stored(value)}){own or ''}"]
    rules += [
        f"set-var({limit}) sc2_get_gpt0 if {{ sc2_get_gpt0 gt 0 }}",
        f"set-var({total}) sc2_get_gpc1 if {{ sc2_get_gpc1 gt 0 }}",
        f"set-var({whole}) int(0)",
    ]
    # Not `be_conn`, which counts the exempt requests too, and in a `listen` section not this one.
    for name in sorted({name for name, _ in classes} - {EXEMPT}):
        rules += [f"set-var({whole}) str({name}),table_conn_cur({table}),add({whole})"]
    is_limited = f"!{{ var({class_}) -m str {EXEMPT} }}"
    fields = f"{backend} %[var({class_})] %[sc2_inc_gpc0] %[date(0,us)] %[var({limit})]"
    return [
        *rules,
        f"set-var({full}) int(1) if {is_limited} {{ sc2_conn_cur,sub({limit}) ge 0 }}",
        f"set-var({full}) int(1) if {{ var({whole}),sub({total}) ge 0 }}",
        f'set-var-fmt(txn.queuetune) "{fields} full=%[var({full},0)]"',
        f"deny deny_status 503 if {{ var({full}) -m found }}",
    ]


def _stored(limit: int) -> int:
    return min(limit, MAX_LIMIT) + 1


def setting(table: str, class_: str, limit: int | None, total: int | None) -> str:
    """The command that sets a class's two limits. None lifts one."""
    own, whole = (0 if each is None else _stored(each) for each in (limit, total))
    return f"set table {table} key {class_} data.gpt0 {own} data.gpc1 {whole}"


def _by_header(header: str | None) -> list[tuple[str, str]]:
    if header is None:
        return []
    name, _, values = header.partition("=")
    if not values:
        raise InputError(
            "--header: list its classes, as x-tier=gold,free, or clients could add any"
        )
    name = checked_name("--header", name)
    classes = [checked_name("--header", each) for each in values.split(",")]
    return [(each, f" if {{ req.hdr({name}) -m str -- {each} }}") for each in classes]


def _by_path(routes: Sequence[str]) -> list[tuple[str, str]]:
    """The longest prefix comes last, and so wins."""
    rules = []
    for path, _, name in sorted((each.rpartition("=") for each in routes), key=lambda r: len(r[0])):
        if not _PATH.fullmatch(path):
            raise InputError(
                "--route: write it as /export=bulk, with only letters, digits and ./~@:+-_"
            )
        path = path.rstrip("/")
        condition = f" if {{ path {path} }} or {{ path_beg {path}/ }}" if path else ""
        rules.append((checked_name("--route", name), condition))
    return rules
