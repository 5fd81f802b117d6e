"""The gate that a middleware makes for itself if it is given none."""

from collections.abc import Mapping
from typing import Any

from ..gate import Gate

DEFAULTS: Mapping[str, Any] = {"queue": "site", "broker": None}


def gate_for(gate: Gate | None, keys: Mapping[str, Any]) -> Gate:
    if gate is None:
        return Gate(**{**DEFAULTS, **keys})
    if keys:
        raise TypeError(f"unknown argument {min(keys)}. With a gate, give that its keys")
    return gate
