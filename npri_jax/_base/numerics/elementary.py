"""Elementary functions that vectorize on CPU and keep finite gradients at zero."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Inexact, Num, Shaped

from npri_jax._base.arrays.library import (
    Array,
    DType,
    Real,
    is_double,
    namespace,
    on_host,
    stop_gradient,
)
from npri_jax._base.target import (
    Target,
    target_of,
)

# A float64 is a sign bit, 11 bits that hold its exponent plus 1023, and 52 more.
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))

# log 2 in two parts. The first has so few bits that its whole multiples are exact.
_LOG_TWO_HEAD = 0.693145751953125
_LOG_TWO_TAIL = 1.4286068203094173e-06


def integer_type(x: Float[Array, "..."]) -> type[np.signedinteger]:
    """The integer type that is as wide as these floats."""
    return np.int64 if is_double(x) else np.int32


def reinterpret(x: Shaped[Array, "*shape"], dtype: DType) -> Shaped[Array, "*shape"]:
    """The same bits, read as another type of the same width."""
    if on_host(x):
        return np.asarray(x).view(dtype)
    return lax.bitcast_convert_type(x, dtype)


def horner(
    coefficients: Sequence[Real], x: Shaped[Array, "..."]
) -> Shaped[Array, "..."]:
    """The polynomial with these coefficients, lowest power first. The last two set the
    result's shape."""
    value = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        value *= x  # in place for NumPy
        value += coefficient
    return value


def _estrin(
    coefficients: Sequence[Real], x: Float[Array, "*#shape"]
) -> Float[Array, "*#shape"]:
    """The same polynomial by Estrin's scheme, as one in x² with linear coefficients.

    A processor then need not wait for each product before it starts the next.
    """
    if len(coefficients) <= 3 or on_host(x):
        return horner(coefficients, x)
    even = coefficients[::2]
    odd = coefficients[1::2]
    pairs = [low + high * x for low, high in zip(even, odd, strict=False)]
    unpaired = coefficients[2 * len(pairs) :]
    return _estrin([*pairs, *unpaired], x * x)


def _twice_atanh(s: Float[Array, "*shape"], terms: int) -> Float[Array, "*shape"]:
    """log((1 + s) / (1 - s)) = 2 (s + s³/3 + s⁵/5 + ⋯), with so many terms after s."""
    square = s * s
    coefficients = [2 / (2 * k + 3) for k in range(terms)]
    return 2 * s + s * square * _estrin(coefficients, square)


@jax.custom_jvp
def _vector_log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log x = e log 2 + log f, where x = 2^e × f and f lies between √½ and √2."""
    bits = reinterpret(stop_gradient(x), np.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    # 2 f is had by a product, and not from the bits of x. JAX drops the rule below from
    # some second derivatives, and then differentiates this.
    scale_bits = (_EXPONENT_BIAS + 1 - exponent) << _MANTISSA_BITS
    doubled = x * reinterpret(scale_bits, np.float64)
    # This is within ±0.172, where ten terms of the series reach rounding.
    s = (doubled - 2) / (doubled + 2)
    return exponent.astype(x.dtype) * math.log(2) + _twice_atanh(s, terms=10)


_vector_log.defjvps(lambda tangent, _, x: tangent / x)


def log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The logarithm of positive numbers below 1e308.

    On a CPU and in float64, XLA's own calls the C library for one element at a time.
    """
    if target_of(x) is Target.CPU and is_double(x):
        return _vector_log(x)
    return namespace(x).log(x)


