"""Brings a checkpoint of any released format up to today's, one format at a time.

To change a stored name or what it means: raise FORMAT_VERSION, add a step here, and write the new
list of names that tests/service/live/test_checkpoint.py asks for. A step works on the JSON alone
and spells out every name and value, so that no later change of the code can change its result.
"""

from collections.abc import Callable
from typing import Any

FORMAT_VERSION = 2

Saved = dict[str, Any]


def migrated(saved: Saved) -> Saved:
    for version in range(saved["format"], FORMAT_VERSION):
        _STEPS[version](saved)
        saved["format"] = version + 1
    return saved


def _from_1(saved: Saved) -> None:
    """Format 1 had the parts of the tuner and of the twin side by side."""
    _rename(saved, control="overrides")
    twin = saved["controller"]
    settings = twin.pop("settings")
    tuner = {name: twin.pop(name) for name in ("estimator", "tuner", "recent", "capacity")}
    saved["controller"] = {"settings": settings, "state": {"tuner": tuner, "twin": twin}}
    _tuner_from_1(tuner)
    _rename(twin, twin="replica")
    for replica in filter(None, (twin["replica"], twin["cooperative"])):
        _rename(replica, engine="tuner")
        if replica["tuner"]:
            _tuner_from_1(replica["tuner"])


def _tuner_from_1(tuner: Saved) -> None:
    _rename(tuner, tuner="decider")
    _rename(tuner["estimator"]["state"], **{"line.waiting": "waiting", "line.serving": "serving"})
    for dial in (tuner["decider"][name] for name in ("thresholds", "gains", "levels")):
        _rename(dial, players="optimiser")
        if "foresight" in dial:
            _rename(dial, foresight="prepaid")
        if records := dial["step"].get("dials"):
            _rename_field(records, "level", "measured_at")


def _rename(table: Saved, **names: str) -> None:
    for old, new in names.items():
        table[new] = table.pop(old)


def _rename_field(records: Saved, old: str, new: str) -> None:
    records["dtype"] = [[new if name == old else name, *rest] for name, *rest in records["dtype"]]


_STEPS: dict[int, Callable[[Saved], None]] = {1: _from_1}
