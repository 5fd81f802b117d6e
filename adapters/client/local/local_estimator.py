"""Loads the estimator for a gate that tunes itself, and lets it run beside an app's threads."""

import importlib
import importlib.util
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..errors import InputError

# Python's own is 5 ms. An event loop would wait so long for our thread. And among threads that
# compute, ours would wait so long for each of them, at each of some hundred calls of numpy.
SWITCH_INTERVAL = 5e-4  # seconds

_MISSING = (
    "a gate that tunes itself needs the client's extra: in a clone of queuetune, run "
    "pip install './adapters/client[local]'"
)

_turn = threading.RLock()


def is_installed() -> bool:
    return all(map(importlib.util.find_spec, ("numpy", "pydantic")))


def load() -> Any:
    """The module estimator/local.py."""
    if not is_installed():
        raise InputError(_MISSING)
    with _turn:
        return importlib.import_module("queuetune.estimator.local")


@contextmanager
def running() -> Iterator[None]:
    """One thread at a time, and meanwhile Python switches between threads far more often."""
    with _turn:
        theirs = sys.getswitchinterval()
        sys.setswitchinterval(min(SWITCH_INTERVAL, theirs))
        try:
            yield
        finally:
            if sys.getswitchinterval() <= SWITCH_INTERVAL:  # Else the app has set one meanwhile.
                sys.setswitchinterval(theirs + 1e-7)  # Python rounds down to microseconds.


def _in_child() -> None:
    global _turn
    _turn = threading.RLock()


# A fork waits for its turn. The child could never finish an import that our thread had begun.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: _turn.acquire(),
        after_in_parent=lambda: _turn.release(),
        after_in_child=_in_child,
    )
