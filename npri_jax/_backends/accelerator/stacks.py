"""A study's estimates from a `Stack`, by sums that XLA fuses with the draws.

Each shortcut runs on the host. It gives a pytree that estimates the samples of a stack,
and whose arrays carry all that depends on n. Absolute accuracy is enough.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float

from npri_jax._backends.accelerator.thresholds import STACKED_SIZE
from npri_jax._backends.common.rank_weights import rank_weights
from npri_jax._backends.jobs import Draws, OfStack
from npri_jax._base.arrays.last_axis import pad_last
from npri_jax._base.arrays.library import Array, cast_like
from npri_jax._base.arrays.parameters import to_host
from npri_jax._core.samples.stack import Stack
from npri_jax._indices.entropies.family import Entropy
from npri_jax._indices.entropies.generalized import AdditiveEntropy
from npri_jax._indices.ginis.family import SpacingKernel
from npri_jax._indices.lorenz.bands import Shares

_WIDE_SPREAD = 0.5
"""Where the least draw can be below this part of the greatest, the Theil index is above
1e-4. A formula that is good to 1e-16 then keeps twelve of its digits."""


def _by_ranks(
    weights: Float[Array, "2 ranks"], stack: Stack, x: Float[Array, "rows block lanes"]
) -> Float[Array, "tiles lanes"]:
    """The ratio of two weighted sums."""
    part, base = jnp.take(weights, stack.ranks, axis=1, mode="clip")
    return stack.total(part * x) / stack.total(base * x)


def rank_stacks(functional: SpacingKernel | Shares, draws: Draws) -> OfStack:
    weights = np.stack(rank_weights(functional, draws.n, draws.unbiased))
    # Filled up with zeros to the one length that the compiled code takes.
    filled = pad_last(weights, 0, STACKED_SIZE - draws.n)
    return Partial(_by_ranks, filled.astype(draws.dtype))


def _theil_in_one_pass(
    stack: Stack, x: Float[Array, "rows block lanes"]
) -> Float[Array, "tiles lanes"]:
    """Σ x log x / Σ x - log(mean). No term waits for the mean, so no value is
    stored."""
    amount = stack.total(x)
    mean = amount / cast_like(stack.n, amount)
    # XLA takes this logarithm from the draw, whose exponential x is.
    theil = stack.total(x * jnp.log(x)) / amount - jnp.log(mean)
    return jnp.maximum(theil, 0)


def theil_stacks(index: AdditiveEntropy, draws: Draws) -> OfStack | None:
    is_theil = index.is_logarithmic and index.alpha == 1
    keeps_digits = draws.dtype == np.float64 and 1e-300 < draws.least < _WIDE_SPREAD
    return Partial(_theil_in_one_pass) if is_theil and keeps_digits else None


def _entropy_of(
    index: Entropy, stack: Stack, x: Float[Array, "rows block lanes"]
) -> Float[Array, "tiles lanes"]:
    n = cast_like(stack.n, x)
    mean = stack.total(x) / n
    least = stack.total(jnp.where(stack.ranks == 0, x, 0))
    shift = index.shift_for(lambda: (least / mean)[..., None])
    shift = jnp.broadcast_to(shift, (*mean.shape, 1))[..., 0]
    terms = index.terms(x / stack.each(mean), stack.each(shift))
    return index.index_at(stack.total(terms) / n, shift)


def entropy_stacks(index: Entropy, draws: Draws) -> OfStack:
    return Partial(_entropy_of, to_host(index, draws.dtype))
