"""Smooth pair kernels with exponents, written through shares of the pair's sum so that
nothing overflows.

An infinite slope at zero is left out.
"""

import dataclasses
import math
from typing import ClassVar, final

import jax
import numpy as np
from jax.tree_util import Partial

from npri_jax._families.pairs import SmoothKernel
from npri_jax._families.protocol import Functional
from npri_jax._indices.base import Index
from npri_jax._indices.smooth import SCV, Product
from npri_jax._numerics.arrays import add_up
from npri_jax._numerics.backend import Array, Real, namespace, on_host
from npri_jax._numerics.elementary import log_power, quotient
from npri_jax._numerics.parameters import above, is_above, number_text, to_host
from npri_jax._numerics.special import log_rise
from npri_jax._sums.columns import by_held_pairs, holds_features
from npri_jax._sums.pairs import Features

_LOG2 = math.log(2)


def _slope_at_zero(t: Array, exponent: Array) -> Real:
    """Zero, with the slope that t^exponent has at t = 0 when the exponent is 1."""
    return 0 if on_host(t) else namespace(t).where((t == 0) & (exponent == 1), t, 0)


def _power(a: Array, b: Array, p: Array, bound: Array) -> Array:
    xp, both = namespace(a, b), a + b
    shares = [quotient(value, both) for value in (a, b)]
    return (
        both
        * (1 / bound)
        * sum(xp.exp(log_power(t, p)) + _slope_at_zero(t, p) for t in shares)
    )


def _lowered_log_power(t: Array, exponent: Array) -> Array:
    """The log of t^(exponent - 1)."""
    return namespace(t).where((t == 0) & (exponent == 1), 0, log_power(t, exponent - 1))


def _power_slope(a: Array, b: Array, p: Array, bound: Array) -> Array:
    xp, t = namespace(a), quotient(a, a + b)
    own, other = (
        xp.exp(_lowered_log_power(t, p)),
        xp.exp(log_power(quotient(b, a + b), p)),
    )
    return (own * (p + (1 - p) * t) + (1 - p) * other) * (1 / bound)


def _power_under_gamma(shape: Array, p: Array, bound: Array) -> Array:
    return (
        namespace(shape).exp(
            log_rise(shape, p) - log_rise(2 * shape, p) + (1 - p) * _LOG2
        )
        / bound
    )


class _RootKernel(SmoothKernel):
    """Power(½) with one square root for a pair, in place of two logs and two
    exponentials."""

    def features(self, x: Array) -> Features:
        nudged = x + float(np.finfo(x.dtype).tiny)
        return nudged, np.sqrt(x / 2) if on_host(x) else x * jax.lax.rsqrt(2 * nudged)

    def combine(self, a: Features, b: Features) -> Array:
        return (a[1] + b[1]) * namespace(*a).sqrt(a[0] + b[0])

    def combine_two(self, a: Features, b: Features, c: Features) -> Array:
        # A square root occupies the divider and a reciprocal root the multipliers, so
        # the two overlap.
        both = a[0] + c[0]
        return self.combine(a, b) + (a[1] + c[1]) * (both * jax.lax.rsqrt(both))

    def for_columns(self, n: int, least: float, dtype: np.dtype) -> Partial | None:
        if holds_features(n):
            return Partial(by_held_pairs, to_host(self, dtype))
        return super().for_columns(n, least, dtype)

    def __call__(self, *x: Array) -> Array:
        return self.combine(self.features(x[0]), self.features(x[1]))


@final
class Power(Index):
    """g = (x₁^p + x₂^p) (x₁ + x₂)^(1 - p) for p > 0, with C = max(1, 2^(1 - p)).

    It rises with inequality for p > 1 and falls for p < 1. Under gamma, 2 B(α + p, α) /
    (C B(α, α)).

    Args:
        p: The exponent.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.Power(2), [1, 3]).round(12))
        0.625

    References:
        Vila, Saulo and Quintino, *Unbiased estimation of normalized scale-invariant
        indices under the gamma distribution*.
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
        kernel = SmoothKernel(
            _power,
            (self.p, self.bound),
            _power_under_gamma,
            _power_slope,
            takes_zeros=True,
        )
        least = 2 ** -namespace(self.p).abs(1 - self.p)
        return dataclasses.replace(
            kernel, range=(least, 1.0), is_valid=is_above(self.p), is_monotone=True
        )

    def _for_study(self) -> tuple[Functional, float, float]:
        if self.p == 2:
            return SCV()._functional(), 0.5, 0.5
        return _RootKernel(_power) if self.p == 0.5 else self._functional(), 1.0, 0.0


def _asymmetric(
    a: Array, b: Array, theta: Array, beta: Array, log_bound: Array
) -> Array:
    xp, both = namespace(a, b), a + b
    s, t = quotient(a, both), quotient(b, both)
    terms = sum(
        xp.exp(log_power(u, theta) + log_power(v, beta) - log_bound)
        for u, v in ((s, t), (t, s))
    )
    slopes = sum(
        _slope_at_zero(u, exponent) for u in (s, t) for exponent in (theta, beta)
    )
    return both * (terms + slopes * xp.exp(xp.minimum(-log_bound, 80))) / 2


def _asymmetric_slope(
    a: Array, b: Array, theta: Array, beta: Array, log_bound: Array
) -> Array:
    xp, s, t = namespace(a), quotient(a, a + b), quotient(b, a + b)
    return add_up(
        xp.exp(_lowered_log_power(s, own) + log_power(t, other) - log_bound)
        * (own + (1 - theta - beta) * s)
        / 2
        for own, other in ((theta, beta), (beta, theta))
    )


def _asymmetric_under_gamma(
    shape: Array, theta: Array, beta: Array, log_bound: Array
) -> Array:
    logs = (
        log_rise(shape, theta)
        + log_rise(shape, beta)
        - log_rise(2 * shape, theta + beta)
    )
    return namespace(shape).exp(logs - (theta + beta) * _LOG2 - log_bound)


@final
class Asymmetric(Index):
    """g = x₁^θ x₂^β / (x₁ + x₂)^(θ + β - 1) for θ, β > 0, with C = θ^θ β^β / (θ + β)^(θ
    + β).

    The kernel is averaged over both permutations of its arguments. θ = β = 1 is
    `Product`.

    Args:
        theta: The exponent of one argument.
        beta: That of the other.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.Asymmetric(1, 1), [1, 3]).round(12))
        0.75

    References:
        Vila, Saulo and Quintino, *Unbiased estimation of normalized scale-invariant
        indices under the gamma distribution*.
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
        return -self.theta * xp.log1p(self.beta / self.theta) - self.beta * xp.log1p(
            self.theta / self.beta
        )

    @property
    def bound(self) -> Array:
        return namespace(self.theta, self.beta).exp(self._log_bound)

    def _functional(self) -> SmoothKernel:
        parameters, is_valid = (
            (self.theta, self.beta, self._log_bound),
            is_above(self.theta) & is_above(self.beta),
        )
        kernel = SmoothKernel(
            _asymmetric,
            parameters,
            _asymmetric_under_gamma,
            _asymmetric_slope,
            takes_zeros=True,
        )
        return dataclasses.replace(kernel, range=(0.0, 1.0), is_valid=is_valid)

    def _for_study(self) -> tuple[Functional, float, float]:
        return (
            Product()._for_study()
            if self.theta == self.beta == 1
            else super()._for_study()
        )
