"""The least and the greatest that an index can be, over all data with these bins.

An enclosure rests on each bin's edges, mass, mean and variance alone, and not on the
points that stand for it. Each is the index of the bins' means, plus the least and the
most that the variation within the bins can add.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from npri_jax._base.arrays.library import Array, Real, scipy_special
from npri_jax._core.protocol.functional import Functional
from npri_jax._core.samples.bins import Bins
from npri_jax._core.samples.sample import Sample
from npri_jax._indices.entropies.family import Entropy
from npri_jax._indices.entropies.power_means import PowerMeanGap, Variation
from npri_jax._indices.ginis.family import GiniKernel
from npri_jax._indices.lorenz.bands import Shares
from npri_jax._indices.lorenz.curve import Band, LorenzCurve
from npri_jax._indices.lorenz.hoover import MeanDeviation
from npri_jax._indices.quantiles.ratio import QuantileQuotient

BOUNDED = (
    "the Gini, shares and their ratios, hoover, the entropies, atkinson, cv and "
    "quantile ratios"
)
"""The families that have an enclosure, for messages."""
_ROUNDING = 1e-11
"""Relative. It allows for the sums of the summary, and for those of the raw data."""
_LEAST_ROUNDING = 1e-14
"""Absolute, for an index near zero, where the rounding of the mean itself shows."""
_VARIANCE_ROUNDING = 1e-3
"""Relative. A piece's one-pass variance of c values loses up to c² roundings, and a
piece has at most 2²¹ values."""
_QUANTILE_ROUNDING = 1e-9
"""Of a fraction. A weighted quantile lets its running sum fall short by 2.3e-10."""


class Enclosure(NamedTuple):
    low: Real
    high: Real

    def widened(self, slack: Real) -> "Enclosure":
        return Enclosure(self.low - slack, self.high + slack)

    def over(self, divisor: "Enclosure") -> "Enclosure":
        if not divisor.low > 0:
            return _ANYTHING
        quotients = np.array([end / other for end in self for other in divisor])
        return Enclosure(quotients.min(), quotients.max())

    def farthest_from(self, estimate: float) -> float:
        distance = np.maximum(estimate - self.low, self.high - estimate)
        return math.inf if np.isnan(distance) else float(distance)


_ANYTHING = Enclosure(-math.inf, math.inf)


class _Moments:
    """Of each bin, in a unit near the largest value, so that nothing overflows."""

    def __init__(self, bins: Bins) -> None:
        unit = int(bins.width_exponents.max())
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

    def index_of_means(self, functional: Functional) -> Float[Array, ""]:
        return functional.bind(self.sample).value(self.sample)

    def around(self, fraction: Real, tolerance: float) -> slice:
        """The bins that may hold this fraction's cut."""
        reach = np.array([fraction - tolerance, fraction + tolerance])
        first, last = np.minimum(np.searchsorted(self.upto, reach), len(self.upto) - 1)
        return slice(first, last + 1)

    def part_below(self, fraction: Real, span: slice) -> Float[Array, " some"]:
        """Of each of these bins' mass."""
        return np.clip(1 - (self.upto[span] - fraction) / self.shares[span], 0, 1)


@functools.singledispatch
def _enclose(functional: Functional, moments: _Moments) -> Enclosure:
    """Of the plug-in value."""
    return _ANYTHING


def has_enclosure(functional: Functional) -> bool:
    return _enclose.dispatch(type(functional)) is not _enclose.dispatch(object)


@_enclose.register
def _gini(functional: GiniKernel, moments: _Moments) -> Enclosure:
    """Pairs from two bins differ, on average, by just the difference of the means.

    Within a bin of width h and deviation s, E |X - Y| is at least E (X - Y)² / h, which
    is 2 s² / h. It is at most 2 s / √3, which the uniform law reaches.
    """
    between = moments.index_of_means(functional)
    pair_shares = moments.shares**2 / moments.mean
    least = pair_shares @ (moments.least_variances * moments.widths)
    most = pair_shares @ moments.deviations / math.sqrt(3)
    return Enclosure(between + least, between + most)


@_enclose.register
def _hoover(functional: MeanDeviation, moments: _Moments) -> Enclosure:
    """Only the bin that holds the mean matters. There E |X - μ| ≤ √(E (X - μ)²)."""
    between = moments.index_of_means(functional)
    mean = moments.mean
    is_cut = (moments.lower_edges <= mean) & (mean <= moments.upper_edges)
    distances = np.abs(moments.means - mean)
    gains = np.hypot(distances, moments.deviations) - distances
    return Enclosure(between, between + moments.shares @ (gains * is_cut) / (2 * mean))


def _sag(moments: _Moments, fraction: Real) -> Enclosure:
    """How far the amount below a fraction can lie under that of the bins' means.

    By Cauchy and Schwarz, the poorest part t of a bin holds at most s √(t (1 - t)) less
    than its share, for each unit of the bin's mass.
    """
    if fraction in (0, 1):
        return Enclosure(0.0, 0.0)
    span = moments.around(fraction, _ROUNDING)
    part = moments.part_below(fraction, span)
    sag = moments.shares[span] @ (moments.deviations[span] * np.sqrt(part * (1 - part)))
    # Rounding moves the cut, and it matters how large the values are that it passes.
    largest = np.maximum(-moments.lower_edges[span], moments.upper_edges[span]).max()
    return Enclosure(0.0, sag).widened(_ROUNDING * largest)


def _amount(moments: _Moments, band: Band | None) -> Enclosure:
    if band is None:
        return Enclosure(moments.mean, moments.mean)
    overlaps = LorenzCurve(moments.sample).overlaps(band)
    of_means = overlaps @ moments.means
    at_start = _sag(moments, band.low)
    at_end = _sag(moments, band.high)
    amount = Enclosure(
        of_means + at_start.low - at_end.high, of_means + at_start.high - at_end.low
    )
    return amount.widened(_ROUNDING * (overlaps @ np.abs(moments.means)))


