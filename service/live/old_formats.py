"""Reads the record out of a checkpoint of formats 1 to 3, which mirrored their release's objects.

Each reader takes the checkpoint's JSON and returns the fields of a `QueueRecord`. They spell out
every stored name, so that no later change of the code can change what they find.
"""

import binascii
import json
import math
from collections.abc import Callable, Iterable
from statistics import median_high
from typing import Any

import numpy as np
from numpy.lib.format import descr_to_dtype

Saved = dict[str, Any]

_EVENTS = "arrival", "drop", "departure", "abandon", "throttle"
_FLOW_EVENTS = "exogenous", "full_start", "full_end", "empty", "induced"
_FAULTS = (
    "late_event",
    "clock_step",
    "departure_from_empty",
    "content_mismatch",
    "gap",
    "source_restart",
)
_FEEDBACK = {"none": (), "multiplicative": ("gain", "level"), "linear": ("slope",)}
_CONFIRMING_PROBES = 3  # After limits were cut, no saving was shown until so many had passed.


def read_old(saved: Saved) -> Saved:
    readers = {1: _format_1, 2: _format_2, 3: _format_3}
    return readers[saved["format"]](_decoded(saved))


def _format_1(saved: Saved) -> Saved:
    """It had one line, and kept the parts of its controller side by side."""
    controller, line = saved["controller"], saved["controller"]["twin"]
    replica = {"estimator": controller["estimator"], "twin": controller}
    advisor = (line["engine"] or controller)["tuner"]
    senders = {"orderings": {"": saved["queue"]["ordering"]}, "latest": 0.0, "duplicates": 0}
    record = _record(saved | {"overrides": saved["control"], "senders": senders}, {"": replica})
    record["loop"].update(advice=advisor["commanded"])
    if not line["engine"]:
        record.update(own_limits=_started_from(line))
    return record


def _format_2(saved: Saved) -> Saved:
    """During a probe, the limits that it had replaced were only in the step's array."""
    state = saved["controller"]["state"]
    replicas, decider, guard = state["replicas"], state["tuner"]["decider"], state["tuner"]["guard"]
    is_unchecked = guard["refused_by_us"] > 0 and guard["confirmed"] < _CONFIRMING_PROBES
    record, line = _record(saved, replicas, is_unchecked), [*replicas.values()][-1]["twin"]["paper"]
    loop = record["loop"]
    loop.update(advice=_advice(state), retries=_retries(replicas, lambda facts: facts["retries"]))
    if decider["probing"]:
        usual = decider["thresholds"]["advice"].tolist()
        loop.update(before_probe=dict(zip(loop["in_force"], usual, strict=False)))
    if not line["tuner"]:
        record.update(own_limits=_started_from(line))
    return record


def _format_3(saved: Saved) -> Saved:
    state, queue = saved["controller"]["state"], saved["queue"]
    replicas, tuner, probes = state["replicas"], state["tuner"], state["tuner"]["probes"]
    is_unchecked = probes["has_cut"] and probes["confirmed"] < _CONFIRMING_PROBES
    record = _record(saved, replicas, is_unchecked)
    record["loop"].update(
        advice=_advice(state),
        before_probe=(tuner["decider"]["before_probe"] or tuner["owed"] or [{}])[0],
        retries=_retries(replicas, lambda facts: facts["ids"]["retries"]),
        usual_service_time=state["pool"]["learner"]["model"]["usual"]["seconds"],
    )
    record.update(own_limits=queue["own_limits"], served_abandons=queue["served_abandons"])
    return record | {"usual_latency": queue["usual_latency"]["seconds"]}


def _record(saved: Saved, replicas: Saved, is_unchecked: bool = False) -> Saved:
    """What the three formats have in common."""
    settings = saved["controller"]["settings"]
    verdict = _verdict([each["twin"] for each in replicas.values()], settings["shadow"])
    if is_unchecked:
        verdict["saved"] = min(verdict["saved"], 0.0)
    return {
        **{key: saved[key] for key in ("command", "overrides", "decisions")},
        **{key: saved["queue"][key] for key in ("names", "counts", "cost")},
        "loop": {"settings": settings, "verdict": verdict, **_observed(replicas, settings)},
        "senders": _senders(saved["senders"]),
    }


