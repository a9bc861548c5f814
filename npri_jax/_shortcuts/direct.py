"""All pairs of a JAX sample: by rotations on a CPU, and by blocks of the kernel's
matrix on an accelerator."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from npri_jax._numerics.backend import Array
from npri_jax._samples.sample import weighted_sum
from npri_jax._shortcuts.pair_forms import PairForm
from npri_jax._shortcuts.rotations import rotation_rows, rotation_slopes, rotation_total
from npri_jax._sums.pairs import PairSums, Wanted


def _by_blocks(
    function: Callable[..., Array], x: Array, masses: Array | None, budget: int
) -> Array:
    length = x.shape[-1]
    height = max(1, min(length, budget // x.size))

    def block(places: Array) -> Array:
        values = function(x.take(places, -1, mode="clip")[..., None], x[..., None, :])
        values = jnp.where(
            places[:, None] == jnp.arange(length, dtype=places.dtype), 0, values
        )
        # Resamples share the kernel's values.
        if masses is not None and masses.ndim > x.ndim:
            return jnp.einsum(
                "...ij,...j->...i", values, masses, precision=lax.Precision.HIGHEST
            )
        return (values if masses is None else values * masses[..., None, :]).sum(-1)

    places = jnp.arange(-(-length // height) * height, dtype=jnp.int32).reshape(
        -1, height
    )
    if len(places) == 1:
        return block(places[0])
    rows = jnp.moveaxis(lax.map(jax.checkpoint(block), places), 0, -2)
    return rows.reshape(*rows.shape[:-2], -1)[..., :length]


def all_pairs(
    kernel: PairForm, x: Array, masses: Array | None, wanted: Wanted, budget: int | None
) -> Array:
    if budget is None:
        return {
            "total": rotation_total,
            "rows": rotation_rows,
            "slopes": rotation_slopes,
        }[wanted](kernel, x, masses)
    rows = _by_blocks(kernel.slope if wanted == "slopes" else kernel, x, masses, budget)
    return weighted_sum(rows, masses) if wanted == "total" else rows


def direct_sums(kernel: PairForm) -> PairSums:
    return PairSums(
        kernel,
        lambda sample, wanted: all_pairs(
            kernel, sample.x, sample.masses, wanted, sample.budget
        ),
    )
