"""The smooth pair kernels, each over its bound C, and their indices under gamma.

Each is written through shares of the pair's sum, so that no intermediate under- or
overflows. An infinite slope at zero is taken at a tiny share, so it is finite, and has
the right sign.
"""

from __future__ import annotations

import math

from jaxtyping import Float, Inexact

from npri_jax._base.arrays.library import Array, Real, namespace, on_host, stop_gradient
from npri_jax._base.numerics.elementary import (
    log,
    log1p_up_to_one,
    log_power,
    or_tiny,
    ordered_pair,
    quotient,
    tiny_share,
)
from npri_jax._base.numerics.special import log_minus_digamma, log_rise

_LARGEST_EXPONENT = 80
"""e to this power is still finite in float32."""

_LOG2 = math.log(2)


def scv(
    a: Float[Array, "*#shape"], b: Float[Array, "*#shape"]
) -> Float[Array, "*#shape"]:
    """(a - b)² / (a + b)."""
    difference = a - b
    return difference * quotient(difference, a + b)


def scv_under_gamma(shape: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    return 1 / (2 * shape + 1)


def product(
    a: Float[Array, "*#shape"], b: Float[Array, "*#shape"]
) -> Float[Array, "*#shape"]:
    """4 a b / (a + b)."""
    return 4 * a * quotient(b, a + b)


def product_under_gamma(shape: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    return 2 * shape / (2 * shape + 1)


def shannon(
    a: Float[Array, "*#shape"], b: Float[Array, "*#shape"]
) -> Float[Array, "*#shape"]:
    """-(a log(a / s) + b log(b / s)) / log 2, where s = a + b.

    With r the smaller over the larger, the sum is s log(1 + r) - smaller × log r. Both
    of its terms are positive, so nothing cancels.
    """
    low, high = ordered_pair(a, b)
    ratio = quotient(low, high)
    # Two zeros are a tie, where nothing is steep.
    log_ratio = namespace(high).where(high > 0, log(or_tiny(ratio)), 0)
    entropy = (low + high) * log1p_up_to_one(ratio) - low * log_ratio
    return entropy / _LOG2


def shannon_under_gamma(shape: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    """(ψ(2α + 1) - ψ(α + 1)) / log 2.

    Each ψ(z) is split into log z and a small remainder. The two logs then join in one,
    and do not cancel at a large shape.
    """
    xp = namespace(shape)
    remainder_of_one, _ = log_minus_digamma(shape + 1)
    remainder_of_two, _ = log_minus_digamma(2 * shape + 1)
    remainders = remainder_of_one - remainder_of_two
    return (xp.log1p(shape / (shape + 1)) + remainders) / _LOG2


def _slope_at_zero(
    t: Float[Array, "*#shape"], exponent: Float[Array, "*#shape"]
) -> Real:
    """Zero, with the slope that t^exponent has at t = 0.

    A power that is taken through logs loses that slope, and adding this restores it.
    """
    if on_host(t):
        return 0
    xp = namespace(t)
    steepness = stop_gradient(xp.minimum(exponent, 1))
    slope = steepness * tiny_share(t) ** (steepness - 1)
    return xp.where((t == 0) & (exponent <= 1), t, 0) * slope


def power(
    a: Float[Array, "*#shape"],
    b: Float[Array, "*#shape"],
    p: Float[Array, ""],
    bound: Float[Array, ""],
) -> Float[Array, "*#shape"]:
    """s ((a / s)^p + (b / s)^p) / C, where s = a + b."""
    xp = namespace(a, b)
    both = a + b
    shares = [quotient(value, both) for value in (a, b)]
    powers = sum(xp.exp(log_power(t, p)) + _slope_at_zero(t, p) for t in shares)
    return both * (1 / bound) * powers


def power_under_gamma(
    shape: Inexact[Array, "*shape"], p: Float[Array, ""], bound: Float[Array, ""]
) -> Inexact[Array, "*shape"]:
    """2 B(α + p, α) / (C B(α, α)).

    `log_rise` leaves out the powers of α and of 2α, whose ratio is 2^-p.
    """
    log_value = log_rise(shape, p) - log_rise(2 * shape, p) + (1 - p) * _LOG2
    return namespace(shape).exp(log_value) / bound


def asymmetric(
    a: Float[Array, "*#shape"],
    b: Float[Array, "*#shape"],
    theta: Float[Array, ""],
    beta: Float[Array, ""],
    log_bound: Float[Array, ""],
) -> Float[Array, "*#shape"]:
    """(a + b) (s^θ t^β + t^θ s^β) / 2C, where s and t are the shares of a and b."""
    xp = namespace(a, b)
    both = a + b
    s = quotient(a, both)
    t = quotient(b, both)
    # C may underflow, so it joins the exponent.
    terms = sum(
        xp.exp(log_power(u, theta) + log_power(v, beta) - log_bound)
        for u, v in ((s, t), (t, s))
    )
    slopes = sum(
        _slope_at_zero(u, exponent) for u in (s, t) for exponent in (theta, beta)
    )
    # The slopes are zeros, which an infinite factor would turn into NaN.
    per_bound = xp.exp(xp.minimum(-log_bound, _LARGEST_EXPONENT))
    return both * (terms + slopes * per_bound) / 2


def asymmetric_under_gamma(
    shape: Inexact[Array, "*shape"],
    theta: Float[Array, ""],
    beta: Float[Array, ""],
    log_bound: Float[Array, ""],
) -> Inexact[Array, "*shape"]:
    """B(α + θ, α + β) / (C B(α, α)), in logs as for `power_under_gamma`."""
    logs = (
        log_rise(shape, theta)
        + log_rise(shape, beta)
        - log_rise(2 * shape, theta + beta)
    )
    return namespace(shape).exp(logs - (theta + beta) * _LOG2 - log_bound)
