"""Looks through middleware for the app inside, without importing any framework."""

from collections.abc import Iterator
from typing import Any

MAX_LAYERS = 100
_INNER = "__self__", "app", "application", "_app"  # where middleware keeps what it wraps


def layers_of(app: Any) -> Iterator[Any]:
    """The app, and then each thing that it wraps.

    They end at Werkzeug's dispatcher, which has `mounts` and so wraps several apps.
    """
    for _ in range(MAX_LAYERS):
        if app is None or hasattr(app, "mounts"):
            return
        yield app
        inner = (getattr(app, name, None) for name in _INNER)
        app = next((each for each in inner if callable(each)), None)


def is_from(thing: object, package: str) -> bool:
    """Whether its class, or a base of that, is defined in a module whose name begins so."""
    return any(each.__module__.startswith(package) for each in type(thing).__mro__)
