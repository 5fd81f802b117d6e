"""Brings a checkpoint of any released format up to today's, one format at a time.

To change a stored name or what it means: raise FORMAT_VERSION, add a step here, and write the new
list of names that tests/service/live/test_checkpoint.py asks for. A step works on the JSON alone
and spells out every name and value, so that no later change of the code can change its result.
"""

import json
from collections.abc import Callable
from typing import Any

import numpy as np

from queuetune.estimator.snapshot import FRESH, decode, encode

FORMAT_VERSION = 3

Saved = dict[str, Any]


def migrated(saved: Saved) -> Saved:
    for version in range(saved["format"], FORMAT_VERSION):
        _STEPS[version](saved)
        saved["format"] = version + 1
    return saved


def _from_1(saved: Saved) -> None:
    """Format 1 had one line, learnt no servers, and kept the controller's parts side by side."""
    _rename(saved, control="overrides")
    _dtypes_as_text([saved["controller"], saved["queue"]])
    ordering = saved["queue"].pop("ordering")
    early = (each["source"]["early"]["dict"] for _, each in ordering["sources"]["dict"])
    for held in [*ordering["held"]["list"], *(batch for each in early for _, batch in each)]:
        held["batch"].update(id=None, servers=None, replica="", last=False, hint=None, tolled=False)
    sources = ordering["sources"]["dict"]
    waiting = [name for name, each in sources if each["source"]["early"]["dict"]]
    ordering.update(waiting={"set": waiting}, unmerged=0)
    saved["senders"] = {
        "orderings": {"": ordering},
        "heard": {"": 0.0},
        "latest": 0.0,
        "duplicates": 0,
    }

    twin = saved["controller"]
    settings = twin.pop("settings")
    engine = {name: twin.pop(name) for name in ("estimator", "tuner", "recent", "capacity")}
    estimator, tuner = _engine_from_1(engine)
    pool = dict.fromkeys(("time", "opened_at", "open_offers", "look_after"), FRESH)
    state = {
        "tuner": tuner,
        "pool": pool | {"vacant": False, "offered": estimator["offered"]},
        "replicas": {"": {"estimator": estimator, "twin": twin, "time": 0.0}},
    }
    saved["controller"] = {"settings": settings, "state": state}
    _rename(twin, twin="paper")
    twin["rebuilder"]["by_kind"] = FRESH
    twin.update(unseen_until=0, low_at=estimator["offered"])
    for paper in filter(None, (twin["paper"], twin["cooperative"])):
        _rename(paper, engine="tuner")
        if paper["tuner"]:
            estimator, tuner = _engine_from_1(paper["tuner"])
            paper["tuner"] = {"estimator": estimator, "tuner": tuner}
        state = paper["queue"]["state"]
        paper["queue"]["toll"], classes = None, decode(state["classes"])
        _add_fields(state, "queue", servers=state["servers"]["shape"][0], overdue_after=np.inf)
        _add_fields(state, "queue", inside=classes["jobs"].sum(), free=0, work=0.0)
        for jobs in ("servers", "line", "impatient"):
            _add_fields(state, jobs, id=0, weight=0.0)
        outcome = _with(classes["outcome"], overdue=0.0, lost_work=0.0)
        state["classes"] = encode(_with(classes, outcome=outcome, min=0, max=0))
        _add_fields(paper, "counted", overdue=0.0, lost_work=0.0)


def _engine_from_1(tuner: Saved) -> tuple[Saved, Saved]:
    """Its estimator, and the rest."""
    _rename(tuner, tuner="decider")
    tuner.update(guard=FRESH, census=FRESH)
    tuner["decider"].update(probing=False, tollkeeper=None)
    estimator = tuner.pop("estimator")
    estimator.update(known=FRESH, kinds=FRESH, upheaval_at=0, pooled=False)
    _scan_from_1(estimator["state"])
    for dial in (tuner["decider"][name] for name in ("thresholds", "gains", "levels")):
        _rename(dial, players="optimiser")
        if "foresight" in dial:
            _rename(dial, foresight="prepaid")
            dial.update(leaked=FRESH, scouts=FRESH, tried=FRESH, floor=FRESH, runaway=FRESH)
        if prepaid := dial.get("prepaid"):
            prepaid["age"] = encode(np.zeros(prepaid["charged"]["shape"]))
        if records := dial["step"].get("dials"):
            records["dtype"] = records["dtype"].replace('"level"', '"measured_at"')
    return estimator, tuner


