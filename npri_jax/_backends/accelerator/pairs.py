"""All the pairs of a sample, by one broadcast.

XLA fuses a built-in kernel into the sum over its partners, so the matrix of pairs is
never stored, however large it is.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Integer

from npri_jax._backends.accelerator.thresholds import matrix_rows
from npri_jax._backends.common.pair_forms import PairForm
from npri_jax._backends.rounding import ceiling_division
from npri_jax._numerics.backend import Array
from npri_jax._samples.sample import weighted_sum
from npri_jax._sums.pairs import Wanted


def broadcast_pairs(
    kernel: PairForm,
    x: Float[Array, "*#batch length"],
    masses: Float[Array, "*#batch length"] | None,
    wanted: Wanted,
) -> Float[Array, "..."]:
    """The sums that are `wanted`, over pairs of different positions."""
    length = x.shape[-1]
    function = kernel.slope if wanted == "slopes" else kernel
    are_resamples = masses is not None and masses.ndim > x.ndim

    # A gradient computes the pairs again, and so need not store them either.
    @jax.checkpoint
    def row_sums(
        own: Float[Array, "... height"], places: Integer[Array, " height"]
    ) -> Float[Array, "... height"]:
        values = function(own[..., None], x[..., None, :])
        if not kernel.is_zero_at_ties:
            is_diagonal = places[:, None] == jnp.arange(length, dtype=places.dtype)
            values = jnp.where(is_diagonal, 0, values)
        if masses is None:
            return values.sum(-1)
        if are_resamples:  # which share the kernel's values
            return jnp.einsum(
                "...ij,...j->...i", values, masses, precision=lax.Precision.HIGHEST
            )
        return (values * masses[..., None, :]).sum(-1)

    # A matrix product stores its matrix, and so may a user's kernel that does not fuse.
    may_be_stored = are_resamples or not kernel.is_built_in
    height = matrix_rows(length, x.size) if may_be_stored else length
    blocks = ceiling_division(length, height)
    places = jnp.arange(blocks * height, dtype=jnp.int32)
    if blocks == 1:
        rows = row_sums(x, places)
    else:
        # The last block runs past the end, and what it finds there is dropped.
        by_block = lax.map(
            lambda some: row_sums(x.take(some, -1, mode="clip"), some),
            places.reshape(blocks, height),
        )
        rows = jnp.moveaxis(by_block, 0, -2)
        rows = rows.reshape(*rows.shape[:-2], -1)[..., :length]
    return weighted_sum(rows, masses) if wanted == "total" else rows
