"""Quantities of the gamma function, written so that large shapes lose no digits.

At a large a, log Γ(a) is huge and only its small departure from Stirling's formula
matters. So the functions here give such departures directly. ψ is the digamma function,
and ω is `stirling_remainder`.
"""

from __future__ import annotations

import math

import numpy as np
from jaxtyping import Bool, Float, Inexact, Num

from npri_jax._base.arrays.control import iterate
from npri_jax._base.arrays.library import (
    Array,
    cast_like,
    is_double,
    known_none,
    namespace,
    stop_gradient,
)
from npri_jax._base.numerics.elementary import (
    exp_excess,
    horner,
    log1p,
    log1p_up_to_one,
)
from npri_jax._base.numerics.quadrature import gauss_rule

_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
"""The Bernoulli numbers B₂, B₄, …, B₁₆."""
_SHIFT = 10
"""From this argument on, Stirling's series with those terms is exact to rounding."""


def _stirling_arguments(
    a: Inexact[Array, "*shape"],
) -> tuple[
    Bool[Array, "*shape"], Inexact[Array, "*shape"], Inexact[Array, "*shape steps"]
]:
    """What is needed to use Stirling's series at any `a`.

    A small `a` is moved up by `_SHIFT`, and the caller comes back down by the
    recurrence Γ(a + 1) = a Γ(a). This gives where `a` is small, the reciprocal of the
    argument to use, and the steps a, a + 1, … on the way to it.
    """
    xp = namespace(a)
    is_small = xp.abs(a) < _SHIFT
    steps = xp.where(is_small, a, 1)[..., None] + cast_like(np.arange(_SHIFT), a)
    inverse = 1 / xp.where(is_small, a + _SHIFT, a)
    return is_small, inverse, steps


