"""The tails of the gamma and Student's t distributions, accurate in both libraries."""

from __future__ import annotations

import math
import statistics

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from npri_jax._base.arrays.library import (
    Array,
    cast_like,
    is_double,
    namespace,
    on_host,
    scipy_special,
    stop_gradient,
)
from npri_jax._base.numerics.elementary import exp_excess, horner
from npri_jax._base.numerics.quadrature import gauss_rule
from npri_jax._base.numerics.special import from_log_cosh, log_cosh, log_rise

_LOG_NEGLIGIBLE = -40
"""The log of a number that is below rounding beside 1."""


def _host_gamma_tails(
    shape: Float[np.ndarray, "*#shape"], x: Float[np.ndarray, "*#shape"]
) -> tuple[Float[np.ndarray, "*#shape"], Float[np.ndarray, "*#shape"]]:
    """SciPy's `gammainc` and `gammaincc`, in about a fifth of their time."""
    special = scipy_special(x)
    # Nearly all of the distribution lies below this.
    reach = float(shape.mean() + 3 * np.sqrt(shape.mean()) + 3)
    if reach < 40:
        # P = x^α exp(-x) / Γ(α + 1) × Σ x^k / ((α + 1) ⋯ (α + k)). A whole row shares
        # the coefficients. The terms fall like Poisson probabilities, and are below
        # rounding nine standard deviations past x.
        terms = 5 + int(reach + 9 * math.sqrt(reach))
        k = np.arange(1, terms + 1).reshape(-1, *[1] * x.ndim)
        coefficients = np.cumprod(1 / (shape + k), axis=0)
        series = 1 + x * horner(list(coefficients), x)
        lower = series * np.exp(shape * np.log(x) - x - special.gammaln(shape + 1))
    else:
        lower = special.gammainc(shape, x)
    upper = 1 - lower

    # Far out, that subtraction cancels, or the series is too short.
    is_far = (upper < 1e-3) | (x > reach)
    far_shapes = np.broadcast_to(shape, x.shape)[is_far]
    upper[is_far] = special.gammaincc(far_shapes, x[is_far])
    lower[is_far] = special.gammainc(far_shapes, x[is_far])
    return lower, upper


def _large_shape_tails(
    shape: Float[Array, "*#shape"], u: Float[Array, "*#shape"]
) -> tuple[Float[Array, "*#shape"], Float[Array, "*#shape"]]:
    """Both tails by Temme's uniform expansion, which corrects a normal tail.

    With η² / 2 = exp(u) - 1 - u and z = η √α, the upper tail is Φ(-z) + φ(z) / √α × (c₀
    + c₁ / α). Here c₁ is taken at η = 0, where it is -1/540.
    """
    xp = namespace(shape, u)
    ndtr = scipy_special(u).ndtr
    eta = xp.sign(u) * xp.sqrt(2 * exp_excess(u))

    # c₀ = 1 / (exp(u) - 1) - 1 / η. Near 0 that cancels, and its series is used.
    is_central = abs(eta) < 0.05
    far_u = xp.where(is_central, 1, u)
    far_eta = xp.where(is_central, 1, eta)
    series = horner([-1 / 3, 1 / 12, -2 / 135, 1 / 864], eta)
    c0 = xp.where(is_central, series, 1 / xp.expm1(far_u) - 1 / far_eta)

    z = eta * xp.sqrt(shape)
    scaled_density = xp.exp(-z * z / 2) / xp.sqrt(2 * math.pi * shape)
    correction = scaled_density * (c0 - 1 / (540 * shape))
    return ndtr(z) - correction, ndtr(-z) + correction


