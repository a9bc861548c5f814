"""The observations' effects on an estimate, found by JAX from the estimate alone."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Integer

from npri_jax._base.arrays.library import Array, cast_like, namespace
from npri_jax._base.numerics.elementary import or_one
from npri_jax._core.samples.sample import Sample


class Effects(NamedTuple):
    estimate: Float[Array, "*batch"]
    values: Float[Array, "... length"]
    """Of one observation at each position. Their squares sum to about the variance."""


def zero_where_idle(
    values: Float[Array, "... length"], sample: Sample
) -> Float[Array, "... length"]:
    """An absent position has no effect, and nor has any of a constant sample."""
    xp = namespace(values)
    is_idle = sample.is_constant[..., None]
    if sample.counts is not None:
        is_idle = is_idle | (sample.counts == 0)
    elif xp is np and not is_idle.any():
        return values
    return xp.where(is_idle, 0, values)


def by_differentiation(value: Callable[[Sample], Array], sample: Sample) -> Effects:
    """The delta method's: the derivative in the log of each observation's weight."""
    weights = sample.weights
    shape = jnp.broadcast_shapes(sample.x.shape, sample.every_mass.shape)

    def reweighted(factors: Float[Array, "*batch length"]) -> Float[Array, "..."]:
        own = factors if weights is None else factors * weights
        return value(dataclasses.replace(sample, weights=own))

    # Each row has factors of its own, so one backward pass serves all the rows.
    estimate, pull_back = jax.vjp(reweighted, jnp.ones(shape, sample.x.dtype))
    (by_position,) = pull_back(jnp.ones_like(estimate))
    # A position's weight is that of all its observations.
    return Effects(estimate, by_position / or_one(sample.every_count))


def by_deletion(value: Callable[[Sample], Array], sample: Sample) -> Effects:
    """The jackknife's, from the estimate without each observation in turn."""
    counts = sample.every_count
    positions = jnp.arange(sample.length, dtype=np.int32)

    @jax.checkpoint
    def without(position: Integer[Array, ""]) -> Float[Array, "*batch"]:
        fewer = jnp.maximum(counts - cast_like(positions == position, counts), 0)
        return value(dataclasses.replace(sample, counts=fewer))

    elements = math.prod(jnp.broadcast_shapes(sample.x.shape, sample.every_mass.shape))
    step = sample.target.thresholds.resamples_per_tile(elements, sample.length)
    deleted = jnp.moveaxis(lax.map(without, positions, batch_size=step), 0, -1)
    estimate = value(sample)
    return Effects(estimate, (estimate[..., None] - deleted) * (1 - 1 / sample.n))
