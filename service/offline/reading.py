"""How a trace was read, in words, and a check of that reading against the log itself."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from queuetune.adapters.traces.trace import Trace
from queuetune.estimator import Settings
from queuetune.estimator.core.settings import HIGHEST_THRESHOLD
from queuetune.estimator.simulation.queue import SimulatedQueue
from queuetune.estimator.simulation.waits import BINS, count_waits, quantile_of
from queuetune.service.terminal import duration

from .trace_run import TOLD_FIRST, TraceRun

MEAN_DIFFERS, P99_DIFFERS = 1.25, 1.5  # factors


def capacity_in_words(trace: Trace) -> str | None:
    if not (logged := trace.logged):
        return None
    peak, servers, exact = logged.capacity
    if logged.server_range:
        low, high = logged.server_range
        return (
            "So many requests timed out that the log cannot tell the capacity: there were "
            f"{low:,} to {high:,} servers. The figures are for {logged.servers:,}; state the true "
            "number with --log-servers."
        )
    if servers is None:
        return (
            f"The log never saturated, so it cannot show the capacity: at most {peak:,} ran at "
            "once, and none was seen to wait. Ask what if with --servers N."
        )
    count = f"{'' if exact else 'about '}{servers:,} server{'s' * (servers > 1)}"
    if logged.takes_waits_out:
        return (
            f"The overlap of the jobs shows {count}, so the waiting was taken out of each duration "
            "(--log-servers corrects that)."
        )
    return f"The logged waits show {count}."


def fates_in_words(trace: Trace) -> str | None:
    if not (logged := trace.logged) or not (logged.refused or logged.timed_out):
        return None
    how = "and would have run for longer than they count for"
    how = "and count as demand of a usual size" if logged.takes_waits_out else how
    parts = {
        "were rejected, and count as demand of a usual size": logged.refused,
        f"timed out or hung up, {how}": logged.timed_out,
    }
    told = "; ".join(f"{count:,} {what}" for what, count in parts.items() if count)
    return f"In the log, {told}."


def reading_of(run: TraceRun) -> list[str]:
    trace, guesses = run.trace, run.trace.notes.guesses
    if trace.format == "recording":
        return []
    tool = f" of {guesses['layout']}" if "layout" in guesses else ""
    marks = f", {guesses['stamp']}" if "stamp" in guesses else ""
    size = f" Size: {guesses.get('size column', 'none, so 1')}."
    size *= bool(trace.logged or not trace.has_events)
    lines = [f"Read as {trace.format}{tool}. Time: {guesses['time column']}{marks}.{size}"]
    if "not jobs" in guesses:
        lines.append(f"Not jobs: {guesses['not jobs']}.")
    told = trace.notes.warnings
    lines += [f"{told[key][0].upper()}{told[key][1:]}." for key in TOLD_FIRST if key in told]
    if not trace.has_events:
        lines += filter(None, [fates_in_words(trace), capacity_in_words(trace)])
    if (
        run.settings.servers == 1
        and not run.servers_given
        and not trace.has_events
        and not (trace.logged and trace.logged.servers == 1)
    ):
        lines.append(
            "One server is assumed, since the file does not say. Give --servers N for more."
        )
    return lines


@dataclass(frozen=True)
class LatencyCheck:
    """Latencies of the jobs that the log's queue admitted: there, and in our simulated one."""

    logged_mean: float
    logged_p99: float
    simulated_mean: float
    simulated_p99: float

    @classmethod
    def of(cls, run: TraceRun) -> Self:
        settings = Settings(threshold={"*": HIGHEST_THRESHOLD}, servers=run.settings.servers)
        queue = SimulatedQueue(settings, run.service_rate, bins=True)
        counts, seconds = np.zeros(BINS), 0.0
        for jobs, latencies in run.trace.logged_chunks():
            queue.run(jobs)
            count_waits(latencies, counts)
            seconds += latencies.sum()
        queue.run_until(np.inf)
        count, simulated = max(counts.sum(), 1), queue.outcome["job_seconds"].sum()
        p99 = queue.wait_quantile(0.99, slice(None))
        return cls(float(seconds / count), quantile_of(counts, 0.99), float(simulated / count), p99)

    @property
    def agrees(self) -> bool:
        means = (self.logged_mean, self.simulated_mean)
        tails = (self.logged_p99, self.simulated_p99)
        return max(means) <= MEAN_DIFFERS * min(means) and max(tails) <= P99_DIFFERS * min(tails)

    def in_words(self, is_what_if: bool) -> str:
        text = (
            f"Check: the log has a mean latency of {duration(self.logged_mean)} and a p99 of "
            f"{duration(self.logged_p99)}; simulated, {duration(self.simulated_mean)} and "
            f"{duration(self.simulated_p99)}."
        )
        if self.agrees:
            return text
        why = "This is not one line of equal servers, so the advice is unsure."
        why = "Your flags describe another queue than the log's." if is_what_if else why
        return f"{text} WARNING: they differ much. {why}"
