"""Notices rejected jobs that come back though no id shows it.

Bursts make rejections and later offers go together too. But given the offers so far, whether a job
is rejected is the luck of the service times, which a sender can know only from being rejected. So
we take the offers in slots, and regress the length of a slot on those of earlier ones. If earlier
rejections then still predict a shorter slot, they have an *echo*.

We follow only a class with many of the rejections: in a mix, a rejection would tell whose burst it
is.
"""

import math

import numpy as np

from ..core.jit import Record, inline

SLOT_OFFERS = 16  # offers
SPANS = np.array(
    [1.0, 4.0, 16.0, 64.0, 256.0]
)  # slots, of fading means; a retry's delay is unknown
# All count slots: those remembered, and those between two regressions.
MEMORY_SLOTS, MIN_REGRESSION_GAP, MAX_REGRESSION_GAP = 8192, 32, 256
MAX_COUNTED_SLOTS = 2048  # slots; with more, any slight flaw of the regression would look certain
MAX_LOG_LENGTH_GAP = 3.0  # the most that a slot's log length may differ from the usual
MIN_POSSIBLE_ERRORS, MIN_CLEAR_ERRORS = 2.0, 4.0  # standard errors

# The terms are 1, the mean log lengths, the mean shares rejected, and the slot's own log length.
_KNOWN = 1 + len(SPANS)
_TERMS = _KNOWN + len(SPANS)

ECHO = np.dtype(
    [
        ("klass", "i8"),
        ("began", "f8"),  # these three are of the open slot
        ("offers", "i8"),
        ("refusals", "i8"),
        ("slots", "i8"),
        ("regressed", "i8"),  # at that many slots
        ("terms", "f8", _TERMS),
        ("products", "f8", (_TERMS, _TERMS)),  # fading sums; the lower triangle
        ("errors", "f8"),  # how strong the echo is
    ]
)


@inline
def follow(echo: Record, klass: int, now: float) -> None:
    echo.klass, echo.began, echo.errors = klass, now, 0.0
    echo.offers = echo.refusals = echo.slots = echo.regressed = 0
    for i in range(_TERMS):
        echo.terms[i] = 0.0
        for j in range(_TERMS):
            echo.products[i][j] = 0.0


@inline
def add_offer(echo: Record, now: float, refused: bool) -> None:
    echo.offers += 1
    echo.refusals += refused
    if echo.offers < SLOT_OFFERS:
        return
    terms, length = echo.terms, math.log(now - echo.began + 1e-9)
    if echo.slots == 0:
        for i in range(_KNOWN):
            terms[i] = length if i else 1.0
    usual = terms[_KNOWN - 2]
    terms[_TERMS - 1] = length = min(
        max(length, usual - MAX_LOG_LENGTH_GAP), usual + MAX_LOG_LENGTH_GAP
    )
    for i in range(_TERMS):
        for j in range(i + 1):
            echo.products[i][j] += terms[i] * terms[j] - echo.products[i][j] / MEMORY_SLOTS
    for k in range(len(SPANS)):
        terms[1 + k] += (length - terms[1 + k]) / SPANS[k]
    for k in range(len(SPANS) - 1):
        terms[_KNOWN + k] += (echo.refusals / SLOT_OFFERS - terms[_KNOWN + k]) / SPANS[k]
    echo.began, echo.offers, echo.refusals, echo.slots = now, 0, 0, echo.slots + 1


def regress(echo: Record) -> None:
    """Brings `errors` up to date, if enough has happened."""
    if echo["slots"] < echo["regressed"] + min(
        max(echo["slots"] // 16, MIN_REGRESSION_GAP), MAX_REGRESSION_GAP
    ):
        return
    echo["regressed"], lower = echo["slots"], echo["products"]
    products = lower + np.tril(lower, -1).T
    known, mixed = products[:_KNOWN, :_KNOWN], products[:_KNOWN, _KNOWN:]
    ridge = 1e-9 * known.trace() * np.eye(_KNOWN)  # Paced senders make all lengths the same.
    rest = products[_KNOWN:, _KNOWN:] - mixed.T @ np.linalg.solve(known + ridge, mixed)
    spread = np.sqrt(np.maximum(rest.diagonal(), 1e-2))
    correlation = float((-rest[-1, :-1] / spread[:-1]).max() / spread[-1])
    echo["errors"] = correlation * math.sqrt(min(products[0, 0], MAX_COUNTED_SLOTS))
