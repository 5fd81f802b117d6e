"""The lines that put a backend under the agent, and the log line that they make HAProxy write.

Theory of operation
-------------------
A request counts in one entry of a stick table, its *lane*. HAProxy numbers a lane's requests in
`gpc0` and has its content in `conn_cur`. The agent writes limits into `gpt0` and `gpc1`, each as
one more than the limit, so that zero can mean none. So there is no file to keep, and nothing for
the agent to remember.

    Key               Counts                                 gpt0 limits       gpc1
    bulk              the lane of the class's requests       the whole class   limits all classes
                      that have no route
    bulk/GET/export   the lane of one route in the class     that lane
    bulk/             all of the class that have a route     the first lane    the class's `min`
    none              exempt requests, for the audit
    /                 nothing. Its gpt0 is the time at which routes and their limits lapse.

A path gets its route from a map that the agent fills, so no client can add a key to the table.

Our fields travel as structured data. From HAProxy 3.1 on, a profile gives them to our logger alone.
Before that, any logger of the frontend in the format of RFC 5424 gets them too.
"""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from queuetune.adapters.client.errors import InputError, quoted

DEFAULT_CLASS, EXEMPT = "default", "none"
MAX_LIMIT = 2**31 - 2  # It stands for none, so the lines alone reject nothing.
LEASE_KEY = "/"
ROUTE_MAP = "/dev/null"  # A map needs a file to start from. All backends share this one.
MAX_PATH_BYTES = 200

# Only such a name is sure to stay one word in a config, a command and a log line.
is_name = re.compile(r"[\w.:-]{1,60}", re.ASCII).fullmatch
is_key = re.compile(r"[\w.:-]{1,60}(/[\w./{}~-]*)?", re.ASCII).fullmatch
_PATH = re.compile(r"/[\w./~@:+-]*", re.ASCII)
_IS_LEASED, _IS_LIMITED = "{ date,sub($lease) lt 0 }", f"!{{ var($class) -m str {EXEMPT} }}"
# RFC 5424 wants an enterprise number in the name, and this is the one set aside for examples.
_LOGGED = '[queuetune@32473 request=\\"%[var(txn.queuetune)] %pid %[date(0,us)] %Tc %ST %ts\\"]'
_LINE = re.compile(
    rb'<\d+>1 (?:\S+ ){5}\[queuetune@32473 request="(?P<backend>\S+) (?P<lane>[\w.:/{}~-]+) '
    rb"(?P<number>\d+) (?P<came>\d+) (?P<limit>\d+) full=(?P<full>[01]) "
    rb"(?:for=(?P<method>[\w.%-]*)(?P<path>[\w./%-]*) )?(?P<pid>\d+) "
    rb'(?P<left>\d+) (?P<connecting>-?\d+) (?P<status>-?\d+) (?P<ending>\S\S)"\]'
)


class Ended(NamedTuple):
    """A request, as the log tells of it once it is over."""

    pid: int
    lane: str
    number: int  # in its lane
    came: float
    left: float
    limit: int  # on its class's content
    event: str  # drop, abandon or departure
    failed: bool = False
    method: str = ""
    path: str = ""
    status: int = 0  # zero unless the app has answered


def class_and_route(lane: str) -> tuple[str, str]:
    class_, _, route = lane.partition("/")
    return class_, route.replace("/", " /", 1)


def route_in_key(route: str) -> str:
    """What follows the class in the key of the route's lane."""
    return "/" + route.replace(" ", "")


def table_of(backend: str) -> str:
    return f"queuetune-{checked_name('--backend', backend)}"


def checked_name(flag: str, name: str) -> str:
    if not is_name(name):
        raise InputError(f"{flag}: {quoted(name)} may have only letters, digits and _ . : -")
    return name


def read_line(line: bytes, backend: str) -> Ended | None:
    found = _LINE.match(line)
    if not found or found["backend"] != backend.encode() or found["lane"] == EXEMPT.encode():
        return None
    pid, number, came, left, limit = map(int, found.group("pid", "number", "came", "left", "limit"))
    lane, method, path = ((each or b"").decode() for each in found.group("lane", "method", "path"))
    times = came / 1e6, max(left, came) / 1e6
    status = int(found["status"]) if found["ending"] == b"--" else 0
    return Ended(pid, lane, number, *times, limit - 1, *_fate_of(found), method, path, status)


def _fate_of(line: re.Match[bytes]) -> tuple[str, bool]:
    """The event, and whether it failed. See "Session state at disconnection" in the manual."""
    ending = line["ending"]
    if line["full"] == b"1":
        return "drop", False
    if ending == b"PR" or ending.startswith(b"L"):  # One of the operator's own rules has answered.
        return "departure", False
    if ending.startswith((b"S", b"s")) and not ending.endswith(b"Q"):  # The server broke off.
        return "departure", True
    is_cut_short = ending == b"CH"  # The client has gone, and HAProxy does not wait for the server.
    if int(line["connecting"]) < 0 or is_cut_short:
        return "abandon", False
    return "departure", int(line["status"]) >= 500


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
    no option logasap
    no option dontlog-normal
    .if version_atleast(3.1)
    log ring@{table} profile {table} local0
    .else
    log ring@{table} local0
    log-format-sd "{_LOGGED}"
    .endif

