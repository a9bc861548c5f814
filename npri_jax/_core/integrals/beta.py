"""The law of d = |log(X₁ / X₂)| for two gamma draws of shape α.

Its density is proportional to cosh(d / 2)^(-2α). The share X₁ / (X₁ + X₂) has the
Beta(α, α) law, whose distribution function is written I_c(α, α).
"""

from __future__ import annotations

import functools
import math

import numpy as np
from jaxtyping import Complex, Float, Inexact

from npri_jax._base.arrays.library import Array, cast_like, namespace
from npri_jax._base.numerics.quadrature import Panels, refine
from npri_jax._base.numerics.special import from_log_cosh, log_cosh, log_rise

LOG_RATIOS = np.geomspace(1 / 64, 45, 32)
"""Cuts in d that resolve a smooth function of the ratio. At 45 it is below rounding."""


def ratio_law(
    shape: Float[Array, ""], start: Float[Array, ""], cuts: Float[Array, " cuts"]
) -> tuple[Panels, Float[Array, "panel node"]]:
    """Panels over d > `start` that include `cuts`, and the density at their nodes."""
    xp = namespace(shape, start)
    # The edges lie where the log density has fallen by z² / 2, for z in equal steps up
    # to 10, as they would at equal steps of a normal variable.
    z_squared = cast_like(np.linspace(0.25, 10, 40) ** 2, shape)
    log_cosh_at_edges = log_cosh(start / 2) + z_squared / (4 * shape)
    edges = xp.concatenate([start[None], 2 * from_log_cosh(log_cosh_at_edges)])
    panels = Panels.between(refine(edges, cuts))
    # The density at 0 is Γ(α + ½) / (Γ(α) √π).
    log_peak = log_rise(shape, cast_like(0.5, shape)) + xp.log(shape / math.pi) / 2
    return panels, xp.exp(log_peak - 2 * shape * log_cosh(panels.nodes / 2))


def log_odds_distance(c: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """|log(c / (1 - c))|, and 0 for c ≥ 1. At ½ it has the slope of the upper
    branch."""
    xp = namespace(c)
    c = xp.where(c < 1, c, 0.5)
    # The greater odds less 1, which keeps its digits near ½.
    excess_odds = xp.where(c < 0.5, (1 - 2 * c) / c, (2 * c - 1) / (1 - c))
    return xp.log1p(excess_odds)


def symmetric_beta_cdf(
    shape: Float[Array, ""], c: Float[Array, ""]
) -> Float[Array, ""]:
    """I_c(α, α), to full relative precision in the tails.

    Unlike JAX's `betainc`, it is differentiable in both arguments.
    """
    xp = namespace(shape, c)
    cuts = cast_like(LOG_RATIOS, shape)
    panels, density = ratio_law(shape, log_odds_distance(c), cuts)
    one_tail = panels.integral(density) / 2
    from_half_on = xp.where(c < 1, 1 - one_tail, 1)
    return xp.where(c < 0.5, one_tail, from_half_on)


def _binomial_terms(k: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    """C_k, the coefficient of x^k in (1 - x)^(-½), continued to complex k."""
    return np.exp(log_rise(k, np.array(0.5))) / np.sqrt(math.pi * k)


@functools.cache
def _summation_rule() -> tuple[
    Complex[np.ndarray, " nodes"], Complex[np.ndarray, " nodes"]
]:
    """Nodes and weights for Σ C_k f(k) over all whole k.

    The series can converge very slowly. So only its first terms are summed, and the
    rest are an integral, by Euler and Maclaurin's formula. That is taken along a ray at
    45°, which needs f to be analytic in the upper right quadrant.
    """
    summed = 48
    whole_numbers = np.arange(summed + 3.0)
    whole_weights = np.append(np.ones(summed), np.zeros(3))
    # The formula's derivatives at the join, as differences of the six terms around it.
    whole_weights[-6:] += np.array([-367, 4691, -52558, 52558, -4691, 367]) / 967680

    # The trapezoidal rule in u. The nodes crowd double-exponentially towards the ray's
    # start, and spread exponentially along it.
    step = 0.17
    u = np.arange(-3.6, 60, step)
    ray = 8 * np.exp(u - np.exp(-u) + 0.25j * math.pi)
    ray_weights = step * ray * (1 + np.exp(-u))

    nodes = np.append(whole_numbers, summed - 0.5 + ray)
    binomials = np.append(1, _binomial_terms(nodes[1:]))
    return nodes, np.append(whole_weights, ray_weights) * binomials


def delayed_beta_tail(
    delay: Float[Array, "..."], shape: Complex[Array, "*shape"]
) -> Complex[Array, "*shape"]:
    """exp(delay × α) I_c(α, α), for c ≤ ½ and α in the upper half-plane.

    The delay is -log(4 c (1 - c)). The result is Σ C_k exp(-delay × k) / (α + k), over
    2 B(α, ½).
    """
    xp = namespace(shape)
    nodes, weights = (cast_like(part, shape) for part in _summation_rule())
    series = (weights * xp.exp(-delay * nodes) / (shape[..., None] + nodes)).sum(-1)
    # 1 / B(α, ½) = rise × √(α / π)
    rise = xp.exp(log_rise(shape, cast_like(0.5, shape)))
    return series * rise * xp.sqrt(shape / math.pi) / 2
