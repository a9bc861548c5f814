"""What a sample size is to achieve, and how far a study's row falls short of that."""

from __future__ import annotations

import math
from statistics import NormalDist
from typing import NamedTuple, TypeAlias

from npri_jax._study.planning.search import Shortfall
from npri_jax._study.results.printing import ResultRow

_NORMAL = NormalDist()


def _quantile_of_level(confidence_level: float) -> float:
    return _NORMAL.inv_cdf((1 + confidence_level) / 2)


class Precision(NamedTuple):
    """A standard error, or an interval's mean width."""

    column: str
    most: float
    errors: float
    """The figure of a large sample, in standard errors."""

    @classmethod
    def of_width(cls, method: str, most: float, confidence_level: float) -> Precision:
        return cls(f"width_{method}", most, 2 * _quantile_of_level(confidence_level))

    @property
    def standard_error(self) -> float:
        """The one that meets the goal in a large sample."""
        return self.most / self.errors

    def shortfall(self, row: ResultRow) -> Shortfall:
        figure = row[self.column]
        if not 0 < figure < math.inf:
            return Shortfall(-math.inf if figure == 0 else math.inf, 0)
        error = row[f"{self.column}_mcse"]
        return Shortfall(math.log(figure / self.most), error / figure)


class Detection(NamedTuple):
    """A test's power."""

    column: str
    power: float
    difference: float
    """The true one, between the two indices."""
    confidence_level: float

    def _errors_for(self, power: float) -> float:
        """How many standard errors a difference has, if it is found so often."""
        return _quantile_of_level(self.confidence_level) + _NORMAL.inv_cdf(power)

    @property
    def standard_error(self) -> float:
        """That of the difference, which meets the goal in large samples."""
        return abs(self.difference) / self._errors_for(self.power)

    def shortfall(self, row: ResultRow) -> Shortfall:
        rate = row[self.column]
        if rate == 1:
            return Shortfall(-math.inf, 0)
        if not rate > 1 - self.confidence_level:
            return Shortfall(math.inf, 0)
        found = self._errors_for(rate)
        density = _NORMAL.pdf(_NORMAL.inv_cdf(rate))
        error = row[f"{self.column}_mcse"] / (density * found)
        return Shortfall(math.log(self._errors_for(self.power) / found), error)


Goal: TypeAlias = Precision | Detection
