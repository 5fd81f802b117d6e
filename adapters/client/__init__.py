"""Puts any Python program under queuetune. It imports neither numpy nor numba.

The public names load on first use, since the command line needs only errors.py from here.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .asgi import AdmissionMiddleware
    from .errors import Refused
    from .gate import Gate
    from .work_queue import WorkQueue

__all__ = ["AdmissionMiddleware", "Gate", "Refused", "WorkQueue"]

_HOMES = {
    "AdmissionMiddleware": "asgi",
    "Gate": "gate",
    "Refused": "errors",
    "WorkQueue": "work_queue",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