def stirling_remainder(a: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    """ω(a) = log Γ(a) - (a - ½) log a + a - ½ log 2π, for real or complex a."""
    xp = namespace(a)
    is_small, inverse, steps = _stirling_arguments(a)
    # ω(a) = Σ B₂ₖ / (2k (2k - 1) a^(2k - 1))
    coefficients = [b / (2 * k * (2 * k - 1)) for k, b in enumerate(_BERNOULLI, 1)]
    series = inverse * horner(coefficients, inverse * inverse)
    if known_none(is_small):
        return series
    # ω(a) - ω(a + 1) = (a + ½) log(1 + 1/a) - 1
    of_steps = ((steps + 0.5) * xp.log1p(1 / steps) - 1).sum(-1)
    return series + xp.where(is_small, of_steps, 0)


def log_minus_digamma(
    a: Inexact[Array, "*shape"],
) -> tuple[Inexact[Array, "*shape"], Inexact[Array, "*shape"]]:
    """log a - ψ(a), and its slope, which is minus its derivative in log a."""
    xp = namespace(a)
    is_small, inverse, steps = _stirling_arguments(a)
    square = inverse * inverse

    # log a - ψ(a) = 1 / (2 a) + Σ B₂ₖ / (2k a^2k)
    coefficients = [b / (2 * k) for k, b in enumerate(_BERNOULLI, 1)]
    value = inverse / 2 + square * horner(coefficients, square)
    slope = (a * inverse) * (inverse / 2 + square * horner(_BERNOULLI, square))

    # It falls by 1/a - log(1 + 1/a) from a to a + 1.
    value_of_steps = (1 / steps - xp.log1p(1 / steps)).sum(-1)
    slope_of_steps = (a[..., None] / steps / (steps * (steps + 1))).sum(-1)
    return (
        value + xp.where(is_small, value_of_steps, 0),
        slope + xp.where(is_small, slope_of_steps, 0),
    )


def log_rise(
    a: Inexact[Array, "*#shape"], p: Inexact[Array, "*#shape"]
) -> Inexact[Array, "*#shape"]:
    """log(Γ(a + p) / (Γ(a) a^p)), which is log E (X / mean X)^p for a gamma X."""
    from_stirlings_formula = (a + p - 0.5) * log1p(p / a) - p
    return from_stirlings_formula + stirling_remainder(a + p) - stirling_remainder(a)


def log_rise_slope(
    a: Inexact[Array, "*#shape"], p: Inexact[Array, "*#shape"]
) -> Inexact[Array, "*#shape"]:
    """log_rise(a, p) / p, smooth through p = 0.

    Near 0 the quotient loses digits. There it is taken as the mean of ψ(a + t) - log a
    over t from 0 to p.
    """
    xp = namespace(a, p)
    if known_none(p):
        return p - log_minus_digamma(a)[0]  # p is 0, and gives the result its shape

    # The quadrature needs ψ's pole at t = -a to be well outside its range.
    reach = xp.abs(a) / 4
    if a.dtype.kind == "c" and is_double(a):
        # A contour can pass near ψ's other poles, on the negative real axis.
        reach = xp.minimum(reach, 0.01)
    is_near = xp.abs(p) < reach
    if known_none(is_near):
        return log_rise(a, p) / p

    nodes, weights, _ = (cast_like(part, a) for part in gauss_rule(10))
    t = xp.where(is_near, p, 0)[..., None] * nodes
    integrand = xp.log1p(t / a[..., None]) - log_minus_digamma(a[..., None] + t)[0]
    mean = (integrand * weights).sum(-1)
    far_p = xp.where(is_near, 1, p)
    return xp.where(is_near, mean, log_rise(a, far_p) / far_p)


def gamma_shape(
    gap: Float[Array, "*#shape"], n: Num[Array, "*#shape"] | None = None
) -> Float[Array, "*#shape"]:
    """The shape at which log(mean x) - mean(log x) has the expectation `gap`.

    In samples of `n` that expectation is (log a - ψ(a)) - (log n a - ψ(n a)). Without
    `n` the second term is dropped, which gives the maximum-likelihood shape.

    The gradient is implicit: only the last Newton steps, taken at the root, are
    differentiated.
    """

    def newton(
        a: Float[Array, "*shape"], target: Float[Array, "*shape"]
    ) -> Float[Array, "*shape"]:
        value, slope = log_minus_digamma(a)
        if n is not None:
            value_of_sum, slope_of_sum = log_minus_digamma(n * a)
            value = value - value_of_sum
            slope = slope - slope_of_sum
        # The step is in 1 / a, where the equation is nearly linear.
        return a / (1 + (target - value) / slope)

    fixed_gap = stop_gradient(gap)
    # The usual closed approximation, which is within 1.5% as n grows.
    s = fixed_gap if n is None else fixed_gap / (1 - 1 / n)
    start = (3 - s + namespace(s).sqrt((s - 3) ** 2 + 24 * s)) / (12 * s)
    first_steps = 1 if n is None else 4
    root = stop_gradient(iterate(lambda a: newton(a, fixed_gap), start, first_steps))
    # One step from the root has the right first derivative, and two have the second.
    return iterate(lambda a: newton(a, gap), root, 2)


def gamma_log_density(
    shape: Float[Array, "*#shape"], u: Float[Array, "*#shape"]
) -> Float[Array, "*#shape"]:
    """The log density of u = log(X / mean X) for a gamma X."""
    xp = namespace(shape, u)
    at_mode = 0.5 * xp.log(shape / (2 * math.pi)) - stirling_remainder(shape)
    return at_mode - shape * exp_excess(u)


def log_cosh(h: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """For h ≥ 0: log(1 + (cosh h - 1)), or past 1, h - log 2 + log(1 + exp(-2 h)).

    Both take the log of 1 + at most 1. That vectorizes, where XLA's `log1p` does not.
    """
    xp = namespace(h)
    is_near = h < 1
    near = xp.where(is_near, h, 0)
    # The series of cosh(h) - 1, whose next term is below rounding.
    series = [1 / math.factorial(k) for k in range(2, 20, 2)]
    excess = near * near * horner(series, near * near)
    rest = log1p_up_to_one(xp.where(is_near, excess, xp.exp(-2 * h)))
    return xp.where(is_near, rest, h + rest - math.log(2))


def from_log_cosh(y: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The inverse of `log_cosh`. Unlike arccosh(exp y), it cannot overflow."""
    xp = namespace(y)
    return y + xp.log1p(xp.sqrt(-xp.expm1(-2 * y)))
