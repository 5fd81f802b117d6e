"""Derivatives of one G/G/1 busy period by a parameter of the service times."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class BusyPeriodDerivatives:
    """The derivatives of a busy period's job-seconds, and of the time at which it ends."""

    discrete_workload: float
    fluid_workload: float
    discrete_end: float
    fluid_end: float


def busy_period_derivatives(
    service_times: ArrayLike, derivatives: ArrayLike
) -> BusyPeriodDerivatives:
    """Give each job's service time in order, and its derivative: itself, for a scale parameter.

    A job leaves later by the growth of all service so far. In the fluid, which is served at one
    over the current service time, each job's relative growth stays in the queue as extra content.
    """
    times = np.asarray(service_times, np.float64)
    if times.ndim != 1 or not len(times) or not (times > 0).all():
        raise ValueError("give at least one service time, each above zero")
    growth = np.broadcast_to(np.asarray(derivatives, np.float64), times.shape)
    extra = np.cumsum(growth / times)
    return BusyPeriodDerivatives(
        discrete_workload=float(np.cumsum(growth).sum()),
        fluid_workload=float(times @ extra - growth.sum() / 2),
        discrete_end=float(growth.sum()),
        fluid_end=float(times[-1] * extra[-1]),
    )
