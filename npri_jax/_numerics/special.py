"""Gamma-function quantities, written as remainders so that large shapes lose no
digits."""

import math
import statistics

import jax
import jax.numpy as jnp
import numpy as np

from npri_jax._numerics.backend import (
    Array,
    frozen,
    is_double,
    iterate,
    like,
    namespace,
    on_host,
    scipy_special,
)
from npri_jax._numerics.elementary import exp_excess, horner, log1p, log1p_unit
from npri_jax._numerics.quadrature import gauss_rule

_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
_SHIFT = 10


def _shifted(a: Array) -> tuple[Array, Array, Array]:
    """Whether `a` is too small for Stirling's series; 1 / (an argument that is not);
    the steps between."""
    xp = namespace(a)
    small = xp.abs(a) < _SHIFT
    steps = xp.where(small, a, 1)[..., None] + like(np.arange(_SHIFT), a)
    return small, 1 / xp.where(small, a + _SHIFT, a), steps


def stirling_remainder(a: Array) -> Array:
    """log Γ(a) - (a - ½) log a + a - ½ log 2π, for real or complex a."""
    xp = namespace(a)
    small, inverse, steps = _shifted(a)
    series = horner(
        [b / (2 * k * (2 * k - 1)) for k, b in enumerate(_BERNOULLI, 1)],
        inverse * inverse,
    )
    if xp is np and not small.any():
        return inverse * series
    return inverse * series + xp.where(
        small, ((steps + 0.5) * xp.log1p(1 / steps) - 1).sum(-1), 0
    )


def log_minus_digamma(a: Array) -> tuple[Array, Array]:
    """log a - ψ(a), and minus its derivative in log a."""
    xp = namespace(a)
    small, inverse, steps = _shifted(a)
    square = inverse * inverse
    value = inverse / 2 + square * horner(
        [b / (2 * k) for k, b in enumerate(_BERNOULLI, 1)], square
    )
    slope = (a * inverse) * (inverse / 2 + square * horner(_BERNOULLI, square))
    return (
        value + xp.where(small, (1 / steps - xp.log1p(1 / steps)).sum(-1), 0),
        slope
        + xp.where(small, (a[..., None] / steps / (steps * (steps + 1))).sum(-1), 0),
    )


def log_rise(a: Array, p: Array) -> Array:
    """log(Γ(a + p) / (Γ(a) a^p))."""
    return (
        (a + p - 0.5) * log1p(p / a)
        - p
        + stirling_remainder(a + p)
        - stirling_remainder(a)
    )


def log_rise_slope(a: Array, p: Array) -> Array:
    """log_rise(a, p) / p, smooth through p = 0: there it is the mean of ψ(a + t) - log
    a over t up to p."""
    xp = namespace(a, p)
    if xp is np and not np.any(p):
        return p - log_minus_digamma(a)[0]
    near = xp.abs(p) < (
        xp.minimum(xp.abs(a) / 4, 0.01)
        if a.dtype.kind == "c" and is_double(a)
        else xp.abs(a) / 4
    )
    if xp is np and not near.any():
        return log_rise(a, p) / p
    nodes, weights, _ = (like(values, a) for values in gauss_rule(10))
    t = xp.where(near, p, 0)[..., None] * nodes
    far = xp.where(near, 1, p)
    mean = (
        (xp.log1p(t / a[..., None]) - log_minus_digamma(a[..., None] + t)[0]) * weights
    ).sum(-1)
    return xp.where(near, mean, log_rise(a, far) / far)


def gamma_shape(gap: Array, n: Array | None = None) -> Array:
    """The shape at which log(mean) - mean(log) has expectation `gap`, in samples of `n`
    or in the limit.

    The limit is the maximum-likelihood shape. The gradient is implicit: only the last
    Newton steps, taken at the root, are differentiated.
    """

    def newton(a: Array, target: Array) -> Array:
        value, slope = log_minus_digamma(a)
        if n is not None:
            of_sum = log_minus_digamma(n * a)
            value = value - of_sum[0]
            slope = slope - of_sum[1]
        # In 1 / a, where the equation is nearly linear.
        return a / (1 + (target - value) / slope)

    fixed = frozen(gap)
    s = fixed if n is None else fixed / (1 - 1 / n)
    # Within 1.5% in the limit.
    start = (3 - s + namespace(s).sqrt((s - 3) ** 2 + 24 * s)) / (12 * s)
    root = frozen(iterate(lambda a: newton(a, fixed), start, 1 if n is None else 4))
    return iterate(lambda a: newton(a, gap), root, 2)


def gamma_log_density(shape: Array, u: Array) -> Array:
    """The log density of u = log(X / mean X) for a gamma X."""
    xp = namespace(shape, u)
    return (
        0.5 * xp.log(shape / (2 * math.pi))
        - stirling_remainder(shape)
        - shape * exp_excess(u)
    )