# In backend {backend}, before its own http-request rules:
    no option abortonclose
{in_backend}
# At the end:
backend {table}
    stick-table type string len 256 size 16k store conn_cur,gpc0,gpc1,gpt0
.if version_atleast(3.1)
log-profile {table}
    on any drop
    on close format "-" sd "{_LOGGED}"
    on error format "-" sd "{_LOGGED}"
.endif
ring {table}
    format rfc5424
    maxlen 1024
    size 1048576
    timeout connect 5s
    timeout server 1d
    server agent 127.0.0.1:{log_port}
"""


def _rules(
    backend: str, thresholds: Mapping[str, int], classes: Sequence[tuple[str, str]]
) -> list[str]:
    """`classes` has each class with its condition. A later one wins."""
    table, classes = table_of(backend), [(DEFAULT_CLASS, ""), *classes]
    rules = [
        *(f"set-var($class) str({name}){condition}" for name, condition in classes),
        *_tracking_rules(backend),
        *_limit_rules(table, thresholds, sorted({name for name, _ in classes} - {EXEMPT})),
        f'set-var-fmt(txn.queuetune) "{backend} %[var($lane)] %[sc2_inc_gpc0] %[date(0,us)] '
        '%[var($limit)] full=%[var($full,0)] for=%[var($path)]"',
        "deny deny_status 503 if { var($full) -m found }",
    ]
    return [each.replace("$", "txn.queuetune_") for each in rules]


def _tracking_rules(backend: str) -> list[str]:
    """In these rules, `$` begins the name of a variable of ours.

    The path loses any `;jsessionid=...`, and each character that would need quoting becomes `%`.
    Only a request with a route takes sc1, so the agent can leave that to the operator's own rules.
    """
    table = table_of(backend)
    return [
        'set-var-fmt($path) "%[method]%[path]"',
        f"set-var($path) 'var($path),bytes(0,{MAX_PATH_BYTES}),"
        """regsub(";[^/]*","",g),regsub("[^A-Za-z0-9_./-]",%,g)'""",
        f"set-var($lease) str({LEASE_KEY}),table_gpt0({table})",
        f"set-var($route) str({backend}@),concat(,$path),map_reg({ROUTE_MAP}) "
        f"if {_IS_LEASED} {_IS_LIMITED} !{{ sc1_tracked }}",
        "set-var($routed) var($class),concat(/)",
        "set-var($lane) var($class),concat(,$route)",
        f"track-sc1 var($routed) table {table} if {{ var($route) -m found }}",
        f"track-sc2 var($lane) table {table}",
    ]


def _limit_rules(table: str, thresholds: Mapping[str, int], classes: Sequence[str]) -> list[str]:
    """They set `$full` if the request is beyond the limit of its class, the toll or its route."""
    rules = []
    for name, value in ({"*": MAX_LIMIT} | dict(thresholds)).items():
        own = name != "*" and f" if {{ var($class) -m str {checked_name('--threshold', name)} }}"
        rules += [f"set-var($limit) int({_stored(value)}){own or ''}"]
    jobs, gpt0, gpc1 = (f"table_{name}({table})" for name in ("conn_cur", "gpt0", "gpc1"))
    # Not `be_conn`, which counts the exempt requests too, and in a `listen` section not this one.
    whole = [f"str({name}{end}),{jobs},add($whole)" for name in classes for end in ("", "/")]
    return [
        *rules,
        f"set-var($limit) var($class),{gpt0} if {{ var($class),{gpt0} gt 0 }}",
        f"set-var($jobs) var($class),{jobs}",
        f"set-var($jobs) var($routed),{jobs},add($jobs)",
        f"set-var($full) int(1) if {_IS_LIMITED} {{ var($jobs),sub($limit) ge 0 }}",
        f"set-var($total) var($class),{gpc1}",
        *(
            f"set-var($whole) {each} if {{ var($total) -m int gt 0 }}"
            for each in ["int(0)", *whole]
        ),
        "set-var($full) int(1) if { var($whole),sub($total) ge 0 }",
        f"set-var($own) var($routed),{gpt0}",
        "set-var($own) sc2_get_gpt0 if { var($route) -m found }",
        f"set-var($full) int(1) if {_IS_LEASED} {{ var($own) -m int gt 0 }} "
        f"{{ sc2_conn_cur,sub($own) ge 0 }} {{ var($routed),{gpc1},sub($jobs) le 0 }}",
    ]


def _stored(limit: int) -> int:
    return min(limit, MAX_LIMIT) + 1


def setting(table: str, key: str, limit: int | None, total: int | None) -> str:
    """The command that sets an entry's two limits. None lifts one."""
    own, whole = (0 if each is None else _stored(each) for each in (limit, total))
    return f"set table {table} key {key} data.gpt0 {own} data.gpc1 {whole}"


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
