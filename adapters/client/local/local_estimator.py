"""Loads the estimator for a gate that tunes itself."""

import importlib
import importlib.util
import os
import threading
from typing import Any

from ..errors import InputError

_MISSING = (
    "a gate that tunes itself needs the client's extra: in a clone of queuetune, run "
    "pip install './adapters/client[local]'"
)

_loading = threading.RLock()


def is_installed() -> bool:
    return all(map(importlib.util.find_spec, ("numpy", "pydantic")))


def load() -> Any:
    """The module estimator/local.py."""
    if not is_installed():
        raise InputError(_MISSING)
    with _loading:
        return importlib.import_module("queuetune.estimator.local")


def _in_child() -> None:
    global _loading
    _loading = threading.RLock()


# A fork waits for the loading. The child could never finish an import that our thread had begun.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: _loading.acquire(),
        after_in_parent=lambda: _loading.release(),
        after_in_child=_in_child,
    )
