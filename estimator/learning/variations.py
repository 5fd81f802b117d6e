"""The ways in which job sizes vary, and the service time that each reads from a block.

Departures are a fair sample of the work only if sizes are exponential. Otherwise they come early or
late, and are more or less noisy. The filter has each curve once for each of these ways.
"""

from typing import NamedTuple

import numpy as np

from .curves import Fit, Grid

# The columns are:
#   dispersion   the variance of a count of departures, over that of a Poisson count
#   lead         departures that come at once for each job more in service. Short jobs among long
#                ones leave with the arrivals; jobs of like length lag behind them
#   late share   of a job's service, that shows in the departures only when it leaves. Among hits,
#                a job that has had some service is a long one
#   wander       the standard deviation of the logarithm of the service time around its level
#   persistence  the departures for which such a deviation lasts
VARIATIONS = np.array(
    [
        (0.3, -0.35, 0.0, 0.0, np.inf),  # much alike
        (1.0, 0.0, 0.0, 0.0, np.inf),  # exponential
        (2.5, 1.0, 0.0, 0.0, np.inf),  # a long tail
        (6.0, 4.0, 0.7, 0.0, np.inf),  # mostly hits, which need hardly any service
        (0.6, -0.2, 0.0, 0.2, 200.0),  # alike, and drifting
        (4.0, 1.5, 0.0, 0.3, 200.0),  # a long tail, and drifting
        (2.0, 0.5, 0.0, 0.7, 100.0),  # in runs
    ],
    np.float32,
)
DISPERSION, LEAD, LATE_SHARE, WANDER, PERSISTENCE = VARIATIONS.T[:, :, np.newaxis, np.newaxis]
# As [trait, row]: the wander, the dispersion beyond one, and whether jobs are of like length.
TRAITS = np.array([WANDER, np.maximum(DISPERSION - 1, 0), LEAD < 0]).reshape(-1, len(VARIATIONS))

LEAD_ERROR = 0.3  # relative, since the rows only sample the leads that there are
MIN_SERVED_SHARE, MIN_WORK_SHARE = 0.1, 0.2  # of a block, that the lead and the late share leave

_LAG = np.minimum(LEAD, 0)


class Observation(NamedTuple):
    log_service: Grid  # the logarithm of the service time
    variance: Grid  # of that
    log_stretch: Grid  # of the factor by which this change of variables stretches a likelihood


def read(fit: Fit, count: float, surge: float) -> Observation:
    """What each candidate makes of a block with so many departures."""
    work, more = fit.work.astype("f4") + 1e-30, fit.more_in_service.astype("f4")
    if fit.more_unfinished is not None:
        # In a surge, the lead and the late share together would leave nothing to judge by.
        unfinished = (1 - surge) * LATE_SHARE * fit.more_unfinished.astype("f4")
        work = np.maximum(work - unfinished, MIN_WORK_SHARE * work)
    early = LEAD * more
    served = np.maximum(count - early, MIN_SERVED_SHARE * count)
    variance = (DISPERSION + (LEAD_ERROR * early) ** 2 / served) / served
    # In a short block a departure is also a job less in service, so a lag hides part of it.
    stretch = (1 + _LAG * np.minimum(more * more / (2 * count), 1)) / served
    return Observation(np.log(work / served), variance, np.log(stretch))
