"""Takes a program's lines out of what Docker and Kubernetes put around them.

Each line keeps its number. A line that has no time of its own keeps the wrapper's, in front.
"""

import re
from collections.abc import Callable, Iterable, Iterator

from pydantic_core import from_json

from .encoding import LONGEST_LINE
from .stamps import DATED, EPOCH

Unwrapped = tuple[str, str, bool]  # the wrapper's time, the text, and whether the line goes on

_TIME = r"\d{4}-\d\d-\d\dT[\d:]{8}(?:\.\d+)?(?:Z|[-+]\d\d:\d\d)"
_NANOSECONDS = r"\d{4}-\d\d-\d\dT[\d:]{8}\.\d{9}(?:Z|[-+]\d\d:\d\d)"
_SOURCE = r"(?:\[pod/[^\]\s]+\]|[A-Za-z][\w.-]*[-_]\d+ +\|)"
_CRI = re.compile(rf"({_TIME}) std(?:out|err) ([FP]) ?(.*)").match
_PREFIXED = re.compile(
    rf"(?={_SOURCE} |{_NANOSECONDS} )(?:{_SOURCE} )?(?:({_NANOSECONDS}) )?(.*)"
).match
_HAS_TIME = re.compile(f"{DATED}|{EPOCH}").search


def _docker(line: str) -> Unwrapped | None:
    try:
        entry = from_json(line) if line.startswith("{") else {}
        text, time = entry["log"], str(entry["time"])
        return (time, text.rstrip("\r\n"), not text.endswith("\n")) if "stream" in entry else None
    except (ValueError, KeyError, AttributeError):
        return None


def _cri(line: str) -> Unwrapped | None:
    return (found[1], found[3], found[2] == "P") if (found := _CRI(line)) else None


def _prefixed(line: str) -> Unwrapped | None:
    return (found[1] or "", found[2], False) if (found := _PREFIXED(line)) else None


WRAPPERS: dict[str, Callable[[str], Unwrapped | None]] = {
    "Docker's JSON file": _docker,
    "a Kubernetes node's log file": _cri,
    "a prefix of kubectl or Docker": _prefixed,
}


def wrapper_of(head: bytes) -> str | None:
    """The one that most of the first lines have."""
    lines = [line.decode() for line in head.split(b"\n", 30)[:-1] if line.strip()]
    fitting = (
        name
        for name, unwrap in WRAPPERS.items()
        if 2 * sum(map(bool, map(unwrap, lines))) > len(lines)
    )
    return next(fitting, None)


def unwrapped(blocks: Iterable[bytes], wrapper: str) -> Iterator[bytes]:
    unwrap, begun = WRAPPERS[wrapper], ""
    for block in blocks:
        lines = []
        for line in block.decode().split("\n")[:-1]:
            time, text, goes_on = unwrap(line) or ("", line, False)
            text, begun = begun + text.replace("\n", " "), ""
            if goes_on and len(text) < LONGEST_LINE:
                text, begun = "", text
            lines.append(_with_time(time, text))
        yield "\n".join([*lines, ""]).encode()
    if begun:
        yield f"{begun}\n".encode()


def _with_time(time: str, text: str) -> str:
    if not time or not text.strip() or _HAS_TIME(text, 0, 2000):
        return text
    is_object = text.startswith('{"') and re.fullmatch(_TIME, time)
    return f'{{"time":"{time}",{text[1:]}' if is_object else f"{time} {text}"
