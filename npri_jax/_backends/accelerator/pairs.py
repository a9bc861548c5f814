"""All the pairs of a sample, by one broadcast.

XLA fuses a built-in kernel into the sum over its partners, so the matrix of pairs is
not stored, however large it is. Where that is not sure, it is taken in blocks that fit.
"""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Integer, PyTree

from npri_jax._backends.accelerator.thresholds import matrix_rows
from npri_jax._backends.common.pair_forms import PairForm
from npri_jax._base.arrays.control import partial_jvp
from npri_jax._base.arrays.library import Array
from npri_jax._base.arrays.scopes import numpy_rules
from npri_jax._base.rounding import ceiling_division
from npri_jax._core.samples.sample import weighted_sum
from npri_jax._core.sums.pairs import Wanted


def _row_sums(
    is_of_slopes: bool,
    in_blocks: bool,
    kernel: PairForm,
    x: Float[Array, "*#batch length"],
    masses: Float[Array, "*#batch length"] | None,
) -> Float[Array, "*#batch length"]:
    length = x.shape[-1]
    function = kernel.slope if is_of_slopes else kernel

    # A gradient computes each block again, and so keeps only one.
    @jax.checkpoint
    def of_rows(
        own: Float[Array, "... height"], places: Integer[Array, " height"]
    ) -> Float[Array, "... height"]:
        values = function(own[..., None], x[..., None, :])
        if not kernel.is_zero_at_ties:
            is_diagonal = places[:, None] == jnp.arange(length, dtype=places.dtype)
            values = jnp.where(is_diagonal, 0, values)
        if masses is None:
            return values.sum(-1)
        if masses.ndim > x.ndim:  # resamples, which share the kernel's values
            return jnp.einsum(
                "...ij,...j->...i", values, masses, precision=lax.Precision.HIGHEST
            )
        return (values * masses[..., None, :]).sum(-1)

    height = matrix_rows(length, x.size) if in_blocks else length
    blocks = ceiling_division(length, height)
    places = jnp.arange(blocks * height, dtype=jnp.int32)
    if blocks == 1:
        return of_rows(x, places)
    # The last block runs past the end, and what it finds there is dropped.
    by_block = lax.map(
        lambda some: of_rows(x.take(some, -1, mode="clip"), some),
        places.reshape(blocks, height),
    )
    rows = jnp.moveaxis(by_block, 0, -2)
    return rows.reshape(*rows.shape[:-2], -1)[..., :length]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _fused_row_sums(
    is_of_slopes: bool,
    kernel: PairForm,
    x: Float[Array, "*#batch length"],
    masses: Float[Array, "*#batch length"] | None,
) -> Float[Array, "*#batch length"]:
    if is_of_slopes:
        # Or XLA would store the whole matrix of any term that the values have too.
        x = lax.optimization_barrier(x)
    return _row_sums(is_of_slopes, False, kernel, x, masses)


def _in_blocks_jvp(is_of_slopes: bool, primals: PyTree, tangents: PyTree) -> PyTree:
    """JAX's own derivative has several sums that share terms, which XLA may store."""
    with numpy_rules():
        in_blocks = functools.partial(_row_sums, is_of_slopes, True)
        return partial_jvp(in_blocks, primals, tangents)


_fused_row_sums.defjvp(_in_blocks_jvp, symbolic_zeros=True)


def broadcast_pairs(
    kernel: PairForm,
    x: Float[Array, "*#batch length"],
    masses: Float[Array, "*#batch length"] | None,
    wanted: Wanted,
) -> Float[Array, "..."]:
    """The sums that are `wanted`, over pairs of different positions."""
    are_resamples = masses is not None and masses.ndim > x.ndim
    # A matrix product stores its matrix, and so may a user's kernel that does not fuse.
    if are_resamples or not kernel.is_built_in:
        rows = _row_sums(wanted == "slopes", True, kernel, x, masses)
    else:
        rows = _fused_row_sums(wanted == "slopes", kernel, x, masses)
    if wanted == "total":
        return weighted_sum(rows, masses)
    # XLA would put short rows' pairs in one kernel with the variance that follows, and
    # take ten times as long to compile that.
    return lax.optimization_barrier(rows) if wanted == "rows" else rows
