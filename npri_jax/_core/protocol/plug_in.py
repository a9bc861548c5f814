"""An index that needs to give only its value. JAX finds its effects from that."""

from __future__ import annotations

import dataclasses
import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Float, Integer

from npri_jax._base.arrays.library import Array, cast_like
from npri_jax._base.numerics.elementary import or_one
from npri_jax._core.protocol.effects import Effects
from npri_jax._core.protocol.functional import Functional, Statistic
from npri_jax._core.protocol.reweighted import Reweighted
from npri_jax._core.samples.compiled import through_xla
from npri_jax._core.samples.sample import Sample


class PlugIn(Functional, Statistic):
    """A functional that computes nothing ahead, and so is its own statistic."""

    def bind(self, sample: Sample, resampling: bool = False) -> Self:
        return self

    def effects(self, sample: Sample, jackknife: bool) -> Effects:
        """A family that writes them out instead says so in its `facts`."""
        method = _by_deletion if jackknife else _by_differentiation
        return through_xla(Partial(method, self), sample)


def _by_differentiation(index: PlugIn, sample: Sample) -> Effects:
    """The delta method's: the derivative in the log of each observation's weight."""
    weights = sample.weights
    shape = jnp.broadcast_shapes(sample.x.shape, sample.every_mass.shape)

    def reweighted(factors: Float[Array, "*batch length"]) -> Float[Array, "..."]:
        own = factors if weights is None else factors * weights
        return index.value(dataclasses.replace(sample, weights=own))

    # Each row has factors of its own, so one backward pass serves all the rows.
    estimate, pull_back = jax.vjp(reweighted, jnp.ones(shape, sample.x.dtype))
    (by_position,) = pull_back(jnp.ones_like(estimate))
    # A position's weight is that of all its observations.
    return Effects(estimate, by_position / or_one(sample.every_count))


def _by_deletion(index: PlugIn, sample: Sample) -> Effects:
    """The jackknife's, from the estimate without each observation in turn."""
    counts = sample.every_count
    reweighted = Reweighted(index, index, sample)
    positions = jnp.arange(sample.length, dtype=np.int32)

    @jax.checkpoint
    def without(position: Integer[Array, ""]) -> Float[Array, "*batch"]:
        fewer = jnp.maximum(counts - cast_like(positions == position, counts), 0)
        return reweighted.value(dataclasses.replace(sample, counts=fewer))

    elements = math.prod(jnp.broadcast_shapes(sample.x.shape, sample.every_mass.shape))
    step = sample.target.thresholds.resamples_per_tile(elements, sample.length)
    deleted = jnp.moveaxis(lax.map(without, positions, batch_size=step), 0, -1)
    estimate = index.value(sample)
    return Effects(estimate, (estimate[..., None] - deleted) * (1 - 1 / sample.n))