def _observed(replicas: Saved, settings: Saved) -> Saved:
    """The limits in force, the jobs in flight and the counts."""
    estimators = [each["estimator"] for each in replicas.values()]
    names = estimators[-1]["classes"]
    classes = [each["state"]["classes"] for each in estimators]
    queues = [each["state"]["queues"][0] for each in estimators]

    def by_class(values: Iterable[Any]) -> Saved:
        return dict(zip(names, values, strict=True))

    def total(records: list[Any], field: str) -> Any:
        return np.sum([each[field] for each in records], axis=0).tolist()

    in_force = zip(*(each["in_force"].tolist() for each in classes), strict=True)
    held = [field for field in ("content", "leaked") if field in classes[0].dtype.names]
    in_flight = np.sum([classes[0][field] for field in held], axis=0).tolist()
    keys = _FEEDBACK[settings["feedback"]]
    return {
        "in_force": by_class(map(median_high, in_force)),
        "feedback": {key: by_class(classes[-1][key].tolist()) for key in keys},
        "in_flight": by_class(in_flight) if replicas.keys() == {""} else {},
        "events": by_class(dict(zip(_EVENTS, n, strict=True)) for n in total(classes, "events")),
        "flow_events": dict(zip(_FLOW_EVENTS, total(queues, "flow_events"), strict=True)),
        "faults": dict(zip(_FAULTS, total(queues, "faults"), strict=True)),
    }


def _verdict(simulations: list[Saved], is_shadow: bool) -> dict[str, float]:
    def total(key: str) -> float:
        return float(sum(each[key] for each in simulations))

    saved = total("saving") + sum(min(each.get("unsure_saving", 0), 0) for each in simulations)
    return {
        "saved": saved,
        "untuned": total("real_cost") + (0.0 if is_shadow else saved),
        "selfish": total("selfish_cost"),
        "cooperative": total("cooperative_cost"),
    }


def _advice(state: Saved) -> dict[str, int]:
    """In shadow mode it came from the tuners of the simulated queues."""

    def of(tuner: Saved) -> dict[str, int]:
        return {**tuner["decider"].get("start", {}), **tuner["decider"]["commanded"]}

    lines = [each["twin"]["paper"] for each in state["replicas"].values()]
    tables = [_started_from(line) | of(line["tuner"]["tuner"]) for line in lines if line["tuner"]]
    names = dict.fromkeys(name for table in tables for name in table)
    advice = {name: median_high(each[name] for each in tables if name in each) for name in names}
    return advice or of(state["tuner"])


def _started_from(line: Saved) -> dict[str, int]:
    """The limits that a simulated queue was last given."""
    commanded = line["queue"]["commanded"].items()
    return {name: each["threshold"] for name, each in commanded if "threshold" in each}


def _retries(replicas: Saved, count_in: Callable[[Any], int]) -> int:
    facts = (each["estimator"]["known"]["facts"][0] for each in replicas.values())
    return int(sum(map(count_in, facts)))


def _senders(saved: Saved) -> Saved:
    def places(ordering: Saved) -> Saved:
        sources = ((name, each["source"]) for name, each in ordering["sources"].items())
        return {name: (each["next"], each["latest"]) for name, each in sources if each["next"] >= 0}

    orderings = saved["orderings"]
    return {
        "last_heard": saved["latest"],
        "duplicates": saved["duplicates"] + sum(each["duplicates"] for each in orderings.values()),
        "places": {name: places(each) for name, each in orderings.items()},
        "is_merging": any(each["held"] for each in orderings.values()),
    }


def _decoded(saved: Any) -> Any:
    """Whatever JSON has no form for was written as an object whose first key names its type."""
    match saved:
        case {"array": str(data), "dtype": described, "shape": shape}:
            is_text = isinstance(described, str) and described[0] in '"['  # It is from format 2 on.
            dtype = descr_to_dtype(json.loads(described) if is_text else described)
            whole = binascii.a2b_base64(data).ljust(dtype.itemsize * math.prod(shape), b"\0")
            return np.frombuffer(whole, dtype).reshape(shape)
        case {"dict": list(pairs)}:
            return {key: _decoded(each) for key, each in pairs}
        case {"tuple": list(items)} | {"list": list(items)} | {"set": list(items)}:
            return list(map(_decoded, items))
        case {"float": str(text)}:
            return float(text)
        case dict():
            return {key: _decoded(each) for key, each in saved.items()}
    return saved
