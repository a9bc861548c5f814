"""Any index that a user writes as a function of sorted values and their masses.

This family gives a value and nothing else. Effects and population values are the
protocol's own.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Float, PyTree

from npri_jax._base.arrays.control import rowwise
from npri_jax._base.arrays.library import Array, stop_gradient
from npri_jax._base.arrays.tree import STATIC
from npri_jax._base.numerics.elementary import binary_scale
from npri_jax._core.protocol.functional import Needs
from npri_jax._core.protocol.plug_in import PlugIn
from npri_jax._core.samples.compiled import through_xla
from npri_jax._core.samples.sample import Sample


class MassFunction(PlugIn):
    function: Callable[..., Array] = dataclasses.field(metadata=STATIC)
    """Of the parameters, the sorted values, and masses that sum to 1."""
    parameters: PyTree
    own_needs: Needs = dataclasses.field(metadata=STATIC)

    @property
    def needs(self) -> Needs:
        return self.own_needs

    def value(self, sample: Sample) -> Float[Array, "*batch"]:
        return through_xla(Partial(_value, self), sample)


def _with_exact_sums(
    masses: Float[Array, "*batch length"], sample: Sample
) -> Float[Array, "*batch length"]:
    """The masses, rounded so that their running sums are exact in any order.

    Eighteen masses of 1/20 would otherwise add up to just under 0.9, and a quantile
    would be read one value late. Masses that such rounding would spoil stay.
    """
    step = float(np.finfo(masses.dtype).epsneg)
    running = stop_gradient(jnp.cumsum(sample.every_mass, -1))
    # XLA would multiply by the reciprocal of a known total, which rounds twice.
    total = lax.optimization_barrier(jnp.broadcast_to(running[..., -1:], running.shape))
    on_grid = jnp.ceil(running / total / step) * step
    rounded = jnp.diff(on_grid, prepend=0, axis=-1)
    fixed = stop_gradient(masses)
    is_near = (abs(rounded - fixed) <= 1e-3 * fixed).all(-1, keepdims=True)
    return jnp.where(is_near, rounded + (masses - fixed), masses)


def _value(index: MassFunction, sample: Sample) -> Float[Array, "*batch"]:
    function = functools.partial(index.function, index.parameters)
    masses = sample.every_mass / sample.total_mass
    if index.facts.effects_mislead:
        masses = _with_exact_sums(masses, sample)
    # Its probe has tried values near 1. NumPy input need not have been scaled so far.
    x = sample.x * binary_scale(sample.x.max(-1, keepdims=True))[1]
    return rowwise(function, x, masses)