def exp_nonpositive(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """exp(x) of a JAX array that is at most about 0. It has no derivative.

    exp x = 2^k × exp r, with a whole k and |r| ≤ ½ log 2, where 14 terms of the series
    reach rounding. On a CPU, XLA's own float64 `exp` divides, and is slower.
    """
    if target_of(x) is not Target.CPU or not is_double(x):
        return jnp.exp(x)
    # At this bound the bits of 2^k are all zero, so the result is 0.
    x = jnp.maximum(x, -_EXPONENT_BIAS * math.log(2))
    k = jnp.floor(x * (1 / math.log(2)) + 0.5)
    r = x - k * _LOG_TWO_HEAD - k * _LOG_TWO_TAIL
    # Adding 2^52 leaves a whole number in a float's lowest bits, with no conversion.
    biased = reinterpret(k + (_EXPONENT_BIAS + 2.0**_MANTISSA_BITS), np.int64)
    power_of_two = reinterpret(biased << _MANTISSA_BITS, np.float64)
    return power_of_two * _estrin([1 / math.factorial(j) for j in range(14)], r)


def log1p_up_to_one(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log(1 + x) for x in [0, 1]. On a CPU, XLA's `log1p` does not vectorize."""
    if target_of(x) is not Target.CPU:
        return namespace(x).log1p(x)
    # The series' argument is at most ⅓, where these many terms reach rounding.
    return _twice_atanh(x / (2 + x), terms=17 if is_double(x) else 8)


def log1p(z: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    """For real or complex z. NumPy's complex one loses the digits of a small z."""
    if not (on_host(z) and np.iscomplexobj(z)):
        return namespace(z).log1p(z)
    x = np.asarray(z).real
    y = np.asarray(z).imag
    # |1 + z|² = 1 + x (2 + x) + y²
    log_size_if_small = np.log1p(x * (2 + x) + y * y) / 2
    log_size = np.where(np.abs(z) < 0.5, log_size_if_small, np.log(np.abs(1 + z)))
    return log_size + 1j * np.arctan2(y, 1 + x)


def or_one(x: Real) -> Num[Array, "..."]:
    """`x` where it is positive, and 1 elsewhere.

    A branch that `where` discards must still be finite, or it makes the gradient NaN.
    """
    return namespace(x).where(x > 0, x, 1)


def in_quadrature(
    a: Float[Array, "*#shape"], b: Float[Array, "*#shape"]
) -> Float[Array, "*#shape"]:
    """√(a² + b²) for a, b ≥ 0. Its slopes are finite at zero and at infinity too."""
    xp = namespace(a, b)
    is_plain = (a > 0) & (b > 0) & xp.isfinite(a + b)
    root = xp.hypot(xp.where(is_plain, a, 1), xp.where(is_plain, b, 1))
    return xp.where(is_plain, root, a + b)


def tiny_share(x: Float[Array, "..."]) -> float:
    """What stands in for zero, in this float type. Its square is a normal float."""
    return 16 * math.sqrt(np.finfo(x.dtype).tiny)


def or_tiny(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """For the logarithm in x log x, which then has a steep slope at zero."""
    return namespace(x).where(x > 0, x, tiny_share(x))


@jax.custom_jvp
def _divide(
    a: Float[Array, "*shape"], b: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    return a / b


@_divide.defjvp
def _divide_jvp(
    primals: tuple[Shaped[Array, "*shape"], Shaped[Array, "*shape"]],
    tangents: tuple[Shaped[Array, "*shape"], Shaped[Array, "*shape"]],
) -> tuple[Shaped[Array, "*shape"], Shaped[Array, "*shape"]]:
    # The stock rule squares the divisor, which underflows long before the divisor does.
    result = _divide(*primals)
    return result, (tangents[0] - result * tangents[1]) / primals[1]


def quotient(
    part: Num[Array, "*#shape"], whole: Num[Array, "*#shape"]
) -> Num[Array, "*#shape"]:
    """part / whole, and 0 for 0 / 0."""
    if on_host(part, whole):
        return part / or_one(whole)
    return _divide(*jnp.broadcast_arrays(part, or_one(whole)))


def log_power(
    x: Float[Array, "*#shape"], exponent: Float[Array, "*#shape"]
) -> Float[Array, "*#shape"]:
    """exponent × log(x), and minus infinity, with no gradient, at zero."""
    return namespace(x).where(x > 0, exponent * log(or_one(x)), -math.inf)


def binary_scale(
    x: Float[Array, "*shape"],
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """A power of two near a positive JAX array, and its reciprocal. Scaling by them is
    exact."""
    info = np.finfo(x.dtype)
    bias = info.maxexp - 1
    biased_exponent = reinterpret(stop_gradient(x), integer_type(x)) >> info.nmant
    # Within these bounds both the power and its reciprocal are normal numbers.
    biased_exponent = jnp.clip(biased_exponent, 1, 2 * bias - 1)
    power = biased_exponent << info.nmant
    reciprocal = (2 * bias - biased_exponent) << info.nmant
    return reinterpret(power, x.dtype), reinterpret(reciprocal, x.dtype)


def exp_excess(u: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    """exp(u) - 1 - u, to full relative precision."""
    xp = namespace(u)
    # Near 0 the three terms cancel, so the series u²/2! + u³/3! + ⋯ is used.
    is_near = xp.abs(u) < 0.25
    small = xp.where(is_near, u, 0)
    coefficients = [1 / math.factorial(k) for k in range(2, 14)]
    series = small * small * horner(coefficients, small)
    return xp.where(is_near, series, xp.exp(u) - 1 - u)


def ordered_pair(
    a: Float[Array, "*#shape"], b: Float[Array, "*#shape"]
) -> tuple[Float[Array, "*#shape"], Float[Array, "*#shape"]]:
    """The smaller and the larger. Unlike min and max, it keeps a smooth function smooth
    at ties."""
    xp = namespace(a, b)
    return xp.where(a < b, a, b), xp.where(a < b, b, a)


def _over_argument(
    function: Callable[[Array], Array], series: list[float], z: Inexact[Array, "*shape"]
) -> Inexact[Array, "*shape"]:
    """function(z) / z, where that tends to 1 at 0 and has this power series there.

    The quotient is accurate near 0, but its derivative is not. So only JAX needs the
    series.
    """
    xp = namespace(z)
    if xp is np:
        is_near = z == 0
        near_value: Real = 1
    else:
        is_near = xp.abs(z) < 0.05
        near_value = horner(series, xp.where(is_near, z, 0))
    far = xp.where(is_near, 1, z)
    return xp.where(is_near, near_value, function(far) / far)


def expm1_ratio(z: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    """(exp(z) - 1) / z, and 1 at 0."""
    series = [1 / math.factorial(k) for k in range(1, 11)]
    return _over_argument(namespace(z).expm1, series, z)


def log1p_ratio(z: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    """log(1 + z) / z, and 1 at 0."""
    series = [(-1) ** k / (k + 1) for k in range(14)]
    return _over_argument(namespace(z).log1p, series, z)


def nan_unless_finite(
    value: Float[Array, "*#shape"], witness: Float[Array, "*#shape"]
) -> Float[Array, "*#shape"]:
    """`value`, but NaN wherever `witness` is NaN or infinite, as 0 times those is NaN.

    Unlike a `where`, this passes the failure on to the gradient.
    """
    return value + 0 * witness


def exceeds_rounding(
    total: Float[Array, "*#shape"], magnitude: Float[Array, "*#shape"]
) -> Bool[Array, "*#shape"]:
    """Whether a sum is surely positive. `magnitude` is that of its terms' sizes."""
    return total > 8 * float(np.finfo(total.dtype).eps) * magnitude