def _scan_from_1(state: Saved) -> None:
    """The jobs in service had a ring of their own. Now they stand before the waiting ones."""
    queue = decode(state["queues"])
    busy, start, end, first = (
        int(queue[name][0]) for name in ("busy", "line_start", "line_end", "serving_start")
    )
    serving, waiting = decode(state.pop("line.serving")), decode(state.pop("line.waiting"))
    shift = max(busy - start, 0)  # No job may get a number below zero.
    ring = np.zeros(
        len(waiting) << ((busy + end - start) // len(waiting)).bit_length(), waiting.dtype
    )
    ring[np.arange(start - busy + shift, end + shift) % len(ring)] = np.r_[
        serving.take(np.arange(first, first + busy), mode="wrap"),
        waiting.take(np.arange(start, end), mode="wrap"),
    ]
    state["jobs"] = encode(_with(ring, id=-(2**63), at_top=0, found=1, share_began=0.0, kind=-1))
    state["kinds"] = FRESH
    changes = decode(state["extra"]["changes"])
    state["extra"]["changes"] = encode(_with(changes, job=changes["job"] + shift))

    queue = queue[[name for name in queue.dtype.names if name != "serving_start"]]
    zero = "contention", "shared", "share_worked", "stalled", "since_stall", "upheavals", "eager"
    never = dict.fromkeys(("overdue_after", "stall_after"), np.inf)
    line = {"line_start": start + shift, "line_end": end + shift}
    state["queues"] = encode(
        _with(
            queue,
            worked=queue["elapsed"],
            **dict.fromkeys(zero, 0),
            **never,
            **line,
            jump_due=0,
            aftermath=0,
            **dict.fromkeys(("tolled", "was_tolled", "ahead"), 0),
        )
    )
    zeros = "leaked_jobs", "leaked", "least_jobs", "quiet_drops", "scouted_after", "overdue_at_top"
    _add_fields(state, "classes", quiet_since=queue["elapsed"][0], **dict.fromkeys(zeros, 0))
    _add_fields(state, "tally", overdue=0.0, retries=0.0, shut=0.0)
    state["derivatives"] = encode(np.pad(decode(state["derivatives"]), ((0, 1), (0, 0), (0, 0))))


def _from_2(saved: Saved) -> None:
    """Format 2 had several judges of the capacity in each replica, and probes that judged costs."""
    for ordering in saved["senders"]["orderings"].values():
        early = (each["source"]["early"]["dict"] for _, each in ordering["sources"]["dict"])
        for held in [*ordering["held"]["list"], *(batch for each in early for _, batch in each)]:
            held["batch"].update(patient=False, exact_servers=False)
    state = saved["controller"]["state"]
    state["pool"].update(learner=FRESH, urgent=0)
    settings = saved["controller"]["settings"]
    is_usual = (settings["step"], settings["feedback"]) == ("auto", "none")
    is_plain = is_usual and settings["optimiser"] == "system"
    _tuner_from_2(state["tuner"], [*state["replicas"].values()][-1]["estimator"], is_plain)
    paper = [*state["replicas"].values()][-1]["twin"]["paper"]
    started = {} if paper["tuner"] else decode(paper["queue"]["commanded"])
    own = {name: int(each["threshold"]) for name, each in started.items() if "threshold" in each}
    saved["queue"].update(own_limits=encode(own), served_abandons=FRESH, usual_latency=FRESH)
    for replica in state["replicas"].values():
        _estimator_from_2(replica["estimator"])
        twin = replica["twin"]
        twin["comparison"] = FRESH
        twin["unsure_saving"], twin["was_guessed"] = 0.0, False
        twin["default_drop_cost"] = 100 * decode(twin.pop("service_time"))
        for paper, plain in ((twin["paper"], is_plain), (twin["cooperative"], is_usual)):
            if tuned := paper and paper["tuner"]:
                _tuner_from_2(tuned["tuner"], tuned["estimator"], plain)
                _estimator_from_2(tuned["estimator"])


def _tuner_from_2(tuner: Saved, estimator: Saved, is_plain: bool) -> None:
    decider, guard = tuner["decider"], tuner.pop("guard")
    dial, keeper = decider["thresholds"], decider["tollkeeper"]
    decider.update(mode="tracking", start=FRESH, before_probe=None)
    if decider.pop("probing"):  # The next window ends it.
        advice = map(int, decode(dial["advice"]))
        limits = dict(zip(decode(estimator["classes"]), advice, strict=False))
        decider["before_probe"] = {"tuple": [encode(limits), keeper and keeper["sent"]]}
    if "headroom" in dial:
        dial.update(recent=dial.pop("headroom"), ceiling=FRESH)
        for name in ("runaway", "scouts", *(() if dial["goal"] else ("goal", "tried"))):
            del dial[name]
        if is_plain and "goal" not in dial:
            dial["overloaded"] = FRESH

    tuner.update(probes=FRESH, owed=None, owes_advice=False)
    if guard != FRESH:
        blank = "trial open spells reject_rate rejected noise errors variance floor"
        tuner["probes"] = dict.fromkeys([*blank.split(), "floor_spells"], FRESH) | {
            "start": float(decode(guard["start"]).sum()),
            "has_cut": guard["refused_by_us"] > 0,
            **{name: guard[name] for name in ("confirmed", "rest", "resting")},
        }
        if guard["cause"]:
            tuner["probes"].update(floor=guard["floor"], floor_spells=int(guard["holding"]) + 1)


def _estimator_from_2(estimator: Saved) -> None:
    _rename(estimator, upheaval_at="restarted_at")
    estimator.update(patient=False, capacity=FRESH, stated_servers=0)
    state, known = estimator["state"], estimator["known"]
    queue, classes = decode(state["queues"]), decode(state["classes"])
    served, jobs = classes["served"].sum(), classes["served_jobs"].sum()
    state["queues"] = encode(
        _with(
            _without(queue, "aftermath", "since_stall", "jump_due", "upheavals", "eager"),
            stall_after=queue["stall_after"] * queue["servers"],
            usual_service_time=0.0,
            mean_size=served / jobs if served else 1.0,
            idle_at=queue["worked"],
            job_seconds=0.0,
            was_stalled=0,
            urgent=0,
        )
    )
    classes = _without(classes, "scouted_after")
    state["classes"] = encode(
        _with(classes, returned_jobs=0, stuck=0.0, stuck_for=0.0, busy_drops=0.0)
    )
    new = dict.fromkeys(("others_at_drops", "burst_drops", "burst_seconds"), 0.0)
    state["tally"] = encode(_with(_without(decode(state["tally"]), "shut"), **new))
    began = decode(state["jobs"])["began"]
    _add_fields(state, "jobs", entered=began, hint_slot=-1, job_seconds=0.0)
    if known == FRESH:
        return
    del known["bins"]
    facts = decode(known["facts"])
    estimator["stated_servers"] = int(facts["servers"]["stated"][0])
    if not facts["servers"]["unbounded"][0]:  # It is shown until the next jobs have come.
        rest = "service_time usual_service_time wander contention replicas shared_by claims"
        servers, origin = int(queue["servers"][0]), int(facts["servers"]["origin"][0])
        estimator["capacity"] = dict.fromkeys([*rest.split(), "overruled_for", "surge"], FRESH) | {
            "servers": servers,
            "median_servers": servers,
            "has_knee": True,
            "is_sure": True,
            "origin": ("stated", "configured", "ids", "events")[origin],
        }
    ids = np.zeros(1, [("retries", "i8"), ("reused", "f8"), ("admitted", "u4")])
    ids["retries"] = facts["retries"]
    fields = [("last", "i8"), ("cliff", "i8"), ("top", "i8"), ("out_of_order", "f8")]
    ranks, shown = np.zeros(1, [*fields, ("scores", "f4", 1025)]), queue["servers"][0]
    if facts["servers"]["origin"][0] == 2 and 1 < shown <= 1024:  # The ids showed them.
        ranks["cliff"], ranks["top"], ranks["scores"][0, shown] = shown, shown, 6
    facts = _with(
        facts[["users", "echo"]], leaks=0, unhindered=0.0, block=0, hints=0, ids=ids, ranks=ranks
    )
    known["facts"] = encode(facts)


def _without(records: Any, *names: str) -> Any:
    return records[[name for name in records.dtype.names if name not in names]]


def _dtypes_as_text(saved: Any) -> None:
    if (
        isinstance(saved, dict)
        and saved.keys() == {"array", "dtype", "shape"}
        and isinstance(saved["array"], str)
    ):
        saved["dtype"] = json.dumps(saved["dtype"])
    elif isinstance(saved, dict | list):
        for each in saved.values() if isinstance(saved, dict) else saved:
            _dtypes_as_text(each)


def _rename(table: Saved, **names: str) -> None:
    for old, new in names.items():
        table[new] = table.pop(old)


def _add_fields(table: Saved, key: str, **values: Any) -> None:
    table[key] = encode(_with(decode(table[key]), **values))


def _with(records: Any, **values: Any) -> Any:
    """A copy of the records that has these values, in new fields or in old ones."""
    columns = {name: records[name] for name in records.dtype.names}
    columns |= {name: np.broadcast_to(value, len(records)) for name, value in values.items()}
    copy = np.zeros(len(records), [(name, c.dtype, c.shape[1:]) for name, c in columns.items()])
    for name, column in columns.items():
        copy[name] = column
    return copy


_STEPS: dict[int, Callable[[Saved], None]] = {1: _from_1, 2: _from_2}
