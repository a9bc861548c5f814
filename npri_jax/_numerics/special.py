"""Gamma-function quantities, written as remainders so that large shapes lose no digits."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from npri_jax._numerics.backend import Array, frozen, is_double, iterate, like, namespace, on_host, scipy_special
from npri_jax._numerics.elementary import exp_excess, horner
from npri_jax._numerics.quadrature import gauss_rule

_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
_SHIFT = 10


def _shifted(a: Array) -> tuple[Array, Array, Array]:
    """Whether `a` is too small for Stirling's series; 1 / (an argument that is not); the steps between."""
    xp = namespace(a)
    small = xp.abs(a) < _SHIFT
    steps = xp.where(small, a, 1)[..., None] + like(np.arange(_SHIFT), a)
    return small, 1 / xp.where(small, a + _SHIFT, a), steps


def stirling_remainder(a: Array) -> Array:
    """log Γ(a) - (a - ½) log a + a - ½ log 2π, for real or complex a."""
    xp = namespace(a)
    small, inverse, steps = _shifted(a)
    series = horner([b / (2 * k * (2 * k - 1)) for k, b in enumerate(_BERNOULLI, 1)], inverse * inverse)
    return inverse * series + xp.where(small, ((steps + 0.5) * xp.log1p(1 / steps) - 1).sum(-1), 0)


def log_minus_digamma(a: Array) -> tuple[Array, Array]:
    """log a - ψ(a), and minus its derivative in log a."""
    xp = namespace(a)
    small, inverse, steps = _shifted(a)
    square = inverse * inverse
    value = inverse / 2 + square * horner([b / (2 * k) for k, b in enumerate(_BERNOULLI, 1)], square)
    slope = (a * inverse) * (inverse / 2 + square * horner(_BERNOULLI, square))
    return (
        value + xp.where(small, (1 / steps - xp.log1p(1 / steps)).sum(-1), 0),
        slope + xp.where(small, (a[..., None] / steps / (steps * (steps + 1))).sum(-1), 0),
    )


def log_rise(a: Array, p: Array) -> Array:
    """log(Γ(a + p) / (Γ(a) a^p))."""
    return (a + p - 0.5) * namespace(a, p).log1p(p / a) - p + stirling_remainder(a + p) - stirling_remainder(a)


def log_rise_slope(a: Array, p: Array) -> Array:
    """log_rise(a, p) / p, smooth through p = 0: there it is the mean of ψ(a + t) - log a over t up to p."""
    xp = namespace(a, p)
    near = xp.abs(p) < a / 4
    nodes, weights, _ = (like(values, a) for values in gauss_rule(10))
    t, far = xp.where(near, p, 0)[..., None] * nodes, xp.where(near, 1, p)
    mean = ((xp.log1p(t / a[..., None]) - log_minus_digamma(a[..., None] + t)[0]) * weights).sum(-1)
    return xp.where(near, mean, log_rise(a, far) / far)


def gamma_shape(gap: Array, n: Array | None = None) -> Array:
    """The shape at which log(mean) - mean(log) has expectation `gap`, in samples of `n` or in the limit.

    The limit is the maximum-likelihood shape. The gradient is implicit: only the last Newton steps,
    taken at the root, are differentiated.
    """

    def newton(a: Array, target: Array) -> Array:
        value, slope = log_minus_digamma(a)
        if n is not None:
            of_sum = log_minus_digamma(n * a)
            value, slope = value - of_sum[0], slope - of_sum[1]
        return a / (1 + (target - value) / slope)  # in 1 / a, where the equation is nearly linear

    fixed = frozen(gap)
    s = fixed if n is None else fixed / (1 - 1 / n)
    start = (3 - s + namespace(s).sqrt((s - 3) ** 2 + 24 * s)) / (12 * s)  # within 1.5% in the limit
    root = frozen(iterate(lambda a: newton(a, fixed), start, 1 if n is None else 4))
    return iterate(lambda a: newton(a, gap), root, 2)


def gamma_log_density(shape: Array, u: Array) -> Array:
    """The log density of u = log(X / mean X) for a gamma X."""
    xp = namespace(shape, u)
    return 0.5 * xp.log(shape / (2 * math.pi)) - stirling_remainder(shape) - shape * exp_excess(u)


def _host_tails(shape: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    special, reach = scipy_special(x), float(shape.mean() + 3 * np.sqrt(shape.mean()) + 3)
    if reach < 40:
        # The power series, with coefficients shared along a row, takes a fifth of SciPy's time.
        steps = np.arange(1, 6 + int(reach + 9 * math.sqrt(reach))).reshape(-1, *[1] * x.ndim)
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
    xp, special = namespace(shape, u), scipy_special(u)
    # JAX's gammainc degrades with the shape, as Temme's uniform expansion improves.
    large = shape > (1e5 if is_double(u) else 100)
    moderate = xp.where(large, 1, shape)
    x = moderate * xp.exp(u)
    if on_host(u):
        lower, upper = _host_tails(moderate, x)
    else:
        lower, upper = special.gammainc(moderate, x), special.gammaincc(moderate, x)
    if not on_host(u) or np.any(large):
        eta = xp.sign(u) * xp.sqrt(2 * exp_excess(u))
        central = abs(eta) < 0.05
        direct = 1 / xp.expm1(xp.where(central, 1, u)) - 1 / xp.where(central, 1, eta)
        leading = xp.where(central, horner([-1 / 3, 1 / 12, -2 / 135, 1 / 864], eta), direct)
        z = eta * xp.sqrt(shape)
        correction = xp.exp(-z * z / 2) / xp.sqrt(2 * math.pi * shape) * (leading - 1 / (540 * shape))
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
    return xp.where(underflows, near_zero, logs[0]), xp.where(underflows, beyond, logs[1])


def _large_df(x: Array) -> int:
    return 1000 if is_double(x) else 40


def t_tail(t: Array, df: Array) -> Array:
    """P(T > t) for t ≥ 0 and Student's T."""
    special = scipy_special(t)
    if on_host(t, df):
        return special.stdtr(df, -t)
    # JAX's betainc degrades with df; Hill's normalizing transformation takes over.
    large = df > _large_df(t)
    moderate = jnp.where(large, 1, df)
    exact = 0.5 * special.betainc(moderate / 2, 0.5, moderate / (moderate + t * t))
    b = 48 * (df - 0.5) ** 2
    y = (df - 0.5) * jnp.log1p(t * t / df)
    z = jnp.sqrt(y) * (1 + (y + 3 - horner([85.5, 24, 3.3, 0.4], y) / (0.8 * y * y + 100 + b)) / b)
    return jnp.where(large, special.ndtr(-z), exact)


def t_quantile(tail: float, df: Array) -> Array:
    """The t with P(T > t) = `tail`, for tail < ½."""
    if on_host(df):
        return -scipy_special(df).stdtrit(df, tail)
    df = jax.lax.stop_gradient(df)

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(bracket[0] * bracket[1])
        beyond = t_tail(middle, df) > tail
        return jnp.where(beyond, middle, bracket[0]), jnp.where(beyond, bracket[1], middle)

    bracket: tuple[Array, Array] = jnp.full_like(df, 1e-12), jnp.full_like(df, 1e16)
    return iterate(halve, bracket, 56 if is_double(df) else 30)[0]
