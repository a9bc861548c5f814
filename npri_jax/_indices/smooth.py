"""Pair kernels that are analytic in the logs of their arguments.

Each is written through shares of the pair's sum, so that no intermediate under- or
overflows.
"""

import dataclasses
import math
from typing import ClassVar, final

import jax
import numpy as np

from npri_jax._families.pairs import SmoothKernel
from npri_jax._families.protocol import Functional
from npri_jax._indices.base import Index
from npri_jax._numerics.backend import Array, is_double, namespace
from npri_jax._numerics.elementary import (
    log,
    log1p_unit,
    or_one,
    ordered_pair,
    quotient,
)
from npri_jax._numerics.special import log_minus_digamma
from npri_jax._sums.pairs import Features

_LOG2 = math.log(2)


class _FixedIndex(Index):
    """With no parameters."""

    order: ClassVar[int] = 2
    _kernel: ClassVar[SmoothKernel]

    def __str__(self) -> str:
        return type(self).__name__.lower()

    def _functional(self) -> SmoothKernel:
        return dataclasses.replace(
            self._kernel, range=(0.0, 1.0), takes_zeros=True, is_monotone=True
        )


def _scv(a: Array, b: Array) -> Array:
    difference = a - b
    return difference * quotient(difference, a + b)


@jax.custom_jvp
def _two_scv(a: Array, b: Array, c: Array) -> Array:
    """Over one denominator, since division is the bottleneck. The nudge is far below
    the data's rounding."""
    nudged = a + (1e-90 if is_double(a) else 1e-18)
    return ((a - b) ** 2 * (nudged + c) + (a - c) ** 2 * (nudged + b)) / (
        (nudged + b) * (nudged + c)
    )


@_two_scv.defjvp
def _two_scv_jvp(primals: Features, tangents: Features) -> tuple[Array, Array]:
    return jax.jvp(lambda a, b, c: _scv(a, b) + _scv(a, c), primals, tangents)


def _scv_slope(a: Array, b: Array) -> Array:
    # XLA would not fuse a quotient that is used twice.
    return 1 - (1 - quotient(a - b, a + b)) ** 2


@jax.custom_jvp
def _two_scv_slopes(a: Array, b: Array, c: Array) -> Array:
    """Over one denominator, from ratios that are cut off where the slope has stopped
    changing."""
    tiny, most = float(np.finfo(a.dtype).tiny), 1e30 if is_double(a) else 1e8
    r, s = (
        namespace(a).where(v < most, v, most)
        for v in ((partner + tiny) * (1 / (a + tiny)) for partner in (b, c))
    )
    return 2 - 4 * ((r * (1 + s)) ** 2 + (s * (1 + r)) ** 2) / ((1 + r) * (1 + s)) ** 2


@_two_scv_slopes.defjvp
def _two_scv_slopes_jvp(primals: Features, tangents: Features) -> tuple[Array, Array]:
    return jax.jvp(
        lambda a, b, c: _scv_slope(a, b) + _scv_slope(a, c), primals, tangents
    )


class _SCVKernel(SmoothKernel):
    is_cheap = True

    def slope_two(self, a: Array, b: Array, c: Array) -> Array:
        return _two_scv_slopes(a, b, c)

    def combine_two(self, a: Features, b: Features, c: Features) -> Array:
        return _two_scv(a[0], b[0], c[0])


@final
class SCV(_FixedIndex):
    """The smoothed coefficient of variation: g = (x₁ - x₂)² / (x₁ + x₂), C = 1. Under
    gamma, 1 / (2α + 1).

    It is not the squared coefficient of variation, which is twice
    `GeneralizedEntropy(2)`.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.SCV(), [1, 3]))
        0.25

    References:
        Vila, Saulo and Quintino, *Unbiased estimation of normalized scale-invariant
        indices under the gamma distribution*.
    """

    bound: ClassVar[float] = 1.0
    _kernel = _SCVKernel(_scv, (), lambda shape: 1 / (2 * shape + 1), _scv_slope)


@final
class Product(_FixedIndex):
    """g = x₁ x₂ / (x₁ + x₂), C = ¼. It equals 1 - SCV, so it falls as inequality rises.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.Product(), [1, 3]))
        0.75

    References:
        Vila, Saulo and Quintino, *Unbiased estimation of normalized scale-invariant
        indices under the gamma distribution*.
    """

    bound: ClassVar[float] = 0.25
    _kernel = SmoothKernel(
        lambda a, b: 4 * a * quotient(b, a + b),
        under_gamma=lambda shape: 2 * shape / (2 * shape + 1),
        derivative=lambda a, b: 4 * quotient(b, a + b) ** 2,
    )

    def _for_study(self) -> tuple[Functional, float, float]:
        return SCV()._functional(), -1.0, 1.0


def _shannon(a: Array, b: Array) -> Array:
    low, high = ordered_pair(a, b)
    ratio = quotient(low, high)
    return ((low + high) * log1p_unit(ratio) - low * log(or_one(ratio))) / _LOG2


def _shannon_slope(a: Array, b: Array) -> Array:
    """The infinite slope at zero is left out."""
    t = quotient(a, a + b)
    return namespace(t).where(t > 0, -log(or_one(t)), (b > 0).astype(t.dtype)) / _LOG2


def _shannon_under_gamma(shape: Array) -> Array:
    remainders = log_minus_digamma(shape + 1)[0] - log_minus_digamma(2 * shape + 1)[0]
    return (namespace(shape).log1p(shape / (shape + 1)) + remainders) / _LOG2


@final
class Shannon(_FixedIndex):
    """The entropy index: g = -Σ x_i log(x_i / (x₁ + x₂)), C = log 2. It falls as
    inequality rises.

    Under gamma, (ψ(2α + 1) - ψ(α + 1)) / log 2.

    It is not Theil's index, which is `Theil`.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.Shannon(), [1, 3]).round(6))
        0.811278

    References:
        Vila, Saulo and Quintino, *Unbiased estimation of normalized scale-invariant
        indices under the gamma distribution*.
    """

    bound: ClassVar[float] = _LOG2
    _kernel = SmoothKernel(_shannon, (), _shannon_under_gamma, _shannon_slope)
