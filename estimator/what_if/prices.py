"""Help to choose the price: what the latest jobs would have met at a few others.

They are simulated under fixed limits, the same for every class, and each price gets its best.
"""

import math
from typing import NamedTuple

from ..core.cost import PRICE_FACTORS, default_drop_cost
from ..core.settings import ANY_CLASS
from ..ipa.estimator import Estimator
from ..simulation.sweep import Sweep
from .rebuild import Rebuilder

MIN_JOBS, MAX_JOBS = 100, 8000  # fewer give noise, and more hold up the service
MAX_CLASSES = 16  # Each costs a simulation some time.


class PriceRow(NamedTuple):
    factor: float  # on the present price
    drop_cost: dict[str, float]
    refused: float  # share
    mean_latency: float
    median: float | None  # None where the events do not tell each job's latency
    p99: float | None


def at_other_prices(real: Estimator) -> list[PriceRow]:
    """A row for each other price. There are none if no job has waited, or no price decides."""
    settings, findings, offers = real.settings, real.findings, real.history.latest(MAX_JOBS)
    is_priced = settings.plain and not (settings.has_goal or settings.total)
    has_enough = len(offers) >= MIN_JOBS and len(real.classes) <= MAX_CLASSES
    if not (is_priced and has_enough and real.capacity.has_knee):
        return []
    jobs, _ = Rebuilder().rebuild(
        offers, real.classes, real.kinds.names, findings.servers, math.inf
    )
    size = float(jobs.size.mean()) if settings.unit == "size" else 1.0
    busy = math.ceil(size * findings.servers / len(real.classes))  # No server is left idle.
    least = {
        name: max(settings.bounds(name)[0], min(busy, settings.bounds(name)[1]))
        for name in (ANY_CLASS, *real.classes)
    }
    sweep = Sweep(settings.model_copy(update={"min": least}), real.classes, lambda: [jobs], 1.0)
    usual = real.capacity.usual_service_time or sweep.service_time
    sweep.default_drop_cost = default_drop_cost(settings, usual, real.patient)
    rows = []
    for factor in PRICE_FACTORS:
        prices, point = sweep.drop_costs(factor), sweep.steadiest_equal(factor)
        tail = (point.median_wait, point.p99_waits[-1]) if findings.knows_tail else (None, None)
        rows.append(PriceRow(factor, prices, point.loss(), point.mean_wait(), *tail))
    return rows if sweep.service_time else []
