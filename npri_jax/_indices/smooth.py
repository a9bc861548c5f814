"""Pair kernels that are analytic in the logs of their arguments.

Each is written through shares of the pair's sum, so that no intermediate under- or overflows.
"""

import functools
import math
from typing import ClassVar, final

import jax
import numpy as np
from jaxtyping import ArrayLike

from npri_jax._indices.base import Affine
from npri_jax._indices.pair import PairIndex
from npri_jax._numerics.backend import Array, is_double, namespace, on_host
from npri_jax._numerics.elementary import log, log1p_unit, log_power, ordered_pair, positive, share
from npri_jax._numerics.parameters import above, number_text
from npri_jax._numerics.special import log_minus_digamma, log_rise
from npri_jax._sums.interpolation import interpolated
from npri_jax._sums.pairs import Features, PairKernel, PairSums
from npri_jax._sums.sample import Sample

_LOG2 = math.log(2)


def interpolated_sums(kernel: PairKernel, trusted: bool) -> PairSums:
    return PairSums.by(kernel, functools.partial(interpolated, kernel, trusted=trusted))


class SmoothIndex(PairIndex):
    def _large_sums(self) -> PairSums:
        return interpolated_sums(self, trusted=True)

    def _needs_order(self, sample: Sample) -> bool:
        return on_host(sample.x) and self._is_large(sample)


def _scv(a: Array, b: Array) -> Array:
    difference = a - b
    return difference * share(difference, a + b)


@jax.custom_jvp
def _two_scv(a: Array, b: Array, c: Array) -> Array:
    """Over one denominator, since division is the bottleneck. The nudge is far below the data's rounding."""
    nudged = a + (1e-90 if is_double(a) else 1e-18)
    return ((a - b) ** 2 * (nudged + c) + (a - c) ** 2 * (nudged + b)) / ((nudged + b) * (nudged + c))


@_two_scv.defjvp
def _two_scv_jvp(primals: Features, tangents: Features) -> tuple[Array, Array]:
    return jax.jvp(lambda a, b, c: _scv(a, b) + _scv(a, c), primals, tangents)


@final
class SCV(SmoothIndex):
    """The smoothed coefficient of variation: g = (x₁ - x₂)² / (x₁ + x₂), C = 1. Under gamma, 1 / (2α + 1).

    >>> float(npri.estimate(npri.SCV(), [1, 3]))
    0.25
    """

    bound: ClassVar[float] = 1.0

    def __str__(self) -> str:
        return "scv"

    def _unit(self, *x: Array) -> Array:
        return _scv(*x)

    def _combine_two(self, a: Features, b: Features, c: Features) -> Array:
        return _two_scv(a[0], b[0], c[0])

    def _gamma_value(self, shape: Array) -> Array:
        return 1 / (2 * shape + 1)


@final
class Product(SmoothIndex):
    """g = x₁ x₂ / (x₁ + x₂), C = ¼. It equals 1 - SCV, so it falls as inequality rises.

    >>> float(npri.estimate(npri.Product(), [1, 3]))
    0.75
    """

    bound: ClassVar[float] = 0.25

    def __str__(self) -> str:
        return "product"

    def _unit(self, *x: Array) -> Array:
        return 4 * x[0] * share(x[1], x[0] + x[1])

    def _gamma_value(self, shape: Array) -> Array:
        return 2 * shape / (2 * shape + 1)

    def _for_study(self) -> Affine:
        return Affine(SCV(), -1.0, 1.0)


@final
class Shannon(SmoothIndex):
    """The entropy index: g = -Σ x_i log(x_i / (x₁ + x₂)), C = log 2. It falls as inequality rises.

    Under gamma, (ψ(2α + 1) - ψ(α + 1)) / log 2.

    >>> float(npri.estimate(npri.Shannon(), [1, 3]).round(6))
    0.811278
    """

    bound: ClassVar[float] = _LOG2

    def __str__(self) -> str:
        return "shannon"

    def _unit(self, *x: Array) -> Array:
        low, high = ordered_pair(*x)
        ratio = share(low, high)
        return ((low + high) * log1p_unit(ratio) - low * log(positive(ratio))) / _LOG2

    def _gamma_value(self, shape: Array) -> Array:
        remainders = log_minus_digamma(shape + 1)[0] - log_minus_digamma(2 * shape + 1)[0]
        return (namespace(shape).log1p(shape / (shape + 1)) + remainders) / _LOG2


def _slope_at_zero(t: Array, exponent: Array) -> Array:
    """Zero, with the slope that t^exponent has at t = 0 when the exponent is 1."""
    return 0 if on_host(t) else namespace(t).where((t == 0) & (exponent == 1), t, 0)


