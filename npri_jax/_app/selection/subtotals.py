"""The likeliest reading of a column as totals that each stand above their parts.

The column is read from the bottom up. A reading keeps a stack of the rows that are in
no total yet. Each new row is either pushed as it is, or is the total of the top few,
which it then replaces. A row may equal such a sum by chance, and a missing cell leaves
a sum open, so no choice is final: the best few readings are all carried on (a beam
search), and the sums of the next level decide between them.

Scores are logs of likelihood ratios, against the reading in which no row is a total.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Integer

_BEAM = 24
"""The most readings that are carried on."""
_MOST_BEHIND = 16.0
"""How far the score of one of them may trail the best."""
_TOTAL_COST = 2.5
"""About one row in twelve is a total."""
_RAGGED_COST = 2.0
"""The cost of a total that takes only some of the rows of its parts' level, or parts of
different levels."""
_LARGEST_GAP = 0.03
"""Rounding explains no larger a fraction of a total."""
_UNSTATED = 1e-3
"""The fraction of a total that may be in none of its parts, as persons of unknown age
are."""
_UNSTATED_COST = 3.0
"""About one total in twenty has such a remainder."""
_LEAST_REPEATED = 50
"""In units of rounding, the least value that may be the total of one part. Smaller ones
often repeat by chance."""
_LEAST_WIDTH = 0.3
"""The least spread of the values' logs. Where most are equal it would be zero, and any
other value would seem a total."""


class Run(NamedTuple):
    """A total and its parts, by their positions."""

    total: int
    parts: list[int]
    size: int
    """The parts that are neither zero nor missing."""
    surprise: float
    """-log of the chance that a value comes this near to a given sum. It is 0 where the
    sum proves nothing: if cells are missing, or there is only one part."""


class _Stack(NamedTuple):
    """Its top row, and the stack under it. Readings share what they have in common."""

    position: int
    value: float
    level: int
    """0 for a row that is no total, and otherwise one more than its highest part."""
    under: "_Stack | None"


class _Found(NamedTuple):
    """The last total of a reading, and those before it."""

    total: int
    top_part: _Stack
    part_count: int
    surprise: float
    before: "_Found | None"


class _Reading(NamedTuple):
    score: float
    stack: _Stack | None
    found: _Found | None


def rounding_error(
    step: float, size: Integer[np.ndarray, "*shape"] | int
) -> Float[np.ndarray, "*shape"]:
    """The most by which a total and this many parts disagree, if each is rounded to the
    step.

    Each is off by up to half a step. Many such errors add up as independent ones do, to
    under 3.5 standard deviations.
    """
    terms = np.asarray(size + 1, float)
    return 1.001 * step * np.minimum(terms / 2, np.sqrt(terms))


class _Model:
    """How likely a value is: as a row of its own, and as a total."""

    def __init__(self, values: Float[np.ndarray, " rows"], step: float) -> None:
        logs = np.log(values[values > 0])
        self.step = step
        self.centre = float(np.median(logs))
        self.width = max(float(np.median(np.abs(logs - self.centre))), _LEAST_WIDTH)

    def log_density(self, value: float) -> float:
        """The log density of a row that is no total.

        It is log-logistic, whose tails are heavy enough for any column.
        """
        distance = abs(math.log(value) - self.centre) / self.width
        of_logistic = -distance - 2 * math.log1p(math.exp(-distance))
        return of_logistic - math.log(self.width * value)

    def as_total(
        self, value: float, summed: float, size: int, holes: int
    ) -> tuple[float, float] | None:
        """The value's log density as a total, and its surprise. None if it cannot be
        one.

        The parts are `size` positive values that add up to `summed`, and `holes`
        missing cells.
        """
        gap = abs(value - summed)
        # The width of the window around the sum that just holds the value.
        window = 2 * gap + self.step

        if size == 1 and not holes:
            is_repeat = gap == 0 and value >= _LEAST_REPEATED * self.step
            return (-math.log(self.step), 0.0) if is_repeat else None
        surprise = math.log(max(value / window, 1)) if size > 1 else 0.0

        # The second test follows from the third, and is much quicker.
        is_rounding = (
            gap <= _LARGEST_GAP * value
            and gap <= self.step * (size + 1)
            and gap <= rounding_error(self.step, size)
        )
        if is_rounding:
            usual_window = self.step * math.sqrt(size) / 2
            return -math.log(max(window, usual_window)), surprise
        if holes and value > summed:
            # Each hole would hold an equal share of the gap, as an ordinary row.
            return self.log_density(gap / holes) - math.log(holes), 0.0
        if gap <= _UNSTATED * value:
            return -math.log(window) - _UNSTATED_COST, surprise
        return None


def _as_totals(
    reading: _Reading, position: int, value: float, model: _Model
) -> Iterator[_Reading]:
    """The readings in which this row is the total of the top rows of the stack."""
    score, top, found = reading
    if top is None:
        return
    # Of the rows that have been taken off the stack so far:
    taken = 0
    size = 0  # the positive ones
    holes = 0  # the missing ones
    summed = 0.0
    lowest_level = math.inf
    highest_level = 0

    row: _Stack | None = top
    while row is not None and summed <= value * (1 + _LARGEST_GAP):
        taken += 1
        if math.isnan(row.value):
            holes += 1
        elif row.value > 0:
            size += 1
            summed += row.value
            lowest_level = min(lowest_level, row.level)
            highest_level = max(highest_level, row.level)
        row = row.under

        # Zeros and missing cells next to a run are taken into it.
        can_end_here = size and (row is None or row.value > 0)
        is_near = holes or abs(value - summed) <= _LARGEST_GAP * value
        fit = (
            model.as_total(value, summed, size, holes)
            if can_end_here and is_near
            else None
        )
        if fit is None:
            continue
        log_density, surprise = fit

        splits_a_level = row is not None and row.level <= highest_level
        mixes_levels = lowest_level < highest_level
        ragged_cost = _RAGGED_COST * (splits_a_level + mixes_levels)
        if not surprise:
            # An open sum fits many runs, so it must have the shape of a level.
            ragged_cost *= 2
        gain = log_density - model.log_density(value) - (_TOTAL_COST + ragged_cost)
        stack = _Stack(position, value, highest_level + 1, row)
        yield _Reading(
            score + gain, stack, _Found(position, top, taken, surprise, found)
        )


def _runs(found: _Found | None) -> list[Run]:
    """A reading's totals, in the order in which they were found."""
    runs = []
    while found is not None:
        parts = []
        row = found.top_part
        for _ in range(found.part_count):
            parts.append(row)
            row = row.under or row
        size = sum(part.value > 0 for part in parts)
        runs.append(
            Run(found.total, [part.position for part in parts], size, found.surprise)
        )
        found = found.before
    return runs[::-1]


def likeliest_runs(values: Float[np.ndarray, " rows"], step: float) -> list[Run]:
    """The totals of the best reading, each after those among its parts.

    `values` are NaN where missing, and are rounded to multiples of `step`.
    """
    model = _Model(values, step)
    readings = [_Reading(0.0, None, None)]
    for position, value in reversed(list(enumerate(values.tolist()))):
        # The row is no total,
        options = [
            _Reading(score, _Stack(position, value, 0, stack), found)
            for score, stack, found in readings
        ]
        # or it is one.
        if value > 0:
            for reading in readings:
                options += _as_totals(reading, position, value, model)

        options.sort(key=lambda reading: -reading.score)
        least_score = options[0].score - _MOST_BEHIND
        readings = [
            reading for reading in options[:_BEAM] if reading.score >= least_score
        ]
    return _runs(readings[0].found)
