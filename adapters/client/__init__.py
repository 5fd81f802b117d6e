"""Puts any Python program under queuetune. It loads numpy only to tune a gate itself.

The public names load on first use, since the command line needs only errors.py from here.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .errors import Refused
    from .gate import Gate
    from .local.collector import GateCollector
    from .web.asgi import AdmissionMiddleware
    from .web.django_middleware import DjangoAdmissionMiddleware as DjangoAdmissionMiddleware
    from .web.wsgi import WsgiAdmissionMiddleware
    from .work_queue import WorkQueue

# Django's is left out, or `import *` would need Django.
__all__ = [
    "AdmissionMiddleware",
    "Gate",
    "GateCollector",
    "Refused",
    "WorkQueue",
    "WsgiAdmissionMiddleware",
]

_HOMES = {
    "AdmissionMiddleware": "web.asgi",
    "DjangoAdmissionMiddleware": "web.django_middleware",
    "Gate": "gate",
    "GateCollector": "local.collector",
    "Refused": "errors",
    "WorkQueue": "work_queue",
    "WsgiAdmissionMiddleware": "web.wsgi",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
