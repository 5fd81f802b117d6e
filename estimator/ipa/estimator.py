"""Batches of events in, windows out."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np

from ..core.capacity import Capacity
from ..core.cost import default_drop_cost
from ..core.events import ABANDON, DEPARTURE, EVENT_NAMES, IS_OFFER, Batch, Indices
from ..core.jit import Record
from ..core.kinds import NO_KIND, Kinds, KindTally, kinds_in
from ..core.settings import Settings
from ..core.state import (
    CHANGE_OF_PACE,
    CONTENT_MISMATCH,
    FAULTS,
    FLOW_EVENTS,
    SOURCE_RESTART,
    Records,
    grown,
)
from ..core.window import (
    MIN_SETTLED_ARRIVALS,
    MIN_WINDOW_ARRIVALS,
    NO_LIMIT,
    Window,
    window_limits,
)
from ..learning import blocks, hint_weights, latency
from ..learning.findings import Findings
from ..learning.knowledge import Knowledge
from ..learning.waits import Waits
from .content import StatedContent, content_before
from .events import scan
from .evidence import Evidence, evidence_in
from .history import History
from .observed_queue import ObservedQueue
from .pauses import BlockOver, HistoryFull, Pause, WindowOver, departures_until_pause
from .skim import Skim, Totals, totals_of
from .windows.closing import closed

# While the limits are settled, a window is lengthened to at most this many seconds of arrivals. So
# a slow queue keeps short windows, which it can afford.
MAX_SETTLED_SECONDS = 2.0

_NO_SIZES, _NO_IDS, _NO_KINDS = np.zeros(0), np.zeros(0, np.int64), np.zeros(0, np.int32)


class Estimator(ObservedQueue):
    """Drives the compiled scan: grows its state and cuts its windows."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.offered = 0  # jobs in the closed windows
        self.kinds = Kinds()
        self.history = History(self._state)
        self._served = self._served_seconds = 0.0
        self._known = Knowledge.blank()
        self.stated_servers = 0  # by the queue; zero if it has not
        self.patient = self.exact_servers = self._has_no_servers = False  # as its batches say
        self._restarted_at = 0  # the value of `offered` when windows last started short
        self.capacity = Capacity()
        self._pooled = False
        self.skim: Skim | None = None  # while batches are counted and not scanned
        self.latencies = np.zeros(latency.BINS, np.int64)  # Replicas add to one that they share.
        self._assume_given(settings.servers, "configured")
        self.configure(settings)
        self._open_window()
        self.add_classes(settings.sharing_classes)

    def configure(self, settings: Settings) -> None:
        """Take up the keys that may change without making it another queue."""
        self.settings, self._queue["overdue_after"] = settings, settings.overdue_after
        if self.simulated and not self.stated_servers:
            self._assume_given(settings.servers, "configured")

    def _assume_given(self, servers: int | None, origin: str) -> None:
        """Go by a given number of servers, until the capacity model says otherwise."""
        if servers:
            self.assume_capacity(self.capacity.with_servers(servers, origin), servers, 0.0)

    def assume_capacity(self, capacity: Capacity, servers: int, service_time: float) -> None:
        """Take the gradient with these servers. A service time of zero leaves the scan's own."""
        self.capacity, state = capacity, self._state
        arrays = state.queues, state.classes, state.rings.jobs, self._known.facts
        times = float(service_time), float(capacity.usual_service_time)
        scan.assume_capacity(*arrays, servers, *times, float(capacity.contention))

    @property
    def evidence(self) -> Evidence:
        return evidence_in(self._state.queues, self._known.facts)

    def take_block(self) -> blocks.Block:
        return blocks.take(self._block, self.elapsed)

    @property
    def _block(self) -> Record:
        return self._known.facts["block"][0]

    def _plan_pause(self) -> None:
        block = self._block
        block["max_departures"] = block["departures"] + departures_until_pause(self.offered)
        self._queue["urgent"] = 0

    def feed(self, batch: Batch, waits: Waits | None = None) -> Iterator[Pause]:
        """Scan the batch, up to each point at which the caller has something to do."""
        sized = self.settings.unit == "size"
        sizes = batch.size if sized and batch.size is not None else _NO_SIZES
        if sized and (sizes[IS_OFFER[batch.event[: len(sizes)]]] >= 0).sum() != batch.offered:
            raise ValueError("with unit size, every offered job needs a size")
        batch = _with_failures_as_abandons(batch)
        self._stated.add_events(len(batch))
        if batch.thresholds:
            self.report_thresholds(batch.thresholds)
        if batch.servers is not None:
            self.exact_servers, self._has_no_servers = batch.exact_servers, batch.servers == 0
        if batch.servers is not None and max(batch.servers, 1) != self.stated_servers:
            self.stated_servers = max(int(batch.servers), 1)
            self._assume_given(self.stated_servers, "stated")
            yield BlockOver(CHANGE_OF_PACE)
        # In these two modes, what the batch adds to the content is known only after the scan.
        content, check_after = batch.content, sized or self.settings.infer_drops
        if self._in_doubt and content is not None:  # A sender may leave out what is empty.
            content, self._in_doubt = dict.fromkeys(self.classes, 0.0) | dict(content), False
        elif self._in_doubt and len(batch):
            self._start_from_empty()
        if content is not None and not check_after:
            self._agree_on_content(content_before(batch, content), len(batch))
        position, known_as = 0, self._known_as(batch)
        ids = _NO_IDS if batch.id is None else batch.id
        kinds = self._kinds_of(batch) if self.settings.admission == "toll" else _NO_KINDS
        slots = hint_weights.slots_of(batch.hint) if batch.hint else _NO_KINDS
        columns = batch.time, batch.event, batch.class_index
        events = scan.EventColumns(*columns, sizes, ids, kinds, slots, self.latencies)
        if len(batch) or batch.thresholds:  # not a mere farewell
            self._queue["tolled"], self.patient = batch.tolled, batch.patient
        while position < len(batch):
            start, (position, stop) = position, self._scan(events, known_as, position)
            if batch.failed is not None:
                self._count_failed(
                    known_as[batch.class_index[start:position][batch.failed[start:position]]]
                )
            if waits:
                waits.add(batch, slice(start, position))
            if stop == scan.WINDOW_OVER:
                yield WindowOver()
            elif stop == scan.BLOCK_OVER:
                pause = BlockOver(int(self._queue["urgent"]))
                self._plan_pause()
                yield pause
            elif stop == scan.HISTORY_FULL:
                yield HistoryFull()
            elif stop == scan.RING_FULL:
                if self._state.overgrown and not self._queue["trusted"]:
                    self.note_loss(CONTENT_MISMATCH)
                    self._start_from_empty()
                self._state.make_room()
            elif stop == scan.NEW_CLASS:
                self._add_class(batch.classes[batch.class_index[position]])
                known_as = self._known_as(batch)
        if content is not None and check_after:
            self._agree_on_content(content, len(batch))

    def totals_if_plain(self, batch: Batch, max_seconds: float) -> Totals | None:
        """What the batch adds up to. None if it has any news that only the scan can take in."""
        if not len(batch) or batch.last or batch.tolled or batch.patient != self.patient:
            return None
        has_other_servers = batch.servers is not None and batch.servers != self.stated_servers
        is_in_doubt = self._in_doubt or self.has_unseen_backlog or self._queue["stalled"]
        is_known = self._numbers.keys() >= set(batch.classes) and (
            batch.id is None or len(self._known.latencies) == len(self.classes)
        )
        first, last = batch.time[0] - self._queue["clock"], batch.time[-1] - self._queue["clock"]
        if has_other_servers or is_in_doubt or not (is_known and 0 <= first < last < max_seconds):
            return None
        if batch.thresholds:
            self.report_thresholds(batch.thresholds)
        totals = totals_of(_with_failures_as_abandons(batch), self._known_as(batch), self._state)
        held = (totals.content + self._state.column("leaked")).tolist()
        agrees = (batch.content or {}).items() <= dict(zip(self.classes, held, strict=True)).items()
        return totals if agrees and min(totals.content.tolist()) >= 0 else None

    def leaves_room(self, totals: Totals, share: float) -> bool:
        """Whether each class would then hold no more than this share of its limit."""
        column = self._state.column
        return all((totals.content + column("leaked") <= share * column("in_force")).tolist())

    def skim_over(self, batch: Batch, totals: Totals) -> None:
        """Take the batch without a scan. Call `end_skim` before the next `feed`."""
        self.skim = self.skim or Skim(self._state, self._known)
        self.skim.add(batch, totals)
        self._stated.add_events(len(batch))
        if batch.failed is not None and not batch.patient:
            self._count_failed(totals.classes[batch.failed])

    def end_skim(self) -> dict[int, float]:
        """Returns when each job in flight came, by its id."""
        self.note_skimmed_latencies()
        skim, self.skim = self.skim, None
        return skim.finish() if skim else {}

    def note_skimmed_latencies(self) -> None:
        """Add skimmed jobs' latencies to the histograms now, and not at the end of the window."""
        if self.skim:
            self.skim.note_latencies(self.latencies)

    def _count_failed(self, classes: Indices) -> None:
        """Count failed jobs. The scan took them for abandons, but the totals show departures."""
        counts = np.bincount(classes, minlength=len(self.classes))
        self._state.tally["failed"] += counts
        self._state.classes["events"][:, [DEPARTURE, ABANDON]] += np.outer(counts, [1, -1])

    def _kinds_of(self, batch: Batch) -> Indices:
        kinds, which = kinds_in(batch.classes, batch.class_index, batch.hint)
        numbers, state = self.kinds.numbers(kinds, self.offered), self._state
        if more := len(self.kinds.names) - len(state.rings.kinds):
            state.rings = state.rings._replace(kinds=grown(state.rings.kinds, more))
        hinted = np.array([hint is not None for _, hint in kinds], bool)
        return np.where(IS_OFFER[batch.event] | hinted[which], numbers[which], np.int32(NO_KIND))

    def advance(self, time: float) -> Iterator[WindowOver]:
        """Let time pass, and yield at the end of each window.

        We give the scan an event of an unknown class. It moves the clock to that event and then
        stops.
        """
        columns = np.array([time], float), np.zeros(1, np.uint8), np.zeros(1, np.int32)
        event = scan.EventColumns(
            *columns, _NO_SIZES, _NO_IDS, _NO_KINDS, _NO_KINDS, self.latencies
        )
        unknown = np.array([-1], np.int32)
        while self._scan(event, unknown, 0)[1] != scan.NEW_CLASS:
            yield WindowOver()

    def _scan(self, events: scan.EventColumns, known_as: Indices, start: int) -> tuple[int, int]:
        if len(events.id):
            self._known = self._known.with_room_for_ids(*self._state.extra.jobs.shape)
        state = self._state
        arrays = state.queues, state.classes, state.tally, state.extra, state.derivatives
        return scan.scan(*arrays, state.rings, self._known, events, known_as, start)

    def note_loss(self, fault: int) -> None:
        """Events were lost before the next batch, so the content is in doubt."""
        self._queue["faults"][fault] += 1
        self._queue["damaged"] = self._in_doubt = True
        if fault == SOURCE_RESTART:  # Its leaks have probably gone with it.
            self._state.classes["leaked"] = self._state.classes["leaked_jobs"] = 0
            self._known.facts["ids"]["admitted"] = 0  # It may count its ids from the start again.

    def _agree_on_content(self, content: Mapping[str, float], events: int) -> None:
        if content.items() <= self.content.items() and not self.has_unseen_backlog:
            return
        self.add_classes(name for name, amount in content.items() if amount > 0)
        ours = self.content
        theirs = [max(content.get(name, amount), 0) for name, amount in ours.items()]
        self._stated.agree(self._state, theirs, self.settings, events)

    def room(self) -> tuple[int, float]:
        """The arrivals left in the open window, and the time at which it ends."""
        queue = self._queue
        end = queue["clock"] + (queue["duration_limit"] - queue["duration"])
        return int(queue["offered_limit"] - queue["offered"]), float(end)

    def hasten(self) -> None:
        """Shorten the open window, since the thresholds are moving and need a decision sooner."""
        self.shorten_window(self.window_limits(settled=False)[0])

    def restart_windows(self) -> None:
        """The queue has done something unusual, so windows start short again."""
        if not self.simulated:
            self._restarted_at = self.offered
            self.shorten_window(self.window_limits()[0])

    def shorten_window(self, arrivals: int) -> None:
        if self.settings.window == "auto" and not self._pooled:
            self._queue["offered_limit"] = min(
                self._queue["offered_limit"], max(arrivals, MIN_WINDOW_ARRIVALS)
            )

    def close_window(self) -> Window:
        state, queue = self._state, self._queue
        self.note_skimmed_latencies()
        self.offered += int(queue["offered"])
        queue["damaged"] |= self.has_unseen_backlog
        if queue["trusted"]:  # A trace is priced by its mean as a whole.
            self._served += sum(state.tally["events"][:, DEPARTURE].tolist())
            self._served_seconds += sum(state.tally["served_seconds"].tolist())
        else:
            self._served = sum(state.classes["served_jobs"].tolist())
            self._served_seconds = sum(state.classes["served_seconds"].tolist())
        service_time = float(self._served_seconds / self._served) if self._served else 0.0
        if queue["trusted"]:
            exact = self.capacity.with_servers(int(queue["servers"]), self.capacity.origin)
            self.capacity = exact._replace(service_time=service_time)
        usual = self.capacity.usual_service_time or service_time
        window = closed(
            self.classes,
            self.kinds,
            state,
            self._known,
            self.offered,
            service_time,
            self.capacity,
            default_drop_cost(self.settings, usual, self.patient),
            self._feedback_keys,
            self.patient and self._has_no_servers,
        )
        self._open_window()
        return window

    def _open_window(self) -> None:
        queue = self._queue
        queue["duration"] = queue["offered"] = queue["damaged"] = queue["was_stalled"] = 0
        queue["was_tolled"] = False
        self._plan_pause()
        self._limit_window()

    def _limit_window(self) -> None:
        limits = (NO_LIMIT, np.inf) if self._pooled else self.window_limits()
        self._queue["offered_limit"], self._queue["duration_limit"] = limits

    def window_limits(self, settled: bool = True) -> tuple[int, float]:
        arrival_rate = self.offered / self.elapsed if self.elapsed else 0.0
        # A simulated queue ends no window early, so its settled windows must not grow.
        most = MIN_SETTLED_ARRIVALS if self.simulated else MAX_SETTLED_SECONDS * arrival_rate
        since_restart = self.offered - self._restarted_at
        return window_limits(
            self.settings, self.offered, since_restart, arrival_rate, most * settled
        )

    def set_pooled(self, pooled: bool) -> None:
        """A pooled window is closed by the caller. Leave a pool only between two windows."""
        self._pooled = pooled
        self._limit_window()

    def so_far(self) -> tuple[int, float]:
        """The arrivals and the seconds of the open window."""
        return int(self._queue["offered"]), float(self._queue["duration"])

    @property
    def open_job_seconds(self) -> float:
        return float(sum(self._state.tally["job_seconds"].tolist()))

    @property
    def open_kinds(self) -> KindTally:
        return KindTally(self.kinds.names, self._state.rings.kinds)

    def vacate(self) -> None:
        """The line has gone with its jobs. What was learnt holds for the next one."""
        self._state.vacate()
        self._stated = StatedContent()
        facts, self._reported, self._in_doubt = self._known.facts, {}, False
        facts["leaks"]["floor"] = facts["leaks"]["rest"] = facts["leaks"]["overtaken"] = 0
        facts["ids"]["admitted"] = 0  # Another sender may count from the same number.
        self.take_block()

    def jobs_left_out(self) -> AbstractContextManager[None]:
        """Within this block, a copy leaves out the jobs in flight. It must then `start_anew`."""
        return self._state.with_blank_rings()

    def start_anew(self) -> None:
        """Make this copy of another replica's estimator keep only what that one has learnt."""
        # The history's jobs are numbered by this count.
        self.offered += int(self._queue["offered"])
        self.history.forget()
        self.vacate()
        self._open_window()
        state = self._state
        for counts in (
            state.tally,
            state.rings.kinds,
            state.derivatives,
            *self._counts(),
            self._known.latencies,
            self._known.refused,
        ):
            counts[...] = 0

    def take_counts(self, other: "Estimator") -> None:
        """Add the counts since the start of a replica that has gone."""
        for ours, theirs in zip(self._counts(), other._counts(), strict=True):
            ours += theirs

    def add_counts(
        self,
        events: Mapping[str, Mapping[str, int]],
        flow_events: Mapping[str, int],
        faults: Mapping[str, int],
        retries: int,
    ) -> None:
        """Add the counts from before an upgrade. `events` has a table for each known class."""
        by_class = [[events[name].get(kind, 0) for kind in EVENT_NAMES] for name in self.classes]
        flows = [flow_events.get(kind, 0) for kind in FLOW_EVENTS]
        counts = by_class, flows, [faults.get(kind, 0) for kind in FAULTS], retries
        for ours, theirs in zip(self._counts(), counts, strict=True):
            ours += np.array(theirs, np.int64).reshape(ours.shape)

    def _counts(self) -> tuple[Records, ...]:
        queue, retries = self._queue, self._known.facts["ids"]["retries"]
        return self._state.classes["events"], queue["flow_events"], queue["faults"], retries

    @property
    def findings(self) -> Findings:
        return Findings(self.classes, self._state, self._known, self.capacity)


def _with_failures_as_abandons(batch: Batch) -> Batch:
    """A job that has failed is no throughput, just like one that has given up.

    A job queue's tasks are the exception. One that fails has had its turn on a worker like any
    other, and no line can have made it fail.
    """
    if batch.failed is None:
        return batch
    if batch.patient:
        return replace(batch, failed=None)
    return replace(batch, event=np.where(batch.failed, np.uint8(ABANDON), batch.event))
