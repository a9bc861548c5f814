"""The smooth pair kernels, each over its bound C, and their indices under gamma.

Each is written through shares of the pair's sum, so that no intermediate under- or
overflows. An infinite slope at zero is left out.
"""

import math

from npri_jax._numerics.backend import Array, Real, namespace, on_host
from npri_jax._numerics.elementary import (
    log,
    log1p_up_to_one,
    log_power,
    or_one,
    ordered_pair,
    quotient,
)
from npri_jax._numerics.special import log_minus_digamma, log_rise

_LOG2 = math.log(2)


def scv(a: Array, b: Array) -> Array:
    difference = a - b
    return difference * quotient(difference, a + b)


def scv_under_gamma(shape: Array) -> Array:
    return 1 / (2 * shape + 1)


def product(a: Array, b: Array) -> Array:
    return 4 * a * quotient(b, a + b)


def product_under_gamma(shape: Array) -> Array:
    return 2 * shape / (2 * shape + 1)


def shannon(a: Array, b: Array) -> Array:
    low, high = ordered_pair(a, b)
    ratio = quotient(low, high)
    return ((low + high) * log1p_up_to_one(ratio) - low * log(or_one(ratio))) / _LOG2


def shannon_under_gamma(shape: Array) -> Array:
    remainders = log_minus_digamma(shape + 1)[0] - log_minus_digamma(2 * shape + 1)[0]
    return (namespace(shape).log1p(shape / (shape + 1)) + remainders) / _LOG2


def _slope_at_zero(t: Array, exponent: Array) -> Real:
    """Zero, with the slope that t^exponent has at t = 0 when the exponent is 1."""
    return 0 if on_host(t) else namespace(t).where((t == 0) & (exponent == 1), t, 0)


def power(a: Array, b: Array, p: Array, bound: Array) -> Array:
    xp = namespace(a, b)
    both = a + b
    shares = [quotient(value, both) for value in (a, b)]
    return (
        both
        * (1 / bound)
        * sum(xp.exp(log_power(t, p)) + _slope_at_zero(t, p) for t in shares)
    )


def power_under_gamma(shape: Array, p: Array, bound: Array) -> Array:
    return (
        namespace(shape).exp(
            log_rise(shape, p) - log_rise(2 * shape, p) + (1 - p) * _LOG2
        )
        / bound
    )


def asymmetric(
    a: Array, b: Array, theta: Array, beta: Array, log_bound: Array
) -> Array:
    xp = namespace(a, b)
    both = a + b
    s = quotient(a, both)
    t = quotient(b, both)
    terms = sum(
        xp.exp(log_power(u, theta) + log_power(v, beta) - log_bound)
        for u, v in ((s, t), (t, s))
    )
    slopes = sum(
        _slope_at_zero(u, exponent) for u in (s, t) for exponent in (theta, beta)
    )
    return both * (terms + slopes * xp.exp(xp.minimum(-log_bound, 80))) / 2


def asymmetric_under_gamma(
    shape: Array, theta: Array, beta: Array, log_bound: Array
) -> Array:
    logs = (
        log_rise(shape, theta)
        + log_rise(shape, beta)
        - log_rise(2 * shape, theta + beta)
    )
    return namespace(shape).exp(logs - (theta + beta) * _LOG2 - log_bound)
