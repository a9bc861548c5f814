"""Kernels of more than two arguments under a population, by quasi-Monte Carlo.

With g / C = ψ Σx and exchangeable arguments, E[g / C] = m μ E ψ(X*, X₂, ..), where X*
has the density tilted by x. That integrand is bounded, however heavy the tail.
"""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from npri_jax._backends.common.thresholds import items_per_step
from npri_jax._base.arrays.library import Array, cast_like
from npri_jax._base.arrays.scopes import via_xla
from npri_jax._base.numerics.quadrature import Panels, refine
from npri_jax._core.integrals.order_statistics import LADDER
from npri_jax._core.integrals.pairs import KernelFunction, project
from npri_jax._populations import Law
from npri_jax._populations.table import look_up


def _exponentials(
    dimension: int, log2_count: int
) -> Float[np.ndarray, "dimension count"]:
    """A fixed scrambled Sobol' set, mapped to standard exponentials."""
    from scipy.stats import qmc  # late, as it is slow to import

    sobol = qmc.Sobol(dimension, bits=52, rng=np.random.default_rng(0))
    points = sobol.random_base2(log2_count)
    # Half a step of the grid keeps a point at 0 finite.
    return -np.log(points.T + 2.0**-53)


def _mean_profile(
    kernel: KernelFunction, logs: list[Float[Array, "..."]]
) -> Float[Array, ""]:
    """The mean of ψ over tuples, from the logs of their members."""
    # ψ has no scale, so each tuple is divided by its largest, and cannot overflow.
    top = functools.reduce(jnp.maximum, logs)
    x = [jnp.exp(y - top) for y in logs]
    return jnp.mean(kernel(*x) / sum(x))


def _draws(
    law: Law, dimension: int, log2_count: int
) -> tuple[Float[Array, " count"], list[Float[Array, " count"]]]:
    """The first coordinate under the tilted law, and all coordinates under the law
    itself."""
    reference = law.reference
    points = cast_like(_exponentials(dimension, log2_count), reference)
    tilted = look_up(law.table(reference.dtype, tilted=True), points[0])
    return tilted, list(look_up(law.table(reference.dtype), points))


@via_xla("m")
def quasi_random_value(kernel: KernelFunction, law: Law, m: int) -> Float[Array, ""]:
    """The index, from 2¹⁸ tuples."""
    tilted, plain = _draws(law, m, log2_count=18)
    return _mean_profile(kernel, [tilted, *plain[1:]])


@via_xla("m")
def quasi_random_projection(
    kernel: KernelFunction, law: Law, m: int
) -> Float[Array, ""]:
    """δ_1, by quadrature over the first argument and 2¹⁴ tuples of the others."""
    tilted, plain = _draws(law, m - 1, log2_count=14)

    # A gradient would otherwise keep every node's tuples in memory.
    @jax.checkpoint
    def conditional(y: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """E[g / C | x] = x E ψ(x, X₂, …) + (m - 1) E ψ(x, X*, X₃, …), over max(x,
        1)."""
        log_scale = jnp.maximum(y, 0)
        of_own = jnp.exp(y - log_scale) * _mean_profile(kernel, [y, *plain])
        with_tilted = _mean_profile(kernel, [y, tilted, *plain[1:]])
        return of_own + (m - 1) * jnp.exp(-log_scale) * with_tilted

    # A coarse rule will do, since the inner average has few digits.
    edges = law.edges(32)
    outer = Panels.between(refine(edges, cast_like(LADDER, edges)), count=6)
    values = lax.map(
        conditional, outer.nodes.reshape(-1), batch_size=items_per_step(len(tilted))
    )
    values = values.reshape(outer.nodes.shape)
    _, component = project(outer, law.log_density(outer.nodes), values, m)
    return component
