"""What has been learnt of a queue, as figures and as words."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from ..core.capacity import MIN_OVERRULED_DEPARTURES, Capacity
from ..core.doubt import ALARMS, Doubt
from ..core.events import DROP
from ..core.state import State, grown
from .knowledge import Knowledge
from .latency import percentiles
from .retries import are_reused

# We warn of a leak if over this many jobs are set aside for each one that has lately left after
# all. With fewer, we take them for long jobs.
MAX_OUT_PER_RETURNED = 4


class Findings:
    """A view of the present: ask the estimator for a new one after more events."""

    def __init__(
        self, classes: tuple[str, ...], state: State, known: Knowledge, model: Capacity
    ) -> None:
        self._classes, self._state, self._known, self._model = classes, state, known, model
        self._facts = known.facts[0]

    @property
    def servers(self) -> int:
        """The number of servers. If they were never full, it is the most jobs seen at once."""
        servers = int(self._state.queue["servers"])
        if self._model.has_knee or self._state.queue["trusted"]:
            return servers
        return max(min(round(self._facts["block"]["peak"]), servers), 1)

    @property
    def origin(self) -> str:
        """Where the number of servers comes from."""
        return self._model.origin

    @property
    def certainty(self) -> str:
        """How sure the servers are: `known`, `rough`, or `at_least` if all were never busy."""
        if not (self._model.has_knee or self._state.queue["trusted"]):
            return "at_least"
        return "known" if self._model.can_be_simulated else "rough"

    @property
    def servers_are_given(self) -> bool:
        return self.origin in ("stated", "configured")

    @property
    def servers_in_words(self) -> str:
        count = f"{self.servers} server{'s' * (self.servers > 1)}"
        if not self._model.has_knee:
            return f"No job is seen to wait, so we only know that {self.servers} can run at once."
        return {
            "stated": f"The queue states {count}.",
            "configured": f"The queue is taken to have {count}, as configured.",
            "ids": f"The job ids show {count}.",
            "events": f"The events show about {count}.",
        }[self.origin]

    @property
    def has_ids(self) -> bool:
        return len(self._known.latencies) > 0

    @property
    def knows_tail(self) -> bool:
        """Whether each job's latency is known. One server takes them in order, so needs no ids."""
        return self.has_ids or self.servers == 1

    @property
    def knows_retries(self) -> bool:
        """Whether rejected jobs have ids, by which we would know them again."""
        is_unique = self.has_ids and not are_reused(self._facts["ids"])
        return is_unique and bool(self.retries or np.count_nonzero(self._known.refused["mark"]))

    @property
    def leaked(self) -> dict[str, int]:
        return dict(zip(self._classes, self._state.classes["leaked_jobs"].tolist(), strict=True))

    @property
    def retries(self) -> int:
        return int(self._facts["ids"]["retries"])

    @property
    def many_retry(self) -> bool:
        return bool(
            self.retries and self.retries > 0.1 * self._state.classes["events"][:, DROP].sum()
        )

    @property
    def stalled(self) -> bool:
        return bool(self._state.queue["stalled"])

    @property
    def contention(self) -> float:
        return float(self._state.queue["contention"])

    @property
    def users_wait(self) -> bool:
        return bool(self._facts["users"]["remembered"])

    @property
    def latency(self) -> dict[str, dict[int, float]]:
        """Percentiles, for the classes whose jobs have ids."""
        named = zip(self._classes, self._latency_counts, strict=False)
        return {name: percentiles(counts) for name, counts in named if counts.any()}

    @property
    def _latency_counts(self) -> NDArray[np.int64]:
        """[class, bin]"""
        counts: NDArray[np.int64] = self._known.latencies["counts"].sum(axis=1, dtype=np.int64)
        return counts

    @property
    def contradicts_config(self) -> bool:
        """Whether the number of servers that we were given has proved wrong.

        A queue that states more workers than we find servers is not wrong, since the bottleneck may
        lie behind the workers.
        """
        stated, configured, *_ = self._model.claims
        if self.servers_are_given:
            return 0 != configured != stated != 0
        is_lasting = self._model.overruled_for > MIN_OVERRULED_DEPARTURES
        return is_lasting and self._model.median_servers > stated

    def doubts(self) -> Iterator[Doubt]:
        yield from self._of_servers()
        yield from self._of_line()

    def _of_servers(self) -> Iterator[Doubt]:
        stated, configured, *_ = self._model.claims
        if self.contradicts_config and self.servers_are_given:
            text = f"servers is set to {configured}, but the queue states {stated}."
            yield Doubt("servers", f"{text} We go by that.")
        elif self.contradicts_config:
            given = f"The queue states {stated}" if stated else f"servers is set to {configured}"
            text = f"{given}, but it behaves as if it had {self.servers} servers."
            yield Doubt("servers", f"{text} We go by that.")
        if self._model.shared_by > 1:
            yield Doubt("sharing", "The replicas share a bottleneck, which we cannot simulate.")

    def _of_line(self) -> Iterator[Doubt]:
        classes = self._state.classes
        leaked = sum(classes["leaked_jobs"].tolist())
        if leaked > MAX_OUT_PER_RETURNED * sum(classes["returned_jobs"].tolist()):
            yield Doubt(
                "leak",
                f"Jobs that were admitted and never left: {leaked:,}. Is a call of done() missing, "
                "or does a worker hang? The limits make room for them, up to max.",
            )
        elif leaked:
            yield Doubt(
                "long_jobs",
                f"Jobs that last far longer than the others, as streams do: {leaked:,}. "
                "The limits make room for them, and their latency is not counted.",
            )
        if are_reused(self._facts["ids"]):
            yield Doubt("reused_ids", "Different jobs have the same id, so ids tell us little.")
        if self.stalled:
            yield Doubt(
                "stall", "No job has left for long. Until one does, the limit can only rise."
            )
        if (self._state.queue["shared"] or self.contention) and self._model.shared_by == 1:
            yield Doubt(
                "sharing",
                "Jobs share the servers or do not wait in order, which cannot be simulated.",
            )
        if self.users_wait:
            yield Doubt(
                "waiting_users",
                "The senders seem to wait for their answers, which cannot be simulated.",
            )


