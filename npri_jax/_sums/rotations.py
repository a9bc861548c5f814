"""All pairs without a gather: pair a sample with each of its first n / 2 rotations.

Observations run down the first axis and samples along the last, so each step is one vectorized loop.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from npri_jax._numerics.arrays import add_up, dot, pad_last, total_down
from npri_jax._numerics.backend import Array, via_xla
from npri_jax._schedule import ROTATIONS, padded_length
from npri_jax._sums.combinations import MAX_EVALUATIONS, tuple_count
from npri_jax._sums.pairs import Pairwise, on_diagonal


def _rotated(doubled: Array, shift: Array) -> Array:
    return lax.dynamic_slice_in_dim(doubled, shift, len(doubled) // 2, allow_negative_indices=False)


def _accumulate(kernel: Pairwise, x: Array, masses: Array | None, both_ends: bool) -> Array:
    """Σ mass_j g(x_i, x_j) over the j that follow i in a rotation or, with `both_ends`, over all j ≠ i."""
    if masses is not None:
        x, masses = (jnp.moveaxis(a, -1, 0) for a in jnp.broadcast_arrays(x, masses))
    else:
        x = jnp.moveaxis(x, -1, 0)
    n = len(x)
    features = kernel.features(x)
    doubled, doubled_masses = jax.tree.map(lambda a: jnp.concatenate([a, a]), (features, masses))

    def partners(shift: Array) -> tuple[Array, ...]:
        return tuple(_rotated(a, shift) for a in doubled)

    def one(shift: Array) -> Array:
        # For even n the last rotation meets each of its pairs twice.
        value = kernel.combine(features, partners(shift)) * jnp.where(2 * shift < n, 1, 0.5).astype(x.dtype)
        forward = value if masses is None else value * _rotated(doubled_masses, shift)
        if not both_ends:
            return forward
        backward = value if masses is None else value * masses
        return forward + _rotated(jnp.concatenate([backward, backward]), n - shift)

    def several(first: Array) -> Array:
        shifts = [first + offset for offset in range(ROTATIONS)]
        if masses is not None:
            return add_up(kernel.combine(features, partners(s)) * _rotated(doubled_masses, s) for s in shifts)
        return add_up(kernel.combine_two(features, partners(s), partners(s + 1)) for s in shifts[::2])

    grouped = 0 if both_ends else (n - 1) // 2 // ROTATIONS * ROTATIONS
    # The odd ones go first: last, XLA would fuse a single one into the reduction, unvectorized.
    result = _scan_sum(one, range(grouped + 1, n // 2 + 1), jnp.zeros_like(x))
    return _scan_sum(several, range(1, grouped + 1, ROTATIONS), result)


def _scan_sum(term: Callable[[Array], Array], shifts: range, start: Array) -> Array:
    def run(result: Array, some: Array) -> Array:
        return lax.scan(lambda result, shift: (result + jax.checkpoint(term)(shift), None), result, some)[0]

    # Long loops go in two levels, which keeps rounding from growing with n.
    nested = len(shifts) // 32 * 32 if len(shifts) > 256 else 0
    values = jnp.arange(shifts.start, shifts.stop, shifts.step, dtype=jnp.int32)
    if nested:
        zeros = jnp.zeros_like(start)
        start = lax.scan(lambda sums, some: (sums + run(zeros, some), None), start, values[:nested].reshape(-1, 32))[0]
    return run(start, values[nested:]) if len(shifts) > nested else start


@via_xla()
def rotation_rows(kernel: Pairwise, x: Array, masses: Array | None) -> Array:
    return jnp.moveaxis(_accumulate(kernel, x, masses, both_ends=True), 0, -1)


def rotation_total(kernel: Pairwise, x: Array, masses: Array | None) -> Array:
    half = _accumulate(kernel, x, masses, both_ends=False)
    return 2 * (total_down(half) if masses is None else dot(jnp.moveaxis(half, 0, -1), masses))


def distinct_rows(kernel: Pairwise, x: Array, masses: Array | None) -> np.ndarray:
    """Row sums for a sorted NumPy vector, from its distinct values; NaN if those are past the work limit."""
    masses = np.ones_like(x) if masses is None else masses
    starts = np.flatnonzero(np.diff(x, prepend=-1))
    if tuple_count(len(starts), 2, repeated=False) > MAX_EVALUATIONS:
        return np.full_like(masses, np.nan)
    merged, extra = np.add.reduceat(masses, starts, axis=-1), padded_length(len(starts)) - len(starts)
    rows = rotation_rows(kernel, pad_last(x[starts], 0, extra), pad_last(merged, 0, extra))[..., : len(starts)]
    runs = np.diff(starts, append=len(x))
    return rows.repeat(runs, axis=-1) + (merged.repeat(runs, axis=-1) - masses) * on_diagonal(kernel, x)
