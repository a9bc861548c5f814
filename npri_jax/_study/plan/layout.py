"""What a study keeps of its replicates: a row of sums for each index and estimator."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

ESTIMATE_SUMS = 5
"""The number of finite errors, and the sums of their first, second, fourth and third
powers. Checkpoints fix that order."""
CUBES = 4
"""Where the sum of the third powers is."""
PAIR_SUMS = 6
"""With several estimators. For a, this one's squared errors, and b, the first one's,
where both are finite: their number, and the sums of a, b, a², b² and a b."""
INTERVAL_SUMS = 6
"""For each method: the number of intervals, how many of them cover, the sum of their
widths, how many have the true value below them and above them, and the sum of their
squared widths."""
WIDTHS = 2
MISSES = slice(3, 5)
SQUARED_WIDTHS = 5
"""Where those are."""
TEST_SUMS = 2
"""For each test: the number of p-values, and how many of them reject."""


class SumsRow(NamedTuple):
    """The parts of a row of sums. Of several rows, each part has their axis first."""

    errors: Float[np.ndarray, "*batch _"]
    pairs: Float[np.ndarray, "*batch _"]
    intervals: Float[np.ndarray, "*batch intervals 6"]
    """By method."""
    tests: Float[np.ndarray, "*batch tests 2"]
    """By test."""


class RowLayout(NamedTuple):
    """How many of each a study has."""

    estimators: int
    intervals: int
    tests: int

    @property
    def _widths(self) -> list[int]:
        pairs = PAIR_SUMS if self.estimators > 1 else 0
        intervals = INTERVAL_SUMS * self.intervals
        return [ESTIMATE_SUMS, pairs, intervals, TEST_SUMS * self.tests]

    @property
    def width(self) -> int:
        return sum(self._widths)

    @property
    def error_width(self) -> int:
        """The width of one estimator's part of what `sum_errors` gives."""
        return sum(self._widths[:2])

    def split(self, sums: Float[np.ndarray, "... width"]) -> SumsRow:
        """Into views, so that writing to a part changes the sums."""
        ends = np.cumsum(self._widths[:-1])
        errors, pairs, intervals, tests = np.split(sums, ends, axis=-1)
        rows = sums.shape[:-1]
        return SumsRow(
            errors,
            pairs,
            intervals.reshape(*rows, self.intervals, INTERVAL_SUMS),
            tests.reshape(*rows, self.tests, TEST_SUMS),
        )