class PooledFindings(Findings):
    """The findings of several replicas. Counts are sums; the rest is that of the first."""

    def __init__(self, replicas: Sequence[Findings]) -> None:
        super().__init__(
            replicas[0]._classes, replicas[0]._state, replicas[0]._known, replicas[0]._model
        )
        self._replicas = replicas

    @property
    def servers(self) -> int:
        if self._model.shared_by > 1 and self._model.has_knee:
            return round(self._model.median_servers * self._model.shared_by)
        return sum(each.servers for each in self._replicas)

    @property
    def servers_in_words(self) -> str:
        if self._model.shared_by > 1 and self._model.has_knee:
            return f"The {len(self._replicas)} replicas share about {self.servers} servers."
        return f"Of one of {len(self._replicas)} replicas: {self._replicas[0].servers_in_words}"

    @property
    def leaked(self) -> dict[str, int]:
        leaks = [each.leaked for each in self._replicas]
        return {name: sum(each[name] for each in leaks) for name in self._classes}

    @property
    def retries(self) -> int:
        return sum(each.retries for each in self._replicas)

    @property
    def _latency_counts(self) -> NDArray[np.int64]:
        counts = (each._latency_counts for each in self._replicas)
        return reduce(np.add, (grown(each, len(self._classes) - len(each), 0) for each in counts))

    def _of_line(self) -> Iterator[Doubt]:
        return shared_doubts([each._of_line() for each in self._replicas])


def shared_doubts(of_replicas: Sequence[Iterable[Doubt]]) -> Iterator[Doubt]:
    """The warnings of the whole queue, from those of its replicas.

    One replica is enough for an alarm. Any other warning needs a third of the replicas, since among
    many replicas some would show each sign by chance.
    """
    doubts = [doubt for each in of_replicas for doubt in each]
    counts = Counter(doubt.cause for doubt in doubts)
    for cause, doubt in {doubt.cause: doubt for doubt in doubts}.items():
        if cause in ALARMS or 3 * counts[cause] >= len(of_replicas):
            yield Doubt(cause, f"In {counts[cause]} of {len(of_replicas)} replicas: {doubt.text}")
