"""Kernels of more than two arguments under a population, by quasi-Monte Carlo.

With g / C = ψ Σx and exchangeable arguments, E[g / C] = m μ E ψ(X*, X₂, ..), where X*
has the density tilted by x. That integrand is bounded, however heavy the tail.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from npri_jax._integrals.pairs import Kernel, project
from npri_jax._integrals.spacings import LADDER
from npri_jax._numerics.backend import Array, like, via_xla
from npri_jax._numerics.quadrature import Panels, refine
from npri_jax._populations import Law
from npri_jax._populations.table import look_up
from npri_jax._run.thresholds import items_per_step


def _exponentials(dimension: int, log2_count: int) -> np.ndarray:
    """A fixed scrambled Sobol' set, mapped to standard exponentials, of shape
    (dimension, count)."""
    from scipy.stats import qmc

    points = qmc.Sobol(dimension, bits=52, rng=np.random.default_rng(0)).random_base2(
        log2_count
    )
    return -np.log(points.T + 2.0**-53)


def _mean_profile(kernel: Kernel, logs: list[Array]) -> Array:
    top = functools.reduce(jnp.maximum, logs)
    x = [jnp.exp(y - top) for y in logs]
    return (kernel(*x) / sum(x)).mean()


def _draws(law: Law, dimension: int, log2_count: int) -> tuple[Array, list[Array]]:
    """The first coordinate under the tilted law, and all coordinates under the law
    itself."""
    reference = law.reference
    points = like(_exponentials(dimension, log2_count), reference)
    tilted = look_up(law.table(reference.dtype, tilted=True), points[0])
    return tilted, list(look_up(law.table(reference.dtype), points))


@via_xla("m")
def quasi_random_value(kernel: Kernel, law: Law, m: int) -> Array:
    tilted, plain = _draws(law, m, 18)
    return _mean_profile(kernel, [tilted, *plain[1:]])


@via_xla("m")
def quasi_random_projection(kernel: Kernel, law: Law, m: int) -> Array:
    """δ_1, by quadrature over the first argument and quasi-Monte Carlo over the
    rest."""
    tilted, plain = _draws(law, m - 1, 14)

    @jax.checkpoint
    def conditional(y: Array) -> Array:
        scale = jnp.maximum(y, 0)
        own = jnp.exp(y - scale) * _mean_profile(kernel, [y, *plain])
        return own + (m - 1) * jnp.exp(-scale) * _mean_profile(
            kernel, [y, tilted, *plain[1:]]
        )

    edges = law.edges(32)
    outer = Panels.between(refine(edges, like(LADDER, edges)), 6)
    values = lax.map(
        conditional, outer.nodes.reshape(-1), batch_size=items_per_step(len(tilted))
    ).reshape(outer.nodes.shape)
    return project(outer, law.log_density(outer.nodes), values, m)[1]
