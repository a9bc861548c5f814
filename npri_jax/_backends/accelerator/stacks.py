"""A study's estimates from a `Stack`, by sums that XLA fuses with the draws.

Each shortcut runs on the host. It gives a pytree that estimates the samples of a stack,
and whose arrays carry all that depends on n. Absolute accuracy is enough.
"""

from __future__ import annotations

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float

from npri_jax._backends.common.rank_weights import rank_weights
from npri_jax._backends.jobs import Draws, OfStack
from npri_jax._base.arrays.library import Array
from npri_jax._core.samples.stack import Stack
from npri_jax._indices.entropies.generalized import AdditiveEntropy
from npri_jax._indices.ginis.family import SpacingKernel
from npri_jax._indices.lorenz.bands import Shares

_WIDE_SPREAD = 0.01
"""Where a draw can be below this part of the greatest, an entropy is above 0.002. Its
formula here is good to a few roundings of 1, and so loses at most three digits."""

_Weights: TypeAlias = Float[Array, "block rows 1"]


def _by_ranks(
    part: _Weights, base: _Weights, stack: Stack, x: list[Array]
) -> Float[Array, "tiles lanes"]:
    return stack.total(part, x) / stack.total(base, x)


def rank_stacks(
    functional: SpacingKernel | Shares, draws: Draws, stack: Stack
) -> OfStack:
    weights = rank_weights(functional, draws.n, draws.unbiased)
    return Partial(_by_ranks, *map(stack.laid_out, weights))


# No term of these two waits for the mean, so no value is stored. XLA takes each
# logarithm from the draw, whose exponential the value is.


def _theil(
    shares: _Weights, stack: Stack, x: list[Array]
) -> Float[Array, "tiles lanes"]:
    mean = stack.total(shares, x)
    entropy = stack.total(shares, (value * jnp.log(value) for value in x))
    return jnp.maximum(entropy / mean - jnp.log(mean), 0)


def _log_deviation(
    shares: _Weights, stack: Stack, x: list[Array]
) -> Float[Array, "tiles lanes"]:
    mean = stack.total(shares, x)
    return jnp.maximum(jnp.log(mean) - stack.total(shares, map(jnp.log, x)), 0)


def entropy_stacks(
    index: AdditiveEntropy, draws: Draws, stack: Stack
) -> OfStack | None:
    if not index.is_logarithmic or draws.least > _WIDE_SPREAD:
        return None
    shares = stack.laid_out(np.full(draws.n, 1 / draws.n))
    return Partial(_theil if index.alpha == 1 else _log_deviation, shares)