@_enclose.register
def _shares(functional: Shares, moments: _Moments) -> Enclosure:
    return _amount(moments, functional.band).over(_amount(moments, functional.base))


def _quantile(moments: _Moments, fraction: Real) -> Enclosure:
    """By Cantelli's inequality, the quantile at t of a bin lies at most √((1 - t) / t)
    deviations below its mean, and √(t / (1 - t)) above it."""
    span = moments.around(fraction, _QUANTILE_ROUNDING)
    means = moments.means[span]
    deviations = moments.deviations[span]
    low_part = moments.part_below(fraction - _QUANTILE_ROUNDING, span)
    high_part = moments.part_below(fraction + _QUANTILE_ROUNDING, span)
    lows = means - deviations * np.sqrt((1 - low_part) / low_part)
    highs = means + deviations * np.sqrt(high_part / (1 - high_part))
    # These pass over the NaN of 0 × ∞, which comes from tied values.
    low = np.fmax(lows, moments.lower_edges[span]).min()
    high = np.fmin(highs, moments.upper_edges[span]).max()
    return Enclosure(low, high)


@_enclose.register
def _quantile_ratio(functional: QuantileQuotient, moments: _Moments) -> Enclosure:
    top = _quantile(moments, functional.numerator)
    return top.over(_quantile(moments, functional.denominator))


@_enclose.register
def _variation(functional: Variation, moments: _Moments) -> Enclosure:
    """The variance is that of the means, plus the mean of the bins' own."""
    between = moments.index_of_means(functional) ** 2
    scales = moments.shares * (moments.widths / moments.mean) ** 2
    least = between + scales @ moments.least_variances
    most = between + scales @ moments.variances
    return Enclosure(np.sqrt(least), np.sqrt(most))


def _power_terms(
    moments: _Moments, alpha: Float[Array, ""]
) -> tuple[Float[Array, " bins"], Float[Array, " bins"], Float[Array, " bins"]]:
    """By bin: log(share × r^α), and the least and the most that it adds to the entropy
    as a multiple of share × r^α. Here r is the bin's mean over that of all.

    The entropy G is E φ(X / μ), with φ''(r) = r^(α - 2). By Taylor, a bin adds
    its share × half its variance × φ'' somewhere between its edges.
    """
    bins = moments.bins
    centres = bins.significands(bins.means)
    at_lower_edge = (bins.significands(0.0) / centres) ** (alpha - 2)
    at_upper_edge = (bins.significands(1.0) / centres) ** (alpha - 2)
    flattest = np.minimum(at_lower_edge, at_upper_edge)
    steepest = np.maximum(at_lower_edge, at_upper_edge)
    least = moments.least_variances / centres**2 / 2 * flattest
    most = moments.variances / centres**2 / 2 * steepest
    log_powers = scipy_special(centres).xlogy(alpha, moments.means / moments.mean)
    is_tied = bins.variances == 0
    return np.log(moments.shares) + log_powers, least, np.where(is_tied, 0, most)


def _loses_small_values(moments: _Moments, alpha: Float[Array, ""]) -> bool:
    """Whether some are subnormal beside the largest, while so low a power needs their
    digits. At α = 0.1, they add less than 1e-30."""
    magnitudes = moments.means[moments.bins.keys != 0]
    return bool(alpha < 0.1 and magnitudes.min() < 1e-300)


@_enclose.register
def _entropy(functional: Entropy, moments: _Moments) -> Enclosure:
    if _loses_small_values(moments, functional.alpha):
        return _ANYTHING
    between = moments.index_of_means(functional)
    log_terms, least, most = _power_terms(moments, functional.alpha)
    terms = np.exp(log_terms)
    return Enclosure(between + terms @ least, between + terms @ most)


@_enclose.register
def _atkinson(functional: PowerMeanGap, moments: _Moments) -> Enclosure:
    """It is 1 - (E r^α)^(1/α), and E r^α gains α (α - 1) times what G does."""
    alpha = functional.alpha
    if _loses_small_values(moments, alpha):
        return _ANYTHING
    between = moments.index_of_means(functional)
    log_terms, *gains = _power_terms(moments, alpha)
    parts_of_moment = scipy_special(log_terms).softmax(log_terms)

    def index_with(gain: Float[Array, " bins"]) -> Float[Array, ""]:
        growth = (alpha - 1) * (parts_of_moment @ gain)
        on_log_mean = np.log1p(alpha * growth) / alpha if alpha else growth
        return between - (1 - between) * np.expm1(on_log_mean)

    return Enclosure(*map(index_with, gains))


def _part_of_distinct_pairs(bins: Bins) -> Float[Array, ""]:
    """1 - Σ w² / (Σ w)²: what is left of the pairs' weight in a U-statistic."""
    mass = bins.masses.sum()
    weights = 1.0 if bins.typical_weights is None else bins.typical_weights
    return 1 - (bins.masses / mass * (weights / mass)).sum()


def enclosure_of(functional: Functional, bins: Bins, unbiased: bool) -> Enclosure:
    """Of the raw data's estimate."""
    with np.errstate(all="ignore"):
        moments = _Moments(bins)
        found = _enclose(functional, moments)
        rounding = _ROUNDING * np.maximum(-found.low, found.high) + _LEAST_ROUNDING
        found = found.widened(rounding * moments.cancellation)
        if unbiased and isinstance(functional, GiniKernel):
            distinct = _part_of_distinct_pairs(bins)
            return found.over(Enclosure(distinct, distinct).widened(_ROUNDING))
        return found