def gamma_tails(
    shape: Float[Array, "*#shape"], u: Float[Array, "*#shape"]
) -> tuple[Float[Array, "*#shape"], Float[Array, "*#shape"]]:
    """log P(log(X / mean X) < u) and the log of its complement, for a gamma X."""
    xp = namespace(shape, u)
    special = scipy_special(u)
    # JAX's `gammainc` degrades with the shape, as Temme's expansion improves.
    is_large = shape > (1e5 if is_double(u) else 100)
    moderate_shape = xp.where(is_large, 1, shape)
    x = moderate_shape * xp.exp(u)
    if on_host(u):
        lower, upper = _host_gamma_tails(moderate_shape, x)
    else:
        lower = special.gammainc(moderate_shape, x)
        upper = special.gammaincc(moderate_shape, x)
    if not on_host(u) or np.any(is_large):
        lower_if_large, upper_if_large = _large_shape_tails(shape, u)
        lower = xp.where(is_large, lower_if_large, lower)
        upper = xp.where(is_large, upper_if_large, upper)

    tiny = float(np.finfo(u.dtype).tiny)
    log_lower = xp.log(xp.maximum(lower, tiny))
    log_upper = xp.log(xp.maximum(upper, tiny))

    # With a small shape, much of the mass lies where x underflows. There the series'
    # first term, x^α / Γ(α + 1), is exact, and needs only log x.
    log_x = xp.log(shape) + u
    is_negligible = log_x < _LOG_NEGLIGIBLE
    if on_host(u) and not is_negligible.any():
        return log_lower, log_upper
    log_first_term = xp.minimum(shape * log_x - special.gammaln(shape + 1), 0)
    log_complement = xp.log(xp.maximum(-xp.expm1(log_first_term), tiny))
    return (
        xp.where(is_negligible, log_first_term, log_lower),
        xp.where(is_negligible, log_complement, log_upper),
    )


def _t_tail_parts(
    h: Float[Array, "*#shape"], df: Float[Array, "*#shape"]
) -> tuple[Float[Array, "*#shape"], Float[Array, "*#shape"]]:
    """The log density of h = asinh(T / √df), and its upper tail over its density.

    That density is proportional to cosh(h)^-df, and the tail is had by quadrature.
    JAX's `betainc` would be a loop of unknown length, which degrades with df.
    """
    nodes, weights, _ = (cast_like(part, h) for part in gauss_rule(16))
    log_cosh_here = log_cosh(h)[..., None]
    df = df[..., None]

    # Four panels, which end where the log density has fallen by this much.
    falls = cast_like([1, 4, 12, 40], h)
    ends = stop_gradient(from_log_cosh(log_cosh_here + falls / df))
    starts = jnp.concatenate([h[..., None], ends[..., :-1]], -1)
    widths = ends - starts
    points = starts[..., None] + widths[..., None] * nodes

    rises = log_cosh(points) - log_cosh_here[..., None]
    relative_densities = jnp.exp(-df[..., None] * rises)
    tail_over_density = ((relative_densities * weights).sum(-1) * widths).sum(-1)

    # The constant is Γ(df/2 + ½) / (Γ(df/2) √π).
    log_constant = log_rise(df / 2, cast_like(0.5, h)) + jnp.log(df / (2 * math.pi)) / 2
    log_density = log_constant - df * log_cosh_here
    return log_density[..., 0], tail_over_density


def t_tail(
    t: Float[Array, "*#shape"], df: Float[Array, "*#shape"]
) -> Float[Array, "*#shape"]:
    """P(T > t) for t ≥ 0 and Student's T."""
    if on_host(t, df):
        return scipy_special(t).stdtr(df, -t)
    finite_t = jnp.minimum(t, 1e30)
    h = jnp.arcsinh(finite_t / jnp.sqrt(df))
    log_density, tail_over_density = _t_tail_parts(*jnp.broadcast_arrays(h, df))
    return jnp.exp(log_density) * tail_over_density


def t_quantile(tail: float, df: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The t with P(T > t) = `tail`, for tail < ½."""
    if on_host(df):
        return -scipy_special(df).stdtrit(df, tail)
    # Start where the log density has fallen as far as the normal's has at its quantile.
    z = statistics.NormalDist().inv_cdf(tail)
    h = from_log_cosh(z**2 / (2 * df))
    # Newton's method on the log of the tail, which is nearly straight.
    for _ in range(4 if is_double(df) else 3):
        log_density, tail_over_density = _t_tail_parts(h, df)
        log_tail = log_density + jnp.log(tail_over_density)
        h = h + (log_tail - math.log(tail)) * tail_over_density
    return jnp.sqrt(df) * jnp.sinh(h)
