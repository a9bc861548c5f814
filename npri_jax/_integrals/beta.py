"""The law of d = |log(X₁ / X₂)| for two gamma draws, whose density is ∝ cosh(d /
2)^(-2α)."""

import functools
import math

import numpy as np

from npri_jax._numerics.backend import Array, like, namespace
from npri_jax._numerics.quadrature import Panels, refine
from npri_jax._numerics.special import from_log_cosh, log_cosh, log_rise

LOG_RATIOS = np.geomspace(1 / 64, 45, 32)
"""Cuts in d that resolve a smooth function of the ratio."""


def ratio_law(shape: Array, start: Array, cuts: Array) -> tuple[Panels, Array]:
    """Panels over d > `start` that include `cuts`, and the density at their nodes."""
    xp = namespace(shape, start)
    drop = log_cosh(start / 2) + like(np.linspace(0.25, 10, 40) ** 2, shape) / (
        4 * shape
    )
    edges = xp.concatenate([start[None], 2 * from_log_cosh(drop)])
    panels = Panels.between(refine(edges, cuts))
    peak = log_rise(shape, like(0.5, shape)) + xp.log(shape / math.pi) / 2
    return panels, xp.exp(peak - 2 * shape * log_cosh(panels.nodes / 2))


def log_odds_distance(c: Array) -> Array:
    """|logit c|, with the slope of the upper branch at ½; 0 for c ≥ 1."""
    xp = namespace(c)
    c = xp.where(c < 1, c, 0.5)
    return xp.log1p(xp.where(c < 0.5, (1 - 2 * c) / c, (2 * c - 1) / (1 - c)))


def symmetric_beta_cdf(shape: Array, c: Array) -> Array:
    """I_c(α, α), to full relative precision in the tails and differentiable in both
    arguments."""
    xp = namespace(shape, c)
    panels, density = ratio_law(shape, log_odds_distance(c), like(LOG_RATIOS, shape))
    tail = panels.integral(density) / 2
    return xp.where(c < 0.5, tail, xp.where(c < 1, 1 - tail, 1))


def _binomial_terms(k: Array) -> Array:
    """The coefficient of x^k in (1 - x)^(-½), for complex k > 0."""
    return np.exp(log_rise(k, np.array(0.5))) / np.sqrt(math.pi * k)


@functools.cache
def _summation_rule() -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for Σ C_k f(k), where f is analytic in the upper right
    quadrant.

    The first terms are summed. The rest are an integral along a ray, with Euler and
    Maclaurin's corrections as differences.
    """
    first = 48
    step = 0.17
    whole = np.arange(first + 3.0)
    u = np.arange(-3.6, 60, step)
    corrections = np.array([-367, 4691, -52558, 52558, -4691, 367]) / 967680
    weights = np.append(np.ones(first), np.zeros(3)) + np.append(
        np.zeros(first - 3), corrections
    )
    ray = 8 * np.exp(u - np.exp(-u) + 0.25j * math.pi)
    nodes = np.append(whole, first - 0.5 + ray)
    return nodes, np.append(weights, step * ray * (1 + np.exp(-u))) * np.append(
        1, _binomial_terms(nodes[1:])
    )


def delayed_beta_tail(delay: Array, shape: Array) -> Array:
    """exp(delay × α) I_c(α, α) for c ≤ ½, where delay = -log 4c(1 - c), and α lies in
    the upper half-plane.

    It is Σ C_k exp(-delay k) / (α + k), over 2 B(α, ½).
    """
    xp = namespace(shape)
    nodes, weights = (like(a, shape) for a in _summation_rule())
    series = (weights * xp.exp(-delay * nodes) / (shape[..., None] + nodes)).sum(-1)
    return (
        series
        * xp.exp(log_rise(shape, like(0.5, shape)))
        * xp.sqrt(shape / math.pi)
        / 2
    )
