"""The figures of the gates that tune themselves, for prometheus-client.

Where an app has several worker processes, any of them may get the scrape. With
PROMETHEUS_MULTIPROC_DIR set, each tuner therefore keeps files there in prometheus-client's own
format, and that library merges them. Counters stay when their process ends, and gauges go.
"""

import inspect
import logging
import os
import secrets
import threading
import time
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

log = logging.getLogger("queuetune")

Collected = tuple[str, str, dict[str, str], float]  # a metric's name, meaning, labels and value

MAX_AGE = 10.0  # seconds, after which gauges are taken to be those of a tuner that has stopped

# How the values of several tuners are merged. These words begin the names of the files.
_COUNTER, _SUM, _MAX, _LATEST = "counter", "gauge_livesum", "gauge_livemax", "gauge_livemostrecent"
_SUMMED = {
    *("arrival_rate", "capacity", "content", "cost", "leaked_jobs"),
    *("replicas", "route_in_flight", "servers"),
}
_HIGHEST = {
    *("health", "route_health", "model_alarm", "latency_seconds", "route_latency_seconds"),
    *("recent_latency_seconds", "usual_latency_seconds"),
}

# What gives the figures of each tuner in this process.
SOURCES: set[weakref.WeakMethod[Callable[[], list[Collected]]]] = set()


def _kind(name: str) -> str:
    if name.endswith("_total"):
        return _COUNTER
    return _SUM if name in _SUMMED else _MAX if name in _HIGHEST else _LATEST


def _folder() -> Path | None:
    return Path(named) if (named := os.environ.get("PROMETHEUS_MULTIPROC_DIR")) else None


class SharedFile:
    """One tuner's files, in one process. Its owner calls `write` about once a second."""

    def __init__(self) -> None:
        self._name, self._has_failed = f"queuetune-{os.getpid()}-{secrets.token_hex(4)}", False
        self._counters: dict[tuple[str, ...], tuple[float, float]] = {}  # as last given, and in all
        self._expiry: threading.Timer | None = None
        if folder := _folder():
            _remove_stale_gauges(folder)

    def write(self, samples: Callable[[], list[Collected]], is_last: bool = False) -> None:
        found = samples()  # Also without a folder, since the verdict is of the last few such calls.
        if not (folder := _folder()):
            return
        by_kind = defaultdict(list)
        for each in found:
            by_kind[_kind(each[0])].append(each)
        try:
            if found:
                _replace(self._path(folder, _COUNTER), self._totals(by_kind[_COUNTER]))
            for kind in _SUM, _MAX, _LATEST:
                if found and not is_last:
                    _replace(self._path(folder, kind), by_kind[kind])
                else:
                    self._path(folder, kind).unlink(missing_ok=True)
        except OSError as error:
            if not self._has_failed:
                log.warning("cannot share the metrics in PROMETHEUS_MULTIPROC_DIR: %s", error)
            self._has_failed = True
        _remove_stale_gauges(folder)
        self._expire_later(folder if found and not is_last else None)

    def _path(self, folder: Path, kind: str) -> Path:
        return folder / f"{kind}_{self._name}.db"

    def _totals(self, counters: list[Collected]) -> Iterator[Collected]:
        """A tuner that starts again counts from zero, but a sum over processes must not fall."""
        before, self._counters = self._counters, {}
        for name, meaning, labels, value in counters:
            last, total = before.get(key := (name, *labels.values()), (0.0, 0.0))
            total += value - last if value >= last else value
            self._counters[key] = value, total
            yield name, meaning, labels, total

    def _expire_later(self, folder: Path | None) -> None:
        """The gauges must go even if no tuner writes again, as when the service is back."""
        if self._expiry:
            self._expiry.cancel()
        if folder:
            self._expiry = threading.Timer(MAX_AGE + 1, _remove_stale_gauges, [folder])
            self._expiry.daemon = True
            with suppress(RuntimeError):  # No thread starts while Python shuts down.
                self._expiry.start()


def _replace(path: Path, samples: Iterable[Collected]) -> None:
    """A new file, since prometheus-client cannot take a series out of one."""
    from prometheus_client.mmap_dict import MmapedDict, mmap_key

    draft, now = path.with_suffix(".draft"), time.time()
    draft.unlink(missing_ok=True)
    with closing(MmapedDict(draft)) as file:  # type: ignore[no-untyped-call]
        for name, meaning, labels, value in samples:
            family, series = f"queuetune_{name.removesuffix('_total')}", f"queuetune_{name}"
            key = mmap_key(family, series, list(labels), list(labels.values()), meaning)
            file.write_value(key, value, now)  # type: ignore[no-untyped-call]
    draft.replace(path)


def _remove_stale_gauges(folder: Path) -> None:
    """Those of a dead process go at once, or they would be added to those of its successor."""
    for path in folder.glob("gauge_*_queuetune-*-*.db"):
        with suppress(OSError, ValueError):
            pid = int(path.name.split("-")[1])
            if time.time() - path.stat().st_mtime > MAX_AGE or not _is_running(pid):
                path.unlink()


def _is_running(pid: int) -> bool:
    try:
        if os.name == "posix":  # On Windows, signal 0 is Ctrl-C.
            os.kill(pid, 0)
    except OSError as error:
        return not isinstance(error, ProcessLookupError)
    return True


class GateCollector:
    """Register one in a prometheus-client registry. It covers all gates that tune themselves."""

    def describe(self) -> list[Any]:
        return []

    def collect(self) -> list[Any]:
        from prometheus_client.multiprocess import MultiProcessCollector

        if not (folder := _folder()):
            return _own_families()
        # A collector is not told its registry. One of these there shows our files already.
        registry = inspect.currentframe().f_back.f_locals.get("self")  # type: ignore[union-attr]
        neighbours = list(getattr(registry, "_collector_to_names", ()))
        if any(isinstance(each, MultiProcessCollector) for each in neighbours):
            return []
        _remove_stale_gauges(folder)
        files = list(map(str, folder.glob("*_queuetune-*.db")))
        return list(MultiProcessCollector.merge(files))  # type: ignore[no-untyped-call]


def _own_families() -> list[Any]:
    from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

    families: dict[str, Any] = {}
    series = defaultdict(list)
    for source in filter(None, [reference() for reference in list(SOURCES)]):
        for name, meaning, labels, value in source():
            if name not in families:
                family = CounterMetricFamily if _kind(name) == _COUNTER else GaugeMetricFamily
                families[name] = family(f"queuetune_{name}", meaning, labels=list(labels))
            series[name, tuple(labels.values())].append(value)
    for (name, named), values in series.items():
        is_summed = _kind(name) in (_COUNTER, _SUM)
        families[name].add_metric(named, sum(values) if is_summed else max(values))
    return list(families.values())