@final
class Power(SmoothIndex):
    """g = (x₁^p + x₂^p) (x₁ + x₂)^(1 - p) for p > 0, with C = max(1, 2^(1 - p)).

    It rises with inequality for p > 1 and falls for p < 1. Under gamma, 2 B(α + p, α) / (C B(α, α)).

    >>> float(npri.estimate(npri.Power(2), [1, 3]).round(12))
    0.625
    """

    p: Array

    def __init__(self, p: ArrayLike) -> None:
        self.p = above("Power's p", p)

    def __str__(self) -> str:
        return f"power:{number_text(self.p)}"

    @property
    def bound(self) -> Array:
        return namespace(self.p).maximum(1, 2 ** (1 - self.p))

    def _unit(self, *x: Array) -> Array:
        xp, both = namespace(*x), x[0] + x[1]
        shares = [share(value, both) for value in x]
        return both * (1 / self.bound) * sum(xp.exp(log_power(t, self.p)) + _slope_at_zero(t, self.p) for t in shares)

    def _range(self) -> tuple[Array, Array]:
        return 2 ** -abs(1 - self.p), 1.0

    def _gamma_value(self, shape: Array) -> Array:
        logs = log_rise(shape, self.p) - log_rise(2 * shape, self.p) + (1 - self.p) * _LOG2
        return namespace(shape).exp(logs) / self.bound

    def _for_study(self) -> Affine:
        if self.p == 2:
            return Affine(SCV(), 0.5, 0.5)
        return Affine(_RootPower() if self.p == 0.5 else self)


@final
class _RootPower(SmoothIndex):
    """Power(½) with one square root for a pair, in place of two logs and two exponentials."""

    bound: ClassVar[float] = math.sqrt(2)

    def _features(self, x: Array) -> Features:
        return x + float(np.finfo(x.dtype).tiny), namespace(x).sqrt(x / 2)

    def _combine(self, a: Features, b: Features) -> Array:
        return (a[1] + b[1]) * namespace(*a).sqrt(a[0] + b[0])

    def _combine_two(self, a: Features, b: Features, c: Features) -> Array:
        # A square root occupies the divider and a reciprocal root the multipliers, so the two overlap.
        both = a[0] + c[0]
        return self._combine(a, b) + (a[1] + c[1]) * (both * jax.lax.rsqrt(both))

    def _unit(self, *x: Array) -> Array:
        return self._combine(self._features(x[0]), self._features(x[1]))

    def _gamma_value(self, shape: Array) -> Array:
        return Power(0.5)._gamma_value(shape)


@final
class Asymmetric(SmoothIndex):
    """g = x₁^θ x₂^β / (x₁ + x₂)^(θ + β - 1) for θ, β > 0, with C = θ^θ β^β / (θ + β)^(θ + β).

    The kernel is averaged over both orders of its arguments. θ = β = 1 is `Product`.

    >>> float(npri.estimate(npri.Asymmetric(1, 1), [1, 3]).round(12))
    0.75
    """

    theta: Array
    beta: Array
    _is_monotone: ClassVar[bool] = False

    def __init__(self, theta: ArrayLike, beta: ArrayLike) -> None:
        self.theta = above("Asymmetric's theta", theta)
        self.beta = above("Asymmetric's beta", beta)

    def __str__(self) -> str:
        return f"asymmetric:{number_text(self.theta, self.beta)}"

    @property
    def _log_bound(self) -> Array:
        xp = namespace(self.theta, self.beta)
        return -self.theta * xp.log1p(self.beta / self.theta) - self.beta * xp.log1p(self.theta / self.beta)

    @property
    def bound(self) -> Array:
        return namespace(self.theta, self.beta).exp(self._log_bound)

    def _unit(self, *x: Array) -> Array:
        xp, both, log_bound = namespace(*x), x[0] + x[1], self._log_bound
        s, t = (share(value, both) for value in x)
        terms = sum(xp.exp(log_power(a, self.theta) + log_power(b, self.beta) - log_bound) for a, b in ((s, t), (t, s)))
        slopes = sum(_slope_at_zero(a, exponent) for a in (s, t) for exponent in (self.theta, self.beta))
        return both * (terms + slopes * xp.exp(xp.minimum(-log_bound, 80))) / 2

    def _gamma_value(self, shape: Array) -> Array:
        both = self.theta + self.beta
        logs = log_rise(shape, self.theta) + log_rise(shape, self.beta) - log_rise(2 * shape, both)
        return namespace(shape).exp(logs - both * _LOG2 - self._log_bound)

    def _for_study(self) -> Affine:
        return Product()._for_study() if self.theta == self.beta == 1 else Affine(self)
