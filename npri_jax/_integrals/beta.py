"""The law of d = |log(X₁ / X₂)| for two gamma draws, whose density is ∝ cosh(d / 2)^(-2α)."""

import math

import numpy as np

from npri_jax._numerics.backend import Array, like, namespace
from npri_jax._numerics.quadrature import Panels, refine
from npri_jax._numerics.special import log_rise

LOG_RATIOS = np.geomspace(1 / 64, 45, 32)
"""Cuts in d that resolve a smooth function of the ratio."""


def _log_cosh(h: Array) -> Array:
    xp = namespace(h)
    near = xp.log1p(2 * xp.sinh(xp.where(h < 1, h, 0) / 2) ** 2)
    return xp.where(h < 1, near, h + xp.log1p(xp.exp(-2 * h)) - math.log(2))


def ratio_law(shape: Array, start: Array, cuts: Array) -> tuple[Panels, Array]:
    """Panels over d > `start` that include `cuts`, and the density at their nodes."""
    xp = namespace(shape, start)
    drop = _log_cosh(start / 2) + like(np.linspace(0.25, 10, 40) ** 2, shape) / (4 * shape)
    edges = xp.concatenate([start[None], 2 * (drop + xp.log1p(xp.sqrt(-xp.expm1(-2 * drop))))])
    panels = Panels.between(refine(edges, cuts))
    peak = log_rise(shape, like(0.5, shape)) + xp.log(shape / math.pi) / 2
    return panels, xp.exp(peak - 2 * shape * _log_cosh(panels.nodes / 2))


def log_odds_distance(c: Array) -> Array:
    """|logit c|, with the slope of the upper branch at ½; 0 for c ≥ 1."""
    xp = namespace(c)
    c = xp.where(c < 1, c, 0.5)
    return xp.log1p(xp.where(c < 0.5, (1 - 2 * c) / c, (2 * c - 1) / (1 - c)))


def symmetric_beta_cdf(shape: Array, c: Array) -> Array:
    """I_c(α, α), to full relative precision in the tails and differentiable in both arguments."""
    xp = namespace(shape, c)
    panels, density = ratio_law(shape, log_odds_distance(c), like(LOG_RATIOS, shape))
    tail = panels.integral(density) / 2
    return xp.where(c < 0.5, tail, xp.where(c < 1, 1 - tail, 1))
