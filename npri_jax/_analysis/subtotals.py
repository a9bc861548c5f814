"""The likeliest reading of a column as totals that each stand above their parts.

The column is read from the bottom up. A reading keeps a stack of the rows that are in
no total yet. Each new row is either pushed as it is, or is the total of the top few,
which it then replaces. A row may equal such a sum by chance, and a missing cell leaves
a sum open, so no choice is final: the best few readings are all carried on (a beam
search), and the sums of the next level decide between them.

Scores are logs of likelihood ratios, against the reading in which no row is a total.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_BEAM, _MOST_BEHIND = 24, 16.0
"""The readings that are carried on, and how far their scores may trail the best."""
_TOTAL_COST = 2.5
"""About one row in twelve is a total."""
_RAGGED_COST = 2.0
"""For a total that takes only some of the rows of its parts' level, or parts of
different levels."""
_LARGEST_GAP = 0.03
"""Rounding explains no larger a fraction of a total."""
_UNSTATED, _UNSTATED_COST = 1e-3, 3.0
"""The fraction of a total that may be in none of its parts, as persons of unknown age
are; and how seldom it is."""
_LEAST_REPEATED = 50
"""In units of rounding, the least value that may be the total of one part. Smaller ones
often repeat by chance."""
_LEAST_WIDTH = 0.3
"""Of the values' spread in logs. Where most are equal it would be zero, and any other
value would seem a total."""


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


def rounding_error(unit: float, size: np.ndarray | int) -> np.ndarray:
    """The most by which a total and this many parts disagree, if each is rounded to the
    unit.

    Each is off by up to half a unit. Many such errors add up as independent ones do, to
    under 3.5 standard deviations.
    """
    return 1.001 * unit * np.minimum((size + 1) / 2, np.sqrt(size + 1))


class _Model:
    """How likely a value is: as a row of its own, and as a total."""

    def __init__(self, values: np.ndarray, unit: float) -> None:
        logs = np.log(values[values > 0])
        self.unit = unit
        self.centre = float(np.median(logs))
        self.width = max(float(np.median(np.abs(logs - self.centre))), _LEAST_WIDTH)

    def log_density(self, value: float) -> float:
        """Of a row that is no total: log-logistic, whose tails are heavy enough for any
        column."""
        distance = abs(math.log(value) - self.centre) / self.width
        return (
            -distance
            - 2 * math.log1p(math.exp(-distance))
            - math.log(self.width * value)
        )

    def as_total(
        self, value: float, summed: float, size: int, holes: int
    ) -> tuple[float, float] | None:
        """The log density of the value if it is the total of these parts, and its
        surprise. None if it cannot be."""
        gap = abs(value - summed)
        spread = 2 * gap + self.unit
        if size == 1 and not holes:
            return (
                (-math.log(self.unit), 0.0)
                if gap == 0 and value >= _LEAST_REPEATED * self.unit
                else None
            )
        surprise = math.log(max(value / spread, 1)) if size > 1 else 0.0
        if (
            gap <= _LARGEST_GAP * value
            and gap <= self.unit * (size + 1)
            and gap <= rounding_error(self.unit, size)
        ):
            return -math.log(max(spread, self.unit * math.sqrt(size) / 2)), surprise
        if holes and value > summed:
            return self.log_density(gap / holes) - math.log(holes), 0.0
        return (
            (-math.log(spread) - _UNSTATED_COST, surprise)
            if gap <= _UNSTATED * value
            else None
        )


def _as_totals(
    reading: _Reading, position: int, value: float, model: _Model
) -> Iterator[_Reading]:
    """The readings in which this row is the total of the top rows of the stack."""
    score, top, found = reading
    row = top
    summed = 0.0
    count = 0
    size = 0
    holes = 0
    lowest = math.inf
    highest = 0
    while top is not None and row is not None and summed <= value * (1 + _LARGEST_GAP):
        count += 1
        if math.isnan(row.value):
            holes += 1
        elif row.value > 0:
            summed = summed + row.value
            size = size + 1
            lowest = min(lowest, row.level)
            highest = max(highest, row.level)
        row = row.under
        # Zeros and missing cells next to a run are taken into it.
        is_end = row is None or row.value > 0
        may_fit = (
            is_end and size and (holes or abs(value - summed) <= _LARGEST_GAP * value)
        )
        if not may_fit or (fit := model.as_total(value, summed, size, holes)) is None:
            continue
        log_density, surprise = fit
        is_whole = row is None or row.level > highest
        # An open sum fits many runs, so it must have the shape of a level.
        cost = _TOTAL_COST + _RAGGED_COST * ((not is_whole) + (lowest < highest)) * (
            1 if surprise else 2
        )
        gain = log_density - model.log_density(value) - cost
        stack = _Stack(position, value, highest + 1, row)
        yield _Reading(
            score + gain, stack, _Found(position, top, count, surprise, found)
        )


def _runs(found: _Found | None) -> list[Run]:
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


def likeliest_runs(values: np.ndarray, unit: float) -> list[Run]:
    """Parts come before their totals. `values` are NaN where missing, and are rounded
    to multiples of `unit`."""
    model = _Model(values, unit)
    readings = [_Reading(0.0, None, None)]
    for position, value in reversed(list(enumerate(values.tolist()))):
        options = [
            _Reading(score, _Stack(position, value, 0, stack), found)
            for score, stack, found in readings
        ]
        if value > 0:
            options += [
                option
                for reading in readings
                for option in _as_totals(reading, position, value, model)
            ]
        options.sort(key=lambda reading: -reading.score)
        readings = [
            reading
            for reading in options[:_BEAM]
            if reading.score >= options[0].score - _MOST_BEHIND
        ]
    return _runs(readings[0].found)