def _host_tails(shape: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    special = scipy_special(x)
    reach = float(shape.mean() + 3 * np.sqrt(shape.mean()) + 3)
    if reach < 40:
        # The power series, with coefficients shared along a row, takes a fifth of
        # SciPy's time.
        steps = np.arange(1, 6 + int(reach + 9 * math.sqrt(reach))).reshape(
            -1, *[1] * x.ndim
        )
        series = 1 + x * horner(list(np.cumprod(1 / (shape + steps), axis=0)), x)
        lower = series * np.exp(shape * np.log(x) - x - special.gammaln(shape + 1))
    else:
        lower = special.gammainc(shape, x)
    upper = 1 - lower
    far = (upper < 1e-3) | (x > reach)
    upper[far] = special.gammaincc(np.broadcast_to(shape, x.shape)[far], x[far])
    lower[far] = special.gammainc(np.broadcast_to(shape, x.shape)[far], x[far])
    return lower, upper


def gamma_tails(shape: Array, u: Array) -> tuple[Array, Array]:
    """log P(log(X / mean X) < u) and the log of its complement, for a gamma X."""
    xp = namespace(shape, u)
    special = scipy_special(u)
    # JAX's gammainc degrades with the shape, as Temme's uniform expansion improves.
    large = shape > (1e5 if is_double(u) else 100)
    moderate = xp.where(large, 1, shape)
    x = moderate * xp.exp(u)
    if on_host(u):
        lower, upper = _host_tails(moderate, x)
    else:
        lower = special.gammainc(moderate, x)
        upper = special.gammaincc(moderate, x)
    if not on_host(u) or np.any(large):
        eta = xp.sign(u) * xp.sqrt(2 * exp_excess(u))
        central = abs(eta) < 0.05
        direct = 1 / xp.expm1(xp.where(central, 1, u)) - 1 / xp.where(central, 1, eta)
        leading = xp.where(
            central, horner([-1 / 3, 1 / 12, -2 / 135, 1 / 864], eta), direct
        )
        z = eta * xp.sqrt(shape)
        correction = (
            xp.exp(-z * z / 2)
            / xp.sqrt(2 * math.pi * shape)
            * (leading - 1 / (540 * shape))
        )
        lower = xp.where(large, special.ndtr(z) - correction, lower)
        upper = xp.where(large, special.ndtr(-z) + correction, upper)
    tiny = float(np.finfo(u.dtype).tiny)
    logs = xp.log(xp.maximum(lower, tiny)), xp.log(xp.maximum(upper, tiny))
    log_x = xp.log(shape) + u
    underflows = log_x < -40
    if on_host(u) and not underflows.any():
        return logs
    # The series' first term, which is exact once x itself is below rounding.
    near_zero = xp.minimum(shape * log_x - special.gammaln(shape + 1), 0)
    beyond = xp.log(xp.maximum(-xp.expm1(near_zero), tiny))
    return xp.where(underflows, near_zero, logs[0]), xp.where(
        underflows, beyond, logs[1]
    )


def log_cosh(h: Array) -> Array:
    """For h ≥ 0: log(1 + (cosh h - 1)), or past 1, h - log 2 + log(1 + exp(-2 h)).

    Both take the log of 1 + at most 1. That vectorizes, where XLA's `log1p` does not.
    """
    xp = namespace(h)
    is_near = h < 1
    near = xp.where(is_near, h, 0)
    # The series of cosh(h) - 1, whose next term is below rounding.
    series = [1 / math.factorial(k) for k in range(2, 20, 2)]
    excess = near * near * horner(series, near * near)
    rest = log1p_unit(xp.where(is_near, excess, xp.exp(-2 * h)))
    return xp.where(is_near, rest, h + rest - math.log(2))


def from_log_cosh(y: Array) -> Array:
    xp = namespace(y)
    return y + xp.log1p(xp.sqrt(-xp.expm1(-2 * y)))


def _t_tail_parts(h: Array, df: Array) -> tuple[Array, Array]:
    """For h = asinh(T / √df), whose density is ∝ cosh(h)^-df: the log density, and the
    tail over the density.

    JAX's betainc is a loop of unknown length, which degrades with df.
    """
    nodes, weights, _ = (like(a, h) for a in gauss_rule(16))
    start = log_cosh(h)[..., None]
    df = df[..., None]
    ends = frozen(from_log_cosh(start + like([1, 4, 12, 40], h) / df))
    starts = jnp.concatenate([h[..., None], ends[..., :-1]], -1)
    drops = (
        log_cosh(starts[..., None] + (ends - starts)[..., None] * nodes)
        - start[..., None]
    )
    ratio = ((jnp.exp(-df[..., None] * drops) * weights).sum(-1) * (ends - starts)).sum(
        -1
    )
    return (
        log_rise(df / 2, like(0.5, h)) + jnp.log(df / (2 * math.pi)) / 2 - df * start
    )[..., 0], ratio


def t_tail(t: Array, df: Array) -> Array:
    """P(T > t) for t ≥ 0 and Student's T."""
    if on_host(t, df):
        return scipy_special(t).stdtr(df, -t)
    log_density, ratio = _t_tail_parts(
        *jnp.broadcast_arrays(jnp.arcsinh(jnp.minimum(t, 1e30) / jnp.sqrt(df)), df)
    )
    return jnp.exp(log_density) * ratio


def t_quantile(tail: float, df: Array) -> Array:
    """The t with P(T > t) = `tail`, for tail < ½."""
    if on_host(df):
        return -scipy_special(df).stdtrit(df, tail)
    df = jax.lax.stop_gradient(df)
    h = from_log_cosh(statistics.NormalDist().inv_cdf(tail) ** 2 / (2 * df))
    # Newton's method on the log of the tail, which is nearly straight.
    for _ in range(4 if is_double(df) else 3):
        log_density, ratio = _t_tail_parts(h, df)
        h = h + (log_density + jnp.log(ratio) - math.log(tail)) * ratio
    return jnp.sqrt(df) * jnp.sinh(h)
