"""The figures of the gates that tune themselves, for prometheus-client.

Where an app has several worker processes, any of them may get the scrape. So with
PROMETHEUS_MULTIPROC_DIR set, as prometheus-client itself needs then, each gate keeps a file there.
"""

import json
import logging
import os
import secrets
import time
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from statistics import median_high
from typing import Any

log = logging.getLogger("queuetune")

Collected = tuple[str, str, dict[str, str], float]  # a metric's name, meaning, labels and value

FORMAT = 1  # of the files
MAX_AGE = 10.0  # seconds. Of an older file only the counters are used, since its process has gone.
# Over the processes, counters and these are added up. Of the next we take the highest, and of all
# others the median.
_SUMMED = {
    "arrival_rate",
    "capacity",
    "content",
    "cost",
    "leaked_jobs",
    "replicas",
    "route_in_flight",
    "servers",
}
_HIGHEST = {"latency_seconds", "model_alarm", "route_latency_seconds"}


# What gives the figures of each gate that tunes itself in this process.
SOURCES: set[weakref.WeakMethod[Callable[[], list[Collected]]]] = set()


def _own_samples() -> list[Collected]:
    sources = [reference() for reference in list(SOURCES)]
    return [each for source in sources if source for each in source()]


def _folder() -> Path | None:
    return Path(named) if (named := os.environ.get("PROMETHEUS_MULTIPROC_DIR")) else None


class SharedFile:
    """One gate's, in one process."""

    def __init__(self) -> None:
        self._name, self._has_failed = f"queuetune_{os.getpid()}_{secrets.token_hex(4)}", False

    def write(self, samples: Callable[[], list[Collected]], is_last: bool = False) -> None:
        if not (folder := _folder()) or not (found := samples()):
            return
        content = {"format": FORMAT, "time": 0 if is_last else time.time(), "samples": found}
        try:
            (draft := folder / f"{self._name}.draft").write_text(json.dumps(content))
            draft.replace(folder / f"{self._name}.json")
        except OSError as error:
            if not self._has_failed:
                log.warning("cannot share the metrics in PROMETHEUS_MULTIPROC_DIR: %s", error)
            self._has_failed = True


def _samples_in(folder: Path) -> Iterator[Collected]:
    for path in folder.glob("queuetune_*.json"):
        with suppress(OSError, ValueError, KeyError, TypeError):
            content = json.loads(path.read_bytes())
            is_current = time.time() - content["time"] < MAX_AGE
            for name, meaning, labels, value in content["samples"] * (content["format"] == FORMAT):
                if is_current or name.endswith("_total"):
                    yield name, meaning, dict(labels), float(value)


class GateCollector:
    """Register one in a prometheus-client registry. It covers all gates that tune themselves."""

    def describe(self) -> list[Any]:
        return []

    def collect(self) -> list[Any]:
        from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

        families: dict[str, Any] = {}
        series = defaultdict(list)
        for name, meaning, labels, value in (
            _samples_in(at) if (at := _folder()) else _own_samples()
        ):
            kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
            if name not in families:
                families[name] = kind(f"queuetune_{name}", meaning, labels=list(labels))
            series[name, tuple(labels.values())].append(value)
        for (name, named), values in series.items():
            is_summed = name.endswith("_total") or name in _SUMMED
            merged = (
                sum(values)
                if is_summed
                else max(values)
                if name in _HIGHEST
                else median_high(values)
            )
            families[name].add_metric(named, merged)
        return list(families.values())
