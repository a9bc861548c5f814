"""Pair kernels under a population.

A kernel is homogeneous, so g / C = (x₁ + x₂) ψ(|d|), where d is the log of the pair's
ratio. ψ is called its profile. A `breaks` argument lists the d > 0 at which ψ has a
kink or a jump. If it is None, they are sought.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from npri_jax._backends.common.thresholds import items_per_step
from npri_jax._base.arrays.control import iterate
from npri_jax._base.arrays.last_axis import matmul
from npri_jax._base.arrays.library import Array, cast_like, stop_gradient
from npri_jax._base.arrays.scopes import via_xla
from npri_jax._base.numerics.quadrature import Panels, chebyshev_rule, refine
from npri_jax._core.integrals.beta import LOG_RATIOS, ratio_law
from npri_jax._core.integrals.order_statistics import LADDER
from npri_jax._populations import Law

_MAX_BREAKS = 8
_NODES = 12
"""In each panel of a nested integral, whose cost is the square of its nodes."""

KernelFunction = Callable[..., Array]
"""g / C, as a pytree."""


def _profile(
    kernel: KernelFunction, d: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """ψ(|d|). The larger value is taken as 1, so nothing overflows."""
    ratio = jnp.exp(-jnp.abs(d))
    return kernel(jnp.ones_like(ratio), ratio) / (1 + ratio)


def _find_breaks(
    kernel: KernelFunction, reference: Float[Array, "..."]
) -> Float[Array, " breaks"]:
    """Locate kinks and jumps, by bisecting the panels that a polynomial fits worst.

    Where there is none, the result is a harmless extra cut.
    """
    nodes, to_coefficients, _ = (
        cast_like(part, reference) for part in chebyshev_rule(12)
    )

    def misfit(
        low: Float[Array, "*shape"], high: Float[Array, "*shape"]
    ) -> Float[Array, "*shape"]:
        """The size of the last Chebyshev coefficients, which is small if ψ is
        smooth."""
        d = low[:, None] + (high - low)[:, None] * (nodes + 1) / 2
        values = stop_gradient(_profile(kernel, d))
        return jnp.abs(matmul(values, to_coefficients[-3:].T)).sum(-1)

    def halve(
        bracket: tuple[Float[Array, "*shape"], Float[Array, "*shape"]],
    ) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
        low, high = bracket
        middle = (low + high) / 2
        is_left = misfit(low, middle) > misfit(middle, high)
        return jnp.where(is_left, low, middle), jnp.where(is_left, middle, high)

    # Each panel is 5% wider than the last, and 44 halvings bring that to rounding.
    edges = cast_like(np.geomspace(1e-4, 45, 257), reference)
    _, worst = lax.top_k(misfit(edges[:-1], edges[1:]), _MAX_BREAKS)
    low, _ = iterate(halve, (edges[worst], edges[worst + 1]), 44)
    return low


def _cuts(
    kernel: KernelFunction,
    breaks: Float[Array, " _"] | None,
    reference: Float[Array, "..."],
) -> Float[Array, " cuts"]:
    """The cuts in d that ψ needs: `LOG_RATIOS`, and after them its breaks."""
    if breaks is None:
        breaks = _find_breaks(kernel, reference)
    return jnp.concatenate([cast_like(LOG_RATIOS, reference), breaks])


@via_xla()
def gamma_pair_moments(
    kernel: KernelFunction,
    breaks: Float[Array, " _"] | None,
    shapes: Float[Array, "*shape"],
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """The mean and variance of ψ under each gamma shape.

    The mean is the index, since a gamma pair's sum is independent of its ratio.
    """
    cuts = _cuts(kernel, breaks, shapes)

    def moments(
        shape: Float[Array, "*shape"],
    ) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
        panels, density = ratio_law(shape, jnp.zeros_like(shape), cuts)
        profile = _profile(kernel, panels.nodes)
        mean = panels.integral(density * profile)
        return mean, panels.integral(density * (profile - mean) ** 2)

    nodes_per_shape = 2**11  # roughly
    mean, variance = lax.map(
        moments, shapes.reshape(-1), batch_size=items_per_step(nodes_per_shape)
    )
    return mean.reshape(shapes.shape), variance.reshape(shapes.shape)


def project(
    panels: Panels,
    log_density: Float[Array, "panel node"],
    conditional: Float[Array, "panel node"],
    m: int,
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The index and δ_1, from `conditional` = E[g / C | x] / max(x, 1) at the nodes.

    Far in a heavy tail x overflows and the density underflows. So max(x, 1) is kept
    apart as a log, and joins the density there.
    """
    y = panels.nodes
    log_scale = jnp.maximum(y, 0)
    value = panels.integral(conditional * jnp.exp(log_density + log_scale)) / m
    # E[Σx | x] = x + (m - 1), in the same scale.
    expected_sum = jnp.exp(y - log_scale) + (m - 1) * jnp.exp(-log_scale)
    centred = conditional - value * expected_sum
    variance = panels.integral(centred**2 * jnp.exp(log_density + 2 * log_scale))
    return value, variance / m**2


def pair_projection(
    kernel: KernelFunction, breaks: Float[Array, " _"] | None, law: Law
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The index and δ_1, by one quadrature within another."""
    # NumPy finds a host law's edges. They can take longer to compile than all the rest.
    return _projection(kernel, breaks, law, law.edges(48))


@via_xla()
def _projection(
    kernel: KernelFunction,
    breaks: Float[Array, " _"] | None,
    law: Law,
    law_edges: Float[Array, " edges"],
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    edges = refine(law_edges, cast_like(LADDER, law_edges))
    cuts = _cuts(kernel, breaks, law_edges)
    offsets = jnp.concatenate([-cuts, jnp.zeros_like(cuts[:1]), cuts])

    # A gradient would otherwise keep every inner node in memory.
    @jax.checkpoint
    def conditional(y: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """E[(x + X) ψ] / max(x, 1) at x = exp(y). The cuts move with y."""
        inner = Panels.between(refine(edges, y + offsets), _NODES)
        log_weight = law.log_density(inner.nodes) - jnp.maximum(y, 0)
        weighted_sum = jnp.exp(log_weight + y) + jnp.exp(log_weight + inner.nodes)
        return inner.integral(weighted_sum * _profile(kernel, inner.nodes - y))

    # That has a kink where a break of ψ meets the law's lower end, as a Pareto's.
    kinks = edges[0] + cuts[len(LOG_RATIOS) :]
    outer = Panels.between(refine(edges, kinks), _NODES)
    inner_nodes = _NODES * (len(edges) + len(offsets))
    values = lax.map(
        conditional, outer.nodes.reshape(-1), batch_size=items_per_step(inner_nodes)
    )
    values = values.reshape(outer.nodes.shape)
    return project(outer, law.log_density(outer.nodes), values, m=2)
