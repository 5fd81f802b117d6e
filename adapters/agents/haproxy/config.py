"""The lines that put a backend under the agent, and the log line that they make HAProxy write.

Theory of operation
-------------------
A stick table has an entry for each class. HAProxy counts the class's requests in `gpc0` and its
content in `conn_cur`, and the agent writes two limits there: `gpt0` on that content, and `gpc1` on
the backend's whole content. Each is one more than the limit, so that zero can mean none: the
config's own threshold then holds. So there is no file to keep, and nothing for the agent to
remember.

Our fields travel as structured data, which only a logger in the format of RFC 5424 is sent. The
operator's own log stays as it is.
"""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from queuetune.adapters.client.errors import InputError, quoted

DEFAULT_CLASS, EXEMPT = "default", "none"
START = 10_000  # so that the lines alone refuse nothing
LARGEST = 2**31 - 2  # limit

# Only such a name is sure to stay one word in a config, a command and a log line.
is_name = re.compile(r"[\w.:-]{1,60}", re.ASCII).fullmatch
_PATH = re.compile(r"/[\w./~@:+-]*", re.ASCII)
_LINE = re.compile(
    rb"<\d+>1 (?:\S+ ){5}\[queuetune (\S+) (\S+) (\d+) (\d+) (\d+) (\d+) (\d+) "
    rb"(-?\d+) (-?\d+) (\S\S)\]"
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


def table_of(backend: str) -> str:
    return f"queuetune-{checked_name('--backend', backend)}"


def checked_name(flag: str, name: str) -> str:
    if not is_name(name):
        raise InputError(f"{flag}: {quoted(name)} may have only letters, digits and _ . : -")
    return name


def read_line(line: bytes, backend: str) -> Ended | None:
    found = _LINE.match(line)
    if not found or found[1] != backend.encode():
        return None
    number, came, limit, pid, left, connecting, status = map(int, found.groups()[2:9])
    event = (
        "drop"
        if (found[10], status) == (b"PR", 503)
        else "abandon"
        if connecting < 0
        else "departure"
    )
    name = found[2].decode(errors="replace")
    return Ended(pid, name, number, came / 1e6, max(left, came) / 1e6, limit - 1, event)


def config_lines(
    backend: str,
    socket: str,
    log_port: int,
    thresholds: Mapping[str, int],
    routes: Sequence[str],
    header: str | None,
) -> str:
    """`routes` are like /export=bulk, and `header` like x-tier=gold,free."""
    table, class_ = table_of(backend), "txn.queuetune_class"
    limit, total = "txn.queuetune_limit", "txn.queuetune_total"
    rules = [f"set-var({class_}) str({DEFAULT_CLASS})"]
    rules += [*_by_header(class_, header), *_by_path(class_, routes)]
    rules += [f"track-sc2 var({class_}) table {table}"]
    for name, value in ({"*": START} | dict(thresholds)).items():
        own = (
            ""
            if name == "*"
            else f" if {{ var({class_}) -m str {checked_name('--threshold', name)} }}"
        )
        rules += [f"set-var({limit}) int({_stored(value)}){own}"]
    fields = f"{backend} %[var({class_})] %[sc2_inc_gpc0] %[date(0,us)] %[var({limit})]"
    full = f"{{ sc2_conn_cur,sub({limit}) ge 0 }} or {{ be_conn,sub({total}) ge 0 }}"
    rules += [
        f"set-var({limit}) sc2_get_gpt0 if {{ sc2_get_gpt0 gt 0 }}",
        f"set-var({total}) sc2_get_gpc1 if {{ sc2_get_gpc1 gt 0 }}",
        f'set-var-fmt(txn.queuetune) "{fields}"',
        f"deny deny_status 503 if {full}",
    ]
    in_backend = "".join(f"    http-request {rule}\n" for rule in rules)
    return f"""\
# In the global section, unless it has this socket:
    stats socket {socket} mode 660 level admin

# In the defaults section, so that a request whose client has left is not served:
    option abortonclose

# In each frontend that uses the backend. It needs `option httplog` or a log-format, as usual:
    log ring@{table} local0
    log-format-sd "[queuetune %[var(txn.queuetune)] %pid %[date(0,us)] %Tc %ST %ts]"

# In backend {backend}:
{in_backend}
# At the end:
backend {table}
    stick-table type string len 64 size 1k store conn_cur,gpc0,gpc1,gpt0
ring {table}
    format rfc5424
    maxlen 400
    size 1048576
    timeout connect 5s
    timeout server 1d
    server agent 127.0.0.1:{log_port}
"""


def _stored(limit: int) -> int:
    return min(limit, LARGEST) + 1


def setting(table: str, class_: str, limit: int | None, total: int | None) -> str:
    """The command that sets a class's two limits. None lifts one."""
    own, whole = (0 if each is None else _stored(each) for each in (limit, total))
    return f"set table {table} key {class_} data.gpt0 {own} data.gpc1 {whole}"


def _by_header(variable: str, header: str | None) -> list[str]:
    if header is None:
        return []
    name, _, values = header.partition("=")
    if not values:
        raise InputError(
            "--header: list its classes, as x-tier=gold,free, or clients could add any"
        )
    name = checked_name("--header", name)
    classes = [checked_name("--header", each) for each in values.split(",")]
    return [
        f"set-var({variable}) str({each}) if {{ req.hdr({name}) -m str -- {each} }}"
        for each in classes
    ]


def _by_path(variable: str, routes: Sequence[str]) -> list[str]:
    """The longest prefix comes last, and so wins."""
    rules = []
    for path, _, name in sorted((each.rpartition("=") for each in routes), key=lambda r: len(r[0])):
        if not _PATH.fullmatch(path):
            raise InputError(
                "--route: write it as /export=bulk, with only letters, digits and ./~@:+-_"
            )
        action = (
            f"unset-var({variable})"
            if name == EXEMPT
            else f"set-var({variable}) str({checked_name('--route', name)})"
        )
        path = path.rstrip("/")
        rules.append(f"{action} if {{ path {path} }} or {{ path_beg {path}/ }}" if path else action)
    return rules
