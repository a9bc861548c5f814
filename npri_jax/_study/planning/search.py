"""The search for the size at which a simulated figure meets its goal.

A *shortfall* is the log of the ratio by which a figure misses its goal, on the scale of
a standard error. As a rule it falls by a half for each unit of log n.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

USUAL_SLOPE = 0.5
_SLOPES = 0.1, 1.0
"""The least and the greatest that two probes are believed to show."""
_CLEAR_FALL = 4
"""In errors. So large a fall gives the slope to a quarter."""
_AGREEMENT = 2
"""A shortfall within so many of its errors is not known to be one."""
_GREATEST_STEP = math.log(8)
"""In log n, so that a figure far from its goal cannot throw the search off."""
_ENDLESS_STEP = 100
"""It stands for an infinite one, and leads past any size that can be an answer."""
_GUIDED_PROBES = 6
"""After so many, a search that knows a size on either side halves the gap."""


class Shortfall(NamedTuple):
    value: float
    """It is infinite where the figure gives no hint of the size."""
    error: float


class _Probe(NamedTuple):
    size: int
    shortfall: Shortfall


def _slope(probes: list[_Probe]) -> float:
    """From the last probe, and the latest other that differs from it beyond doubt."""
    *earlier, (last_size, last) = probes
    least, greatest = _SLOPES
    for size, other in reversed(earlier):
        fall = other.value - last.value
        if _CLEAR_FALL * math.hypot(other.error, last.error) < abs(fall) < math.inf:
            return min(max(fall / math.log(last_size / size), least), greatest)
    return USUAL_SLOPE


def searched(shortfall_at: Callable[[int], Shortfall], start: int, sizes: range) -> int:
    """The least of the `sizes` that meets the goal, to within the Monte Carlo error.

    If even the last falls short, the result lies beyond it, and is extrapolated.
    """
    too_few = sizes.start - 1
    enough = None
    probes: list[_Probe] = []
    size = min(max(start, sizes.start), sizes[-1])
    while True:
        value, error = shortfall = shortfall_at(size)
        probes.append(_Probe(size, shortfall))
        whole_step = value / _slope(probes)
        step = min(max(whole_step, -_GREATEST_STEP), _GREATEST_STEP)
        predicted = math.ceil(size * math.exp(step))

        agrees = abs(value) <= _AGREEMENT * error
        if agrees and len(probes) == 1:
            return size  # which rests on more than this one simulation
        if value > 0:
            too_few = size
        else:
            enough = size
        if enough is None and size == sizes[-1]:
            return math.ceil(size * math.exp(min(whole_step, _ENDLESS_STEP)))

        highest = sizes[-1] if enough is None else enough
        if agrees or highest == too_few + 1 == enough:
            return min(max(predicted, too_few + 1), highest)
        if enough is not None and len(probes) >= _GUIDED_PROBES:
            predicted = math.isqrt((too_few + 1) * enough)
        size = min(max(predicted, too_few + 1), highest - (enough is not None))
