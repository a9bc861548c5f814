"""Elementary functions that vectorize on CPU and keep finite gradients at zero."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from npri_jax._numerics.backend import (
    Array,
    DType,
    Real,
    frozen,
    is_double,
    namespace,
    on_host,
)

_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_LOG_TWO = 0.693145751953125, 1.4286068203094173e-06
"""In two parts. Whole multiples of the first are exact."""


def integer_type(x: Array) -> type[np.signedinteger]:
    return np.int64 if is_double(x) else np.int32


def reinterpret(x: Array, dtype: DType) -> Array:
    return (
        np.asarray(x).view(dtype) if on_host(x) else lax.bitcast_convert_type(x, dtype)
    )


def horner(coefficients: Sequence[Real], x: Array) -> Array:
    """The polynomial with these coefficients, lowest power first. The last two set the
    result's shape."""
    value = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        value *= x  # in place for NumPy
        value += coefficient
    return value


def _estrin(coefficients: Sequence[Real], x: Array) -> Array:
    """The same polynomial by pairs of terms. A processor need not wait for each product
    before the next."""
    if len(coefficients) <= 3 or on_host(x):
        return horner(coefficients, x)
    pairs = [
        low + high * x
        for low, high in zip(coefficients[::2], coefficients[1::2], strict=False)
    ]
    return _estrin([*pairs, *coefficients[2 * len(pairs) :]], x * x)


def _twice_atanh(s: Array, terms: int) -> Array:
    square = s * s
    return 2 * s + s * square * _estrin([2 / (2 * k + 3) for k in range(terms)], square)


@jax.custom_jvp
def _vector_log(x: Array) -> Array:
    exponent = (reinterpret(frozen(x), np.int64) - _SQRT_HALF_BITS) >> 52
    # A product, not a bit pattern: JAX drops the rule below from some second
    # derivatives, and then follows this.
    doubled = x * reinterpret((1024 - exponent) << 52, np.float64)
    return exponent.astype(x.dtype) * math.log(2) + _twice_atanh(
        (doubled - 2) / (doubled + 2), 10
    )


_vector_log.defjvps(lambda tangent, _, x: tangent / x)


def log(x: Array) -> Array:
    """The logarithm of positive numbers below 1e308. XLA calls libm for float64, one
    element at a time."""
    return _vector_log(x) if not on_host(x) and is_double(x) else namespace(x).log(x)


def exp_unit(x: Array) -> Array:
    """exp(x) of a JAX array that is at most about 0, with no derivative. XLA's float64
    one divides, and is slower."""
    if not is_double(x):
        return jnp.exp(x)
    x = jnp.maximum(x, -1023 * math.log(2))  # this power of two is all zero bits
    twos = jnp.floor(x * (1 / math.log(2)) + 0.5)
    rest = x - twos * _LOG_TWO[0] - twos * _LOG_TWO[1]
    power = reinterpret(
        reinterpret(twos + (1023 + 2.0**52), np.int64) << 52, np.float64
    )
    return power * _estrin([1 / math.factorial(k) for k in range(14)], rest)


def log1p_unit(x: Array) -> Array:
    """log(1 + x) for x in [0, 1]."""
    return (
        np.log1p(x)
        if on_host(x)
        else _twice_atanh(x / (2 + x), 17 if is_double(x) else 8)
    )


def log1p(z: Any) -> Array:
    """For real or complex z. NumPy's complex one loses the digits of a small z."""
    if not (on_host(z) and np.iscomplexobj(z)):
        return namespace(z).log1p(z)
    x = np.real(z)
    y = np.imag(z)
    return np.where(
        np.abs(z) < 0.5, np.log1p(x * (2 + x) + y * y) / 2, np.log(np.abs(1 + z))
    ) + 1j * np.arctan2(y, 1 + x)


def or_one(x: Array) -> Array:
    """`x`, with 1 in place of zeros, to keep a masked branch finite."""
    return namespace(x).where(x > 0, x, 1)


@jax.custom_jvp
def _divide(a: Array, b: Array) -> Array:
    return a / b


@_divide.defjvp
def _divide_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # The stock rule squares the divisor, which underflows long before the divisor does.
    result = _divide(*primals)
    return result, (tangents[0] - result * tangents[1]) / primals[1]


def quotient(part: Array, whole: Array) -> Array:
    """part / whole, and 0 for 0 / 0."""
    if on_host(part, whole):
        return part / or_one(whole)
    return _divide(*jnp.broadcast_arrays(part, or_one(whole)))


def log_power(x: Array, exponent: Array) -> Array:
    """exponent × log(x), and minus infinity, with no gradient, at zero."""
    return namespace(x).where(x > 0, exponent * log(or_one(x)), -math.inf)


def binary_scale(x: Array) -> tuple[Array, Array]:
    """A power of two near a positive JAX array, and its reciprocal. Scaling by them is
    exact."""
    info = np.finfo(x.dtype)
    bias = info.maxexp - 1
    exponent = jnp.clip(
        reinterpret(frozen(x), integer_type(x)) >> info.nmant, 1, 2 * bias - 1
    )
    power = exponent << info.nmant
    reciprocal = (2 * bias - exponent) << info.nmant
    return reinterpret(power, x.dtype), reinterpret(reciprocal, x.dtype)


def exp_excess(u: Array) -> Array:
    """exp(u) - 1 - u, to full relative precision."""
    xp = namespace(u)
    near = xp.abs(u) < 0.25
    small = xp.where(near, u, 0)
    series = (
        small * small * horner([1 / math.factorial(k) for k in range(2, 14)], small)
    )
    return xp.where(near, series, xp.exp(u) - 1 - u)


def ordered_pair(a: Array, b: Array) -> tuple[Array, Array]:
    """The smaller and the larger. Unlike min and max, it keeps a smooth function smooth
    at ties."""
    xp = namespace(a, b)
    return xp.where(a < b, a, b), xp.where(a < b, b, a)


def _over_argument(
    function: Callable[[Array], Array], series: list[float], z: Array
) -> Array:
    """function(z) / z, where that tends to 1. NumPy takes no derivatives, so it needs
    no series."""
    xp = namespace(z)
    near = z == 0 if xp is np else xp.abs(z) < 0.05
    far = xp.where(near, 1, z)
    return xp.where(
        near,
        1 if xp is np else horner(series, xp.where(near, z, 0)),
        function(far) / far,
    )


def expm1_ratio(z: Array) -> Array:
    return _over_argument(
        namespace(z).expm1, [1 / math.factorial(k) for k in range(1, 11)], z
    )


def log1p_ratio(z: Array) -> Array:
    return _over_argument(
        namespace(z).log1p, [(-1) ** k / (k + 1) for k in range(14)], z
    )


def nan_unless_finite(value: Array, witness: Array) -> Array:
    """`value`, but NaN wherever the witness has failed. Its gradient is NaN there
    too."""
    return value + 0 * witness
