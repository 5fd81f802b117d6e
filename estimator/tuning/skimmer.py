"""Chooses the calm batches that are only counted and not scanned. ipa/skim.py gives the reason."""

from ..core.events import ARRIVAL, DROP, Batch
from ..ipa.estimator import Estimator
from ..ipa.learner import Learner
from ..ipa.skim import Totals
from ..learning.blocks import NEW_PEAK_FACTOR, NEW_PEAK_JOBS
from .safeguards.bounds import MAX_GROWTH, NEAR_SHARE

# Below this many jobs a second we never skim, since the scan then takes under 2% of a processor.
MIN_RATE = 150.0
# Skimming begins after a calm stretch that has had MIN_CALM_JOBS jobs and has lasted for
# MIN_CALM_LATENCIES times their latency.
MIN_CALM_JOBS, MIN_CALM_LATENCIES = 200, 3.0
# Where the capacity model sets the limit, skimming also waits until it has had this many jobs.
MIN_LEARNT_JOBS = 1000
MAX_SKIM_SECONDS = 60.0  # before the next stretch is scanned
WINDOW_SECONDS = 2.0  # of a skimmed window, and the longest batch that is skimmed


class Skimmer:
    def __init__(self, learner: Learner) -> None:
        self.is_guard = False  # whether the classes' limits only guard against bursts
        self._learner = learner
        self._calm_jobs, self._calm_since = 0, 0.0  # of the stretch that is being scanned
        self._replica, self._most_jobs = "", 0.0

    def takes(self, batch: Batch, estimator: Estimator) -> bool:
        """Skim the batch and return True, or make the estimator ready to scan it."""
        if not (estimator.skim or self._has_seen_enough(estimator)):
            self._note_scanned(batch, estimator)
            return False
        if not estimator.skim:
            self._replica = batch.replica
            self._most_jobs = NEW_PEAK_FACTOR * estimator.evidence.peak + NEW_PEAK_JOBS
        totals = estimator.totals_if_plain(batch, WINDOW_SECONDS)
        is_due = estimator.skim and estimator.skim.seconds > MAX_SKIM_SECONDS
        if is_due or not (totals and self._is_calm(totals, estimator)):
            self.stop(estimator)
            return False
        estimator.skim_over(batch, totals)
        self._learner.add_skimmed(totals.offers, totals.seconds)
        return True

    def _note_scanned(self, batch: Batch, estimator: Estimator) -> None:
        """A stretch starts again after any trouble, and whenever its jobs have come too slowly."""
        events = batch.event.tobytes()
        is_slow = self._calm_jobs < MIN_RATE * (estimator.elapsed - self._calm_since - 1)
        if is_slow or DROP in events or self._do_jobs_wait:
            self.stop(estimator)
        self._calm_jobs += events.count(ARRIVAL)

    def stop(self, estimator: Estimator) -> None:
        """The next batches are scanned, until they have made a calm stretch."""
        self._calm_jobs, self._calm_since = 0, estimator.elapsed
        if estimator.skim:
            came = estimator.end_skim()
            jobs = round(sum(estimator.content.values()))
            self._learner.waits.resume(self._replica, estimator.clock, came, jobs)

    @property
    def _do_jobs_wait(self) -> bool:
        """Never true under a guard, since each route then watches its own waits."""
        return self._learner.waits.do_jobs_wait and not self.is_guard

    def _is_calm(self, totals: Totals, estimator: Estimator) -> bool:
        """Whether nothing is rejected, no line forms, and no limit is so near that it must rise."""
        if totals.has_rejections or self._do_jobs_wait:
            return False
        if self.is_guard:
            return estimator.leaves_room(totals, NEAR_SHARE)
        # A burst that has cleared within its batch is no line.
        jobs = max(sum(totals.job_seconds.tolist()) / totals.seconds, sum(totals.content.tolist()))
        return jobs <= self._most_jobs and estimator.leaves_room(totals, 1 / MAX_GROWTH)

    def _has_seen_enough(self, estimator: Estimator) -> bool:
        latency, seconds = self._learner.waits.lowest, estimator.elapsed - self._calm_since
        return (
            self._calm_jobs >= max(MIN_CALM_JOBS, MIN_RATE * seconds)
            and 0 < MIN_CALM_LATENCIES * latency < seconds
            and (self.is_guard or estimator.offered >= MIN_LEARNT_JOBS)
        )
