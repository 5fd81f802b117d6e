"""How much of a saving would be false if rejected callers came back under new ids.

Such a return looks like any other job, and may come at any time, so we never know that there are
none. The simulation offers the same jobs to both queues. But tuned limits that reject more also
bring more returns, which the untuned queue would never have had to serve.

Near full load that can undo the whole saving, since the returns alone can make a queue look
overloaded. In a heavy overload, both queues reject nearly the same jobs, so the few added returns
cost only the price of rejecting them again. Even then, the shorter line saves latency only if the
first tries alone would have kept the long line full.
"""

from dataclasses import dataclass

# Common clients try again up to three times.
RETURNS_PER_REJECTION = 3.0
# An overload is heavy if the untuned limits would serve no more than this share of the work that
# the tuned ones reject. Where returns alone overload a queue at load 0.97, the share is higher.
MAX_EXCESS_SHARE = 1 / 15
# The nearer the load of first tries is to 1, the less surely they would have kept a long line full:
# a line with a limit of 100 stays about 1 / (load - 1) jobs short of it. So the share of the saved
# latency that is in doubt is this number over (load - 1), which has a margin for shorter lines.
MIN_FIRST_TRIES_EXCESS = 0.025
# The risk is judged anew for each stretch of this many rejections, which is enough to measure the
# shares well. So one heavy overload cannot vouch for the days that follow it.
REJECTIONS_PER_STRETCH = 20_000


@dataclass
class RejectedJobs:
    """What one queue rejected."""

    jobs: float = 0.0
    work: float = 0.0  # seconds of service
    cost: float = 0.0
    offered_work: float = 0.0  # in the times when it rejected any

    def add(self, other: "RejectedJobs") -> None:
        self.jobs += other.jobs
        self.work += other.work
        self.cost += other.cost
        self.offered_work += other.offered_work


class ReturnRisk:
    """Follows the saving as it is counted, and says how much of it is at risk."""

    def __init__(self, at_risk: float = 0.0) -> None:
        self._settled = at_risk  # in the stretches that are over
        self._saved, self._tuned, self._untuned = 0.0, RejectedJobs(), RejectedJobs()

    def add(self, saved: float, tuned: RejectedJobs, untuned: RejectedJobs) -> None:
        self._saved += saved
        self._tuned.add(tuned)
        self._untuned.add(untuned)
        if self._tuned.jobs >= REJECTIONS_PER_STRETCH:
            self._settled = self.at_risk
            self._saved, self._tuned, self._untuned = 0.0, RejectedJobs(), RejectedJobs()

    def take_over(self, other: "ReturnRisk") -> None:
        self._settled += other._settled
        self.add(other._saved, other._tuned, other._untuned)

    @property
    def at_risk(self) -> float:
        tuned, untuned = self._tuned, self._untuned
        risk = RETURNS_PER_REJECTION * max(tuned.cost - untuned.cost, 0.0)
        saved_latency = max(self._saved + tuned.cost - untuned.cost, 0.0)
        excess = max(self._load_of_first_tries() - 1, MIN_FIRST_TRIES_EXCESS)
        risk += saved_latency * MIN_FIRST_TRIES_EXCESS / excess * (tuned.jobs > 0)
        if tuned.work - untuned.work > MAX_EXCESS_SHARE * tuned.work:
            risk = max(risk, self._saved)
        return self._settled + risk

    def _load_of_first_tries(self) -> float:
        """A lower bound on the load of first tries, which assumes that all callers return."""
        offered, tuned, untuned = self._tuned.offered_work, self._tuned.work, self._untuned.work
        if offered <= max(tuned, untuned):
            return 0.0
        gives_up: float = (tuned / offered) ** (1 + RETURNS_PER_REJECTION)
        return (offered - tuned) / (1 - gives_up) / (offered - untuned)
