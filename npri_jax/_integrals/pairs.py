"""Pair kernels under a population. With d the log of the pair's ratio, g / C = (x₁ +
x₂) ψ(|d|)."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from npri_jax._integrals.beta import LOG_RATIOS, ratio_law
from npri_jax._integrals.spacings import LADDER
from npri_jax._numerics.arrays import matmul
from npri_jax._numerics.backend import Array, frozen, iterate, like, via_xla
from npri_jax._numerics.quadrature import Panels, chebyshev_rule, refine
from npri_jax._populations import Law
from npri_jax._run.thresholds import items_per_step

_MAX_BREAKS = 8
Kernel = Callable[..., Array]
"""g / C, as a pytree. Its `breaks` are the d > 0 at which ψ has a kink or a jump; None
has them sought."""


def _profile(kernel: Kernel, d: Array) -> Array:
    ratio = jnp.exp(-jnp.abs(d))
    return kernel(jnp.ones_like(ratio), ratio) / (1 + ratio)


def _find_breaks(kernel: Kernel, reference: Array) -> Array:
    """Locate kinks and jumps: take the panels that a polynomial fits worst, and bisect
    each."""
    nodes, to_coefficients, _ = (like(a, reference) for a in chebyshev_rule(12))

    def misfit(low: Array, high: Array) -> Array:
        values = frozen(
            _profile(kernel, low[:, None] + (high - low)[:, None] * (nodes + 1) / 2)
        )
        return jnp.abs(matmul(values, to_coefficients[-3:].T)).sum(-1)

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        left = misfit(low, middle) > misfit(middle, high)
        return jnp.where(left, low, middle), jnp.where(left, middle, high)

    edges = like(np.geomspace(1e-4, 45, 257), reference)
    worst = lax.top_k(misfit(edges[:-1], edges[1:]), _MAX_BREAKS)[1]
    return iterate(halve, (edges[worst], edges[worst + 1]), 44)[0]


def _cuts(kernel: Kernel, breaks: Array | None, reference: Array) -> Array:
    breaks = _find_breaks(kernel, reference) if breaks is None else breaks
    return jnp.concatenate([like(LOG_RATIOS, reference), breaks])


@via_xla()
def gamma_pair_moments(
    kernel: Kernel, breaks: Array | None, shapes: Array
) -> tuple[Array, Array]:
    """The mean and variance of ψ under each gamma shape. The mean is the index."""
    cuts = _cuts(kernel, breaks, shapes)

    def moments(shape: Array) -> tuple[Array, Array]:
        panels, density = ratio_law(shape, jnp.zeros_like(shape), cuts)
        profile = _profile(kernel, panels.nodes)
        mean = panels.integral(density * profile)
        return mean, panels.integral(density * (profile - mean) ** 2)

    mean, variance = lax.map(
        moments, shapes.reshape(-1), batch_size=items_per_step(2**11)
    )
    return mean.reshape(shapes.shape), variance.reshape(shapes.shape)


def project(
    panels: Panels, log_density: Array, conditional: Array, m: int
) -> tuple[Array, Array]:
    """The index and δ_1, from E[g / C | x] / max(x, 1) at the nodes, in units of the
    mean."""
    y = panels.nodes
    scale = jnp.maximum(y, 0)
    value = panels.integral(conditional * jnp.exp(log_density + scale)) / m
    centred = conditional - value * (jnp.exp(y - scale) + (m - 1) * jnp.exp(-scale))
    return value, panels.integral(centred**2 * jnp.exp(log_density + 2 * scale)) / m**2


@via_xla()
def pair_projection(
    kernel: Kernel, breaks: Array | None, law: Law
) -> tuple[Array, Array]:
    """The index and δ_1, by nested quadrature whose inner panels are cut where ψ needs
    it."""
    edges = law.edges(48)
    edges, cuts = refine(edges, like(LADDER, edges)), _cuts(kernel, breaks, edges)
    offsets = jnp.concatenate([-cuts, jnp.zeros_like(cuts[:1]), cuts])

    @jax.checkpoint
    def conditional(y: Array) -> Array:
        inner = Panels.between(refine(edges, y + offsets), 12)
        log_weight = law.log_density(inner.nodes) - jnp.maximum(y, 0)
        both = jnp.exp(log_weight + y) + jnp.exp(log_weight + inner.nodes)
        return inner.integral(both * _profile(kernel, inner.nodes - y))

    outer = Panels.between(refine(edges, edges[0] + cuts[len(LOG_RATIOS) :]), 12)
    values = lax.map(
        conditional,
        outer.nodes.reshape(-1),
        batch_size=items_per_step(12 * (len(edges) + len(offsets))),
    ).reshape(outer.nodes.shape)
    return project(outer, law.log_density(outer.nodes), values, 2)
