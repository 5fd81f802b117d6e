"""Reads the long arrays of a batch straight into columns, without a Python object for each entry.

This is only a short cut. It takes arrays of plain decimals and of strings without escapes, and
gives up on anything else, right or wrong: pydantic then reads the whole message, and names
any fault.
"""

import math
import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from queuetune.estimator.core.events import Floats, Indices
from queuetune.estimator.core.jit import inline, kernel

Bytes = NDArray[np.uint8]

MOST_WORDS = 256  # different ones, in one array
MOST_DECIMALS = 20

_OPENING = re.compile(rb'"(time|size|event|class)"[ \t\r\n]*:[ \t\r\n]*\[')
_QUOTE, _BACKSLASH, _COMMA, _CLOSE, _MINUS, _POINT, _ZERO, _BLANK = b'"\\,]-.0 '
_NULL = tuple(b"null")
_POWERS = np.array([float(10**power) for power in range(MOST_DECIMALS + 1)])


class Words(NamedTuple):
    index_of_each: Indices
    names: tuple[str, ...]


def lift_arrays(payload: bytes) -> tuple[bytes, dict[str, Any]] | None:
    """The message with those arrays emptied, and their Words or Floats. A null is NaN.

    Each key occurs only once in what is left. So if the caller finds it at the top level, the array
    was that key's, and not one inside some unknown field.
    """
    # The kernels stop at a zero byte, and so never read past the end.
    data, place = np.frombuffer(payload + b"\0", np.uint8), 0
    parts, arrays = [], dict[str, Any]()
    while opening := _OPENING.search(payload, place):
        key = opening[1].decode()
        parts.append(payload[place : opening.end()])
        read = _read_numbers if key in ("time", "size") else _read_words
        if key in arrays or (found := read(data, opening.end())) is None:
            return None
        arrays[key], place = found
    rest = b"".join([*parts, payload[place:]])
    if b"\\" in rest or any(rest.count(b'"%b"' % key.encode()) > 1 for key in arrays):
        return None
    return rest, arrays


def _read_numbers(data: Bytes, start: int) -> tuple[Floats, int] | None:
    numbers = np.empty((len(data) - start + 1) // 2)
    count, end = _scan_numbers(data, start, numbers)
    return (numbers[:count].copy(), end) if count else None


def _read_words(data: Bytes, start: int) -> tuple[Words, int] | None:
    indices, spans = np.empty((len(data) - start) // 3, np.int32), np.empty((MOST_WORDS, 2), int)
    count, end, different = _scan_words(data, start, indices, spans)
    try:
        names = tuple(str(data.data[a:b], "utf-8") for a, b in spans[:different].tolist())
    except UnicodeDecodeError:
        return None
    return (Words(indices[:count].copy(), names), end) if count else None


@kernel
def _scan_numbers(data: Bytes, at: int, numbers: Floats) -> tuple[int, int]:
    """How many there are, or 0 to give up; and the place of the closing bracket."""
    for count in range(len(numbers)):
        numbers[count], at = _number(data, _after_blanks(data, at))
        if at < 0:
            break
        at = _after_blanks(data, at)
        if data[at] != _COMMA:
            return (count + 1) * (data[at] == _CLOSE), at
        at += 1
    return 0, 0


@inline
def _number(data: Bytes, at: int) -> tuple[float, int]:
    """The value and the place after it, or -1 for that."""
    if data[at] == _NULL[0]:
        for letter in _NULL:
            if data[at] != letter:
                return 0.0, -1
            at += 1
        return math.nan, at
    negative = data[at] == _MINUS
    first = at + negative
    digits, point = _digits(data, first, 0)
    end = point
    if data[point] == _POINT:
        digits, end = _digits(data, point + 1, digits)
    decimals = max(end - point - 1, 0)
    leading_zero = data[first] == _ZERO and point > first + 1
    if point == first or end == point + 1 or leading_zero or decimals > MOST_DECIMALS:
        return 0.0, -1
    value = _divided(digits, _POWERS[decimals])
    return -value if negative else value, end


@inline
def _digits(data: Bytes, at: int, value: int) -> tuple[int, int]:
    """It stops at 18 significant ones, which fit in 63 bits."""
    while _ZERO <= data[at] <= _ZERO + 9 and value < 10**17:
        value, at = 10 * value + (data[at] - _ZERO), at + 1
    return value, at


@inline
def _divided(digits: int, power: float) -> float:
    """The nearest float to the quotient, as `float` would give for the text."""
    rounded = float(digits)
    quotient = rounded / power
    if digits <= 2**53:  # Both are exact, so this is rounded only once.
        return quotient
    # Dekker's product gives the exact remainder. With it the quotient is right to about 104 bits,
    # and no decimal this short lies so near the middle of two floats without being on it.
    (a, b), (c, d), product = _halves(quotient), _halves(power), quotient * power
    error = a * c - product + a * d + b * c + b * d
    return quotient + (rounded - product - error + (digits - int(rounded))) / power


@inline
def _halves(value: float) -> tuple[float, float]:
    scaled = value * (2**27 + 1)
    high = scaled - (scaled - value)
    return high, value - high


@kernel
def _scan_words(
    data: Bytes, at: int, indices: Indices, spans: NDArray[Any]
) -> tuple[int, int, int]:
    """Like `_scan_numbers`, and also how many different words now have their place in `spans`."""
    different = 0
    for count in range(len(indices)):
        at = _after_blanks(data, at)
        if data[at] != _QUOTE:
            break
        start, index = at + 1, 0
        while index < different and not _repeats(data, spans[index, 0], spans[index, 1], start):
            index += 1
        if index == different:
            end = start
            while data[end] >= _BLANK and data[end] != _QUOTE and data[end] != _BACKSLASH:
                end += 1
            if data[end] != _QUOTE or end == start or different == len(spans):
                break
            spans[index, 0], spans[index, 1], different = start, end, different + 1
        indices[count] = index
        at = _after_blanks(data, start + spans[index, 1] - spans[index, 0] + 1)
        if data[at] != _COMMA:
            return (count + 1) * (data[at] == _CLOSE), at, different
        at += 1
    return 0, 0, 0


@inline
def _repeats(data: Bytes, start: int, end: int, at: int) -> bool:
    """Whether the word from `start` to its closing quote at `end` stands again `at` this place."""
    while start <= end and data[start] == data[at]:
        start, at = start + 1, at + 1
    return start > end


@inline
def _after_blanks(data: Bytes, at: int) -> int:
    while data[at] == _BLANK or data[at] == 10 or data[at] == 13 or data[at] == 9:
        at += 1
    return at
