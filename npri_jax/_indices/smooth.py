"""Pair kernels that are analytic in the logs of their arguments.

Each is written through shares of the pair's sum, so that no intermediate under- or overflows.
"""

import dataclasses
import math
from typing import ClassVar, final

import jax
import numpy as np

from npri_jax._families.pairs import SmoothKernel
from npri_jax._families.protocol import Functional
from npri_jax._indices.base import Index
from npri_jax._numerics.arrays import add_up
from npri_jax._numerics.backend import Array, Real, is_double, namespace, on_host
from npri_jax._numerics.elementary import log, log1p_unit, log_power, or_one, ordered_pair, quotient
from npri_jax._numerics.parameters import above, is_above, number_text
from npri_jax._numerics.special import log_minus_digamma, log_rise
from npri_jax._sums.pairs import Features

_LOG2 = math.log(2)


class _FixedIndex(Index):
    """With no parameters."""

    order: ClassVar[int] = 2
    _kernel: ClassVar[SmoothKernel]

    def __str__(self) -> str:
        return type(self).__name__.lower()

    def _functional(self) -> SmoothKernel:
        return dataclasses.replace(self._kernel, range=(0.0, 1.0), takes_zeros=True, is_monotone=True)


def _scv(a: Array, b: Array) -> Array:
    difference = a - b
    return difference * quotient(difference, a + b)


@jax.custom_jvp
def _two_scv(a: Array, b: Array, c: Array) -> Array:
    """Over one denominator, since division is the bottleneck. The nudge is far below the data's rounding."""
    nudged = a + (1e-90 if is_double(a) else 1e-18)
    return ((a - b) ** 2 * (nudged + c) + (a - c) ** 2 * (nudged + b)) / ((nudged + b) * (nudged + c))


@_two_scv.defjvp
def _two_scv_jvp(primals: Features, tangents: Features) -> tuple[Array, Array]:
    return jax.jvp(lambda a, b, c: _scv(a, b) + _scv(a, c), primals, tangents)


def _scv_slope(a: Array, b: Array) -> Array:
    return 1 - (1 - quotient(a - b, a + b)) ** 2  # XLA would not fuse a quotient that is used twice


@jax.custom_jvp
def _two_scv_slopes(a: Array, b: Array, c: Array) -> Array:
    """Over one denominator, from ratios that are cut off where the slope has stopped changing."""
    tiny, most = float(np.finfo(a.dtype).tiny), 1e30 if is_double(a) else 1e8
    r, s = (namespace(a).where(v < most, v, most) for v in ((partner + tiny) * (1 / (a + tiny)) for partner in (b, c)))
    return 2 - 4 * ((r * (1 + s)) ** 2 + (s * (1 + r)) ** 2) / ((1 + r) * (1 + s)) ** 2


@_two_scv_slopes.defjvp
def _two_scv_slopes_jvp(primals: Features, tangents: Features) -> tuple[Array, Array]:
    return jax.jvp(lambda a, b, c: _scv_slope(a, b) + _scv_slope(a, c), primals, tangents)


class _SCVKernel(SmoothKernel):
    is_cheap = True

    def slope_two(self, a: Array, b: Array, c: Array) -> Array:
        return _two_scv_slopes(a, b, c)

    def combine_two(self, a: Features, b: Features, c: Features) -> Array:
        return _two_scv(a[0], b[0], c[0])


@final
class SCV(_FixedIndex):
    """The smoothed coefficient of variation: g = (x₁ - x₂)² / (x₁ + x₂), C = 1. Under gamma, 1 / (2α + 1).

    >>> float(npri.estimate(npri.SCV(), [1, 3]))
    0.25
    """

    bound: ClassVar[float] = 1.0
    _kernel = _SCVKernel(_scv, (), lambda shape: 1 / (2 * shape + 1), _scv_slope)


