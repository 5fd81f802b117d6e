"""How likely each curve is before any block, given what is claimed of the servers.

A claim is evidence, not an order. It makes its number likely from the start, and objects to the
others a little with each departure. A number that the throughput clearly contradicts loses all the
same.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..core.capacity import Claims
from .curves import CONTENTIONS, LINE, SERVERS, SHARED, Grid

CONTENTION_ODDS = 0.2  # of each discipline that has some, against one that has none
CLAIM_ODDS = 100.0  # against all other numbers together
# A flaw of the model can fake numbers within this factor of a given one. Those beyond it would need
# more than that, so the claim counts against them with this share only.
MAX_NEAR_FACTOR, FAR_OBJECTION = 3.0, 0.25
# Workers on one backlog get more jobs while theirs are quick, which looks like more servers. So
# an exact number counts against higher ones as so many claims. No evidence is as strong.
EXACT_OBJECTION = 100.0
# Ranks soon take a wrong number back by themselves, so theirs counts against far higher ones as so
# many claims. Nearer ones may be right: a job may be in flight for a while after its service.
IDS_OBJECTION = 30.0

_DISCIPLINE_ODDS = np.where(CONTENTIONS, CONTENTION_ODDS, 1.0)[:, np.newaxis]
_WIDTHS = np.diff(np.log(np.r_[SERVERS[:-1], 1.2 * SERVERS[-2], 2 * SERVERS[-2]]))


class Prior(NamedTuple):
    chances: Grid
    objections: Grid  # the claims that each curve disagrees with
    has_too_few: Grid  # whether its servers are fewer than claimed


@functools.lru_cache(256)
def prior_for(claims: Claims, has_replicas: bool, is_exact: bool) -> Prior:
    """A replica's ids show only its own part of a shared line, so there they are a lower bound."""
    layouts = [_of_layout(claims, is_own) for is_own in (True, False)[: 1 + has_replicas]]
    chances, objections, has_too_few = (
        np.array(each, "f4")[:, np.newaxis] for each in zip(*layouts, strict=True)
    )
    if claims.stated:  # Each states servers of its own.
        chances[SHARED:] /= CLAIM_ODDS
        objections[SHARED:] += 1
    if claims.stated and is_exact:
        objections[..., claims.stated < SERVERS] = objections[SHARED:] = EXACT_OBJECTION
    return Prior(chances / chances.sum(), objections, has_too_few)


def _of_layout(claims: Claims, is_own: bool) -> Prior:
    """Of one layout, as [discipline, servers].

    Without claims, every doubling of the servers is as likely as any other.
    """

    def nearest(servers: int) -> int:
        return int(np.abs(np.log(SERVERS / servers)).argmin())

    supported, has_too_few = np.zeros((2, len(CONTENTIONS), len(SERVERS)))
    if claims.given and (is_own or not claims.stated):
        supported[:, nearest(claims.given)] = has_too_few[:, : nearest(claims.given)] = 1
    if claims.ids:  # They show a line, and that so many jobs were served at once.
        supported[LINE, nearest(claims.ids)] += is_own
        supported[:, : nearest(claims.ids)], has_too_few[:, : nearest(claims.ids)] = -1, 1
    chances = _DISCIPLINE_ODDS * (_WIDTHS / _WIDTHS.sum() + CLAIM_ODDS * supported.clip(0))
    objections = supported.max() - supported
    if claims.ids and is_own:
        objections[:, MAX_NEAR_FACTOR * claims.ids < SERVERS] *= IDS_OBJECTION
    if claims.given:
        is_far = np.abs(np.log(SERVERS / claims.given)) > math.log(MAX_NEAR_FACTOR)
        objections[:, is_far] *= FAR_OBJECTION
    return Prior(chances / chances.sum(), objections, has_too_few)
