"""The least and the greatest that an index can be, over all data with these bins.

An enclosure rests on each bin's edges, mass, mean and variance alone, and not on the
points that stand for it. Each is the index of the bins' means, plus the least and the
most that the variation within the bins can add.
"""

from __future__ import annotations

import abc
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from npri_jax._base.arrays.library import Array, Real
from npri_jax._core.samples.bins import Bins
from npri_jax._core.samples.sample import Sample

BIN_ROUNDING = 1e-11
"""Relative. It allows for the sums of the summary, and for those of the raw data."""
_LEAST_ROUNDING = 1e-14
"""Absolute, for an index near zero, where the rounding of the mean itself shows."""
_VARIANCE_ROUNDING = 1e-3
"""Relative. A piece's one-pass variance of c values loses up to c² roundings, and a
piece has at most 2²¹ values."""


class Enclosure(NamedTuple):
    low: Real
    high: Real

    def widened(self, slack: Real) -> "Enclosure":
        return Enclosure(self.low - slack, self.high + slack)

    def over(self, divisor: "Enclosure") -> "Enclosure":
        if not divisor.low > 0:
            return ANYTHING
        quotients = np.array([end / other for end in self for other in divisor])
        return Enclosure(quotients.min(), quotients.max())

    def farthest_from(self, estimate: float) -> float:
        distance = np.maximum(estimate - self.low, self.high - estimate)
        return math.inf if np.isnan(distance) else float(distance)


ANYTHING = Enclosure(-math.inf, math.inf)


class BinMoments:
    """Of each bin, in a unit near the largest value, so that nothing overflows."""

    def __init__(self, bins: Bins, unbiased: bool) -> None:
        unit = int(bins.width_exponents.max())
        self.unbiased = unbiased
        """Whether the estimate is the U-statistic, for an index that has one."""
        self.bins = bins
        self.shares = bins.masses / bins.masses.sum()
        self.means = bins.values(bins.means, unit)
        self.widths = np.ldexp(1.0, np.asarray(bins.width_exponents) - unit)
        # The least and the greatest that the variance of the offsets can be.
        self.least_variances = bins.variances * (1 - _VARIANCE_ROUNDING)
        self.variances = bins.variances * (1 + _VARIANCE_ROUNDING)
        self.deviations = np.sqrt(self.variances) * self.widths
        edges = bins.values(0.0, unit), bins.values(1.0, unit)
        is_tied = bins.variances == 0
        self.lower_edges = np.where(is_tied, self.means, np.minimum(*edges))
        self.upper_edges = np.where(is_tied, self.means, np.maximum(*edges))
        self.upto = np.cumsum(self.shares)
        """The share of the mass up to each bin, and with it."""
        self.sample = Sample(
            self.means,
            weights=self.shares,
            unbiased=False,
            is_sorted=True,
            signed=bool(bins.keys[0] < 0),
        )
        self.mean = self.sample.mean
        self.cancellation = self.shares @ np.abs(self.means) / self.mean
        """By how much debts magnify the rounding of the mean. It is 1 without them."""

    def around(self, fraction: Real, tolerance: float) -> slice:
        """The bins that may hold this fraction's cut."""
        reach = np.array([fraction - tolerance, fraction + tolerance])
        first, last = np.minimum(np.searchsorted(self.upto, reach), len(self.upto) - 1)
        return slice(first, last + 1)

    def part_below(self, fraction: Real, span: slice) -> Float[Array, " some"]:
        """Of each of these bins' mass."""
        return np.clip(1 - (self.upto[span] - fraction) / self.shares[span], 0, 1)

    def part_of_distinct_pairs(self) -> Float[Array, ""]:
        """1 - Σ w² / (Σ w)²: what is left of the pairs' weight in a U-statistic."""
        bins = self.bins
        weights = 1.0 if bins.typical_weights is None else bins.typical_weights
        return 1 - (self.shares * (weights / bins.masses.sum())).sum()


class HasEnclosure(abc.ABC):
    """A functional whose estimate from a summary has an error bound."""

    @abc.abstractmethod
    def enclosure(self, moments: BinMoments) -> Enclosure:
        """Of the estimate from any raw data with these bins, but for rounding."""


def enclosure_of(functional: HasEnclosure, bins: Bins, unbiased: bool) -> Enclosure:
    """Of the raw data's estimate."""
    with np.errstate(all="ignore"):
        moments = BinMoments(bins, unbiased)
        found = functional.enclosure(moments)
        rounding = BIN_ROUNDING * np.maximum(-found.low, found.high) + _LEAST_ROUNDING
        return found.widened(rounding * moments.cancellation)
