"""The controller as a gate runs it in its own process: messages in, commands out.

Both are those of docs/reference/protocol.md, as plain dicts. They come from the gate itself,
in order, so nothing here checks or sorts them. Whatever may reach a kernel is `uncompiled`, so that
an app never loads numba.
"""

import functools
import itertools
from collections import Counter
from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from .control_loop import ControlLoop
from .core.doubt import CAVEATS
from .core.events import LostEvents
from .core.jit import uncompiled
from .core.message import batch_of, served_abandons
from .core.routes import TRIAL, route_in_words
from .core.settings import Settings
from .core.state import GAP
from .figures import FIGURES, MetricValue, figures, present_figures
from .health.checks import examine
from .health.watch import HealthWatch
from .tuning.decider import Decision
from .tuning.tuner import Report

KEYS = frozenset(Settings.model_fields)
MIN_MARK_GAP = 0.5  # seconds between two counts that the verdict remembers


class LocalTuner:
    """Raises ValueError for keys that cannot be used."""

    @uncompiled()
    def __init__(self, keys: Mapping[str, Any]) -> None:
        try:
            settings = Settings.model_validate(keys)
        except ValidationError as error:
            first = error.errors()[0]
            place = "".join(f"{part}: " for part in first["loc"][:1])
            raise ValueError(place + first["msg"].removeprefix("Value error, ")) from None
        self._controller = ControlLoop(settings, simulates=False)
        self._versions, self._next_seq = itertools.count(), dict[str, int]()
        self._latest: Report | None = None
        self._watch: HealthWatch | None = None
        self._served_abandons, self._totals = Counter[str](), dict.fromkeys(_TOTALS, 0.0)

    @uncompiled()
    def feed(self, message: Mapping[str, Any]) -> list[dict[str, Any]]:
        source, seq, commands = message["source"], message["seq"], []
        if self._next_seq.get(source, seq) != seq:
            self._controller.note_loss(LostEvents(GAP, source))
        self._next_seq[source] = seq + len(message["time"])
        batch = batch_of(message, source)
        self._served_abandons.update(served_abandons(batch))
        for report in self._controller.feed(batch):
            self._latest = report
            self._totals["windows_total"] += 1
            self._totals["accrued_cost_total"] += sum(report.cost.tolist()) * report.window.duration
            if decision := report.decision:
                self._totals["commands_total"] += 1
                commands.append(self._command(decision))
        return commands

    def _command(self, decision: Decision) -> dict[str, Any]:
        return {
            "version": next(self._versions),
            "thresholds": decision.thresholds,
            "feedback": decision.feedback,
            "toll": decision.toll,
            "routes": decision.routes,
            "min": self._controller.settings.min,
            "reason": "" if decision.reason == TRIAL else decision.reason,  # Trials are no news.
        }

    @uncompiled()
    def resume(self) -> dict[str, Any]:
        """Go on in another process, which has missed some events. Gives the limits in force."""
        for source in self._next_seq:
            self._controller.note_loss(LostEvents(GAP, source))
        return self._command(self._controller.impose(self._controller.advice, ""))

    @property
    def can_span_processes(self) -> bool:
        """Whether several processes may count as one. A stated number of jobs is each one's own."""
        settings = self._controller.settings
        has_min = any(each > 1 for each in settings.min.values())
        is_stated = settings.threshold or settings.max or has_min or settings.servers
        return settings.limits_routes and not (is_stated or settings.fixed)

    @property
    @uncompiled()
    def max_waits(self) -> dict[str, float]:
        return self._controller.max_waits

    @property
    def is_shadow(self) -> bool:
        return self._controller.settings.shadow

    @property
    @uncompiled()
    def shadow_advice(self) -> dict[str, Any]:
        """The limits of the classes, and of the routes that would have any."""
        routes = self._controller.routes.advice.items()
        by_route = {route_in_words(name): advice for name, advice in routes}
        return self._controller.advice | by_route if self.is_shadow else {}

    @property
    @uncompiled()
    def alarms(self) -> dict[str, str]:
        """A sentence for each cause."""
        doubts = self._controller.doubts
        return {each.cause: each.text for each in doubts if each.cause not in CAVEATS}

    @uncompiled()
    def samples(self, queue: str, now: float) -> list[tuple[str, str, dict[str, str], float]]:
        """Each metric's name, meaning, labels and value.

        The verdict rests on the counts at earlier calls, so call this about once a second.
        """
        watch = self._watch or HealthWatch.since_start(self._controller, self._served_abandons, now)
        self._watch = watch
        if now - watch.last.at > MIN_MARK_GAP:
            watch.mark(now)
        status = watch.status(now, self._latest)
        findings = examine(self._controller, status)
        present = present_figures(status, findings.level, findings.routes)
        totals: list[MetricValue] = [(name, (), value) for name, value in self._totals.items()]
        found = figures(self._controller, self._latest, self._served_abandons)
        samples = []
        for name, labels, value in (*found, *present, *totals):
            keys, meaning = FIGURES[name]
            named = dict(zip(keys.split(), (queue, *labels), strict=True))
            samples.append((name, meaning, named, float(value)))
        return samples


@functools.cache
def warm_up() -> None:
    """Do now what only a process's first batch does, since at a cold start that one is urgent."""
    count = 50
    message = {
        "source": "warm-up",
        "seq": 0,
        "time": [n / 1000 for n in range(count)],
        "event": ["arrival"] * (count - 1) + ["departure"],
        "id": [*range(count - 1), 0],
        "route": "any",
        "hint": ["any"] * count,
    }
    LocalTuner({}).feed(message)


_TOTALS = "windows_total", "commands_total", "accrued_cost_total"
