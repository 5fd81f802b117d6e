"""`queuetune inspect`."""

import argparse
import json
from datetime import UTC, datetime
from typing import Any

import numpy as np

from queuetune.adapters.traces.trace import Trace
from queuetune.service.offline.reading import capacity_in_words, fates_in_words
from queuetune.service.offline.review import review_of
from queuetune.service.offline.trace_run import read_trace
from queuetune.service.terminal import duration, number, percent, table

JOBS_A_SLOT = 100  # on average, in the slots over which burstiness is measured


def run(args: argparse.Namespace) -> None:
    args.skip_bad = True
    with read_trace(args) as trace:
        facts = _facts(trace)
        print(json.dumps(facts) if args.json else _text(trace, facts))


def _burstiness(trace: Trace) -> dict[str, float] | None:
    """The variance and the peak of the jobs in each slot, both over their mean."""
    slots = trace.jobs // JOBS_A_SLOT
    if slots < 5 or not trace.duration:
        return None
    counts = np.zeros(slots)
    for jobs in trace.job_chunks():
        slot = np.clip(jobs.time / trace.duration * slots, 0, slots - 1).astype(np.int64)
        np.add.at(counts, slot, 1)
    mean = counts.mean()
    return {"dispersion": counts.var() / mean, "peak_to_mean": counts.max() / mean}


def _facts(trace: Trace) -> dict[str, Any]:
    notes, logged, review = trace.notes, trace.logged, review_of(trace)
    line, capacity = logged, capacity_in_words(trace)
    if review and review.why_not:
        line, capacity = None, f"No servers are shown: {review.why_not}."
    return {
        "format": trace.format,
        "kind": "events" if trace.has_events else "jobs",
        "jobs": trace.jobs,
        "classes": dict(zip(trace.classes, trace.offered.tolist(), strict=True)),
        "start": trace.origin,
        "duration": trace.duration,
        "rate": trace.jobs / trace.duration if trace.duration else None,
        "burstiness": _burstiness(trace),
        "mean_size": trace.mean_size,
        "without_size": trace.sizeless,
        "guesses": notes.guesses,
        "servers": line and line.capacity.servers,
        "server_range": line and line.server_range,
        "most_at_once": logged and logged.capacity.peak,
        "refused": logged and logged.refused,
        "timed_out": logged and logged.timed_out,
        "not_jobs": notes.not_jobs,
        "warnings": [
            *(text for key, text in notes.warnings.items() if key not in ("size", "skipped")),
            *filter(None, [notes.question, fates_in_words(trace), capacity]),
        ],
        "skipped": notes.skipped.total(),
        "skipped_reasons": dict(notes.skipped),
        "skipped_lines": [{"line": line, "reason": reason} for line, reason in notes.examples],
    }


def _text(trace: Trace, facts: dict[str, Any]) -> str:
    lines = {"format": f"{trace.format}, of {facts['kind']}", **facts["guesses"]}
    lines.pop("clock", None)  # It is among the notes.
    lines["jobs"] = f"{trace.jobs:,} in {duration(trace.duration)}"
    if trace.has_dates:
        lines["jobs"] += f", from {datetime.fromtimestamp(trace.origin, UTC):%Y-%m-%d %H:%M:%S} UTC"
    if facts["rate"]:
        lines["rate"] = f"{number(facts['rate'])} per second"
    if trace.sizeless < trace.jobs:
        lines["mean size"] = number(trace.mean_size)
    if bursts := facts["burstiness"]:
        lines["burstiness"] = (
            f"dispersion {number(bursts['dispersion'])} (Poisson has 1), "
            f"peaks of {bursts['peak_to_mean']:.1f} times the mean rate"
        )
    lines["skipped lines"] = f"{facts['skipped']:,}"
    text = [trace.name, *(f"  {key:15}{value}" for key, value in lines.items())]
    text += [f"    {count:,}: {reason}" for reason, count in facts["skipped_reasons"].items()]
    text += [f"    line {line}: {reason}" for line, reason in trace.notes.examples[:5]]
    text += [f"  note: {warning}" for warning in facts["warnings"]]
    rows = [
        [name, f"{jobs:,}", percent(jobs, trace.jobs)] for name, jobs in facts["classes"].items()
    ]
    return "\n".join([*text, "", table([["class", "jobs", "part"], *rows])])
