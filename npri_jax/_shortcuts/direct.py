"""All pairs of a JAX sample: by rotations on a CPU, in blocks on an accelerator."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Integer

from npri_jax._numerics.backend import Array
from npri_jax._run.thresholds import ceiling_division
from npri_jax._samples.sample import Sample, weighted_sum
from npri_jax._shortcuts.pair_forms import PairForm
from npri_jax._shortcuts.rotations import rotation_rows, rotation_slopes, rotation_total
from npri_jax._sums.pairs import PairSums, Wanted


def _by_blocks(
    function: Callable[..., Array],
    x: Float[Array, "*#batch length"],
    masses: Float[Array, "*#batch length"] | None,
    budget: int,
) -> Float[Array, "*#batch length"]:
    """Row sums of the matrix without its diagonal, as many rows at a time as fit."""
    length = x.shape[-1]
    height = max(1, min(length, budget // x.size))

    def block(places: Integer[Array, " height"]) -> Float[Array, "*batch height"]:
        values = function(x.take(places, -1, mode="clip")[..., None], x[..., None, :])
        is_diagonal = places[:, None] == jnp.arange(length, dtype=places.dtype)
        values = jnp.where(is_diagonal, 0, values)
        # Resamples share the kernel's values.
        if masses is not None and masses.ndim > x.ndim:
            return jnp.einsum(
                "...ij,...j->...i", values, masses, precision=lax.Precision.HIGHEST
            )
        return (values if masses is None else values * masses[..., None, :]).sum(-1)

    # The last block runs past the end, and what it finds there is dropped.
    blocks = ceiling_division(length, height)
    places = jnp.arange(blocks * height, dtype=jnp.int32).reshape(blocks, height)
    if blocks == 1:
        return block(places[0])
    rows = jnp.moveaxis(lax.map(jax.checkpoint(block), places), 0, -2)
    return rows.reshape(*rows.shape[:-2], -1)[..., :length]


_BY_ROTATIONS = {
    "total": rotation_total,
    "rows": rotation_rows,
    "slopes": rotation_slopes,
}


def all_pairs(
    kernel: PairForm,
    x: Float[Array, "*#batch length"],
    masses: Float[Array, "*#batch length"] | None,
    wanted: Wanted,
    budget: int | None,
) -> Float[Array, "..."]:
    """`budget` is a sample's: None on a CPU."""
    if budget is None:
        return _BY_ROTATIONS[wanted](kernel, x, masses)
    rows = _by_blocks(kernel.slope if wanted == "slopes" else kernel, x, masses, budget)
    return weighted_sum(rows, masses) if wanted == "total" else rows


def direct_sums(kernel: PairForm) -> PairSums:
    def rows(sample: Sample, wanted: Wanted) -> Float[Array, "..."]:
        return all_pairs(kernel, sample.x, sample.masses, wanted, sample.budget)

    return PairSums(kernel, rows)