@final
class Product(_FixedIndex):
    """g = x₁ x₂ / (x₁ + x₂), C = ¼. It equals 1 - SCV, so it falls as inequality rises.

    >>> float(npri.estimate(npri.Product(), [1, 3]))
    0.75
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
    """Here and below, an infinite slope at zero is left out."""
    t = quotient(a, a + b)
    return namespace(t).where(t > 0, -log(or_one(t)), (b > 0).astype(t.dtype)) / _LOG2


def _shannon_under_gamma(shape: Array) -> Array:
    remainders = log_minus_digamma(shape + 1)[0] - log_minus_digamma(2 * shape + 1)[0]
    return (namespace(shape).log1p(shape / (shape + 1)) + remainders) / _LOG2


@final
class Shannon(_FixedIndex):
    """The entropy index: g = -Σ x_i log(x_i / (x₁ + x₂)), C = log 2. It falls as inequality rises.

    Under gamma, (ψ(2α + 1) - ψ(α + 1)) / log 2.

    >>> float(npri.estimate(npri.Shannon(), [1, 3]).round(6))
    0.811278
    """

    bound: ClassVar[float] = _LOG2
    _kernel = SmoothKernel(_shannon, (), _shannon_under_gamma, _shannon_slope)


def _slope_at_zero(t: Array, exponent: Array) -> Real:
    """Zero, with the slope that t^exponent has at t = 0 when the exponent is 1."""
    return 0 if on_host(t) else namespace(t).where((t == 0) & (exponent == 1), t, 0)


def _power(a: Array, b: Array, p: Array, bound: Array) -> Array:
    xp, both = namespace(a, b), a + b
    shares = [quotient(value, both) for value in (a, b)]
    return both * (1 / bound) * sum(xp.exp(log_power(t, p)) + _slope_at_zero(t, p) for t in shares)


def _lowered_log_power(t: Array, exponent: Array) -> Array:
    """The log of t^(exponent - 1)."""
    return namespace(t).where((t == 0) & (exponent == 1), 0, log_power(t, exponent - 1))


def _power_slope(a: Array, b: Array, p: Array, bound: Array) -> Array:
    xp, t = namespace(a), quotient(a, a + b)
    own, other = xp.exp(_lowered_log_power(t, p)), xp.exp(log_power(quotient(b, a + b), p))
    return (own * (p + (1 - p) * t) + (1 - p) * other) * (1 / bound)


def _power_under_gamma(shape: Array, p: Array, bound: Array) -> Array:
    return namespace(shape).exp(log_rise(shape, p) - log_rise(2 * shape, p) + (1 - p) * _LOG2) / bound


class _RootKernel(SmoothKernel):
    """Power(½) with one square root for a pair, in place of two logs and two exponentials."""

    def features(self, x: Array) -> Features:
        nudged = x + float(np.finfo(x.dtype).tiny)
        return nudged, np.sqrt(x / 2) if on_host(x) else x * jax.lax.rsqrt(2 * nudged)

    def combine(self, a: Features, b: Features) -> Array:
        return (a[1] + b[1]) * namespace(*a).sqrt(a[0] + b[0])

    def combine_two(self, a: Features, b: Features, c: Features) -> Array:
        # A square root occupies the divider and a reciprocal root the multipliers, so the two overlap.
        both = a[0] + c[0]
        return self.combine(a, b) + (a[1] + c[1]) * (both * jax.lax.rsqrt(both))

    def __call__(self, *x: Array) -> Array:
        return self.combine(self.features(x[0]), self.features(x[1]))


@final
class Power(Index):
    """g = (x₁^p + x₂^p) (x₁ + x₂)^(1 - p) for p > 0, with C = max(1, 2^(1 - p)).

    It rises with inequality for p > 1 and falls for p < 1. Under gamma, 2 B(α + p, α) / (C B(α, α)).

    >>> float(npri.estimate(npri.Power(2), [1, 3]).round(12))
    0.625
    """

    p: Array
    order: ClassVar[int] = 2

    def __init__(self, p: Real) -> None:
        self.p = above("Power's p", p)

    def __str__(self) -> str:
        return f"power:{number_text(self.p)}"

    @property
    def bound(self) -> Array:
        return namespace(self.p).maximum(1, 2 ** (1 - self.p))

    def _functional(self) -> SmoothKernel:
        kernel = SmoothKernel(_power, (self.p, self.bound), _power_under_gamma, _power_slope, takes_zeros=True)
        least = 2 ** -namespace(self.p).abs(1 - self.p)
        return dataclasses.replace(kernel, range=(least, 1.0), is_valid=is_above(self.p), is_monotone=True)

    def _for_study(self) -> tuple[Functional, float, float]:
        if self.p == 2:
            return SCV()._functional(), 0.5, 0.5
        return _RootKernel(_power) if self.p == 0.5 else self._functional(), 1.0, 0.0


def _asymmetric(a: Array, b: Array, theta: Array, beta: Array, log_bound: Array) -> Array:
    xp, both = namespace(a, b), a + b
    s, t = quotient(a, both), quotient(b, both)
    terms = sum(xp.exp(log_power(u, theta) + log_power(v, beta) - log_bound) for u, v in ((s, t), (t, s)))
    slopes = sum(_slope_at_zero(u, exponent) for u in (s, t) for exponent in (theta, beta))
    return both * (terms + slopes * xp.exp(xp.minimum(-log_bound, 80))) / 2


def _asymmetric_slope(a: Array, b: Array, theta: Array, beta: Array, log_bound: Array) -> Array:
    xp, s, t = namespace(a), quotient(a, a + b), quotient(b, a + b)
    return add_up(
        xp.exp(_lowered_log_power(s, own) + log_power(t, other) - log_bound) * (own + (1 - theta - beta) * s) / 2
        for own, other in ((theta, beta), (beta, theta))
    )


def _asymmetric_under_gamma(shape: Array, theta: Array, beta: Array, log_bound: Array) -> Array:
    logs = log_rise(shape, theta) + log_rise(shape, beta) - log_rise(2 * shape, theta + beta)
    return namespace(shape).exp(logs - (theta + beta) * _LOG2 - log_bound)


@final
class Asymmetric(Index):
    """g = x₁^θ x₂^β / (x₁ + x₂)^(θ + β - 1) for θ, β > 0, with C = θ^θ β^β / (θ + β)^(θ + β).

    The kernel is averaged over both permutations of its arguments. θ = β = 1 is `Product`.

    >>> float(npri.estimate(npri.Asymmetric(1, 1), [1, 3]).round(12))
    0.75
    """

    theta: Array
    beta: Array
    order: ClassVar[int] = 2

    def __init__(self, theta: Real, beta: Real) -> None:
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

    def _functional(self) -> SmoothKernel:
        parameters, is_valid = (self.theta, self.beta, self._log_bound), is_above(self.theta) & is_above(self.beta)
        kernel = SmoothKernel(_asymmetric, parameters, _asymmetric_under_gamma, _asymmetric_slope, takes_zeros=True)
        return dataclasses.replace(kernel, range=(0.0, 1.0), is_valid=is_valid)

    def _for_study(self) -> tuple[Functional, float, float]:
        return Product()._for_study() if self.theta == self.beta == 1 else super()._for_study()
