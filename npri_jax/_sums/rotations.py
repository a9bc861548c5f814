"""All pairs without a gather: pair a sample with each of its first n / 2 rotations.

Observations run down the first axis and samples along the last, so each step is one vectorized loop.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from npri_jax._numerics.arrays import dot, pad_last, power_of_two, total_down
from npri_jax._numerics.backend import Array, jax_only
from npri_jax._sums.limits import MAX_EVALUATIONS, tuple_count
from npri_jax._sums.pairs import PairKernel, on_diagonal

_GROUP = 6
"""Rotations fused into one pass over memory."""


def _rotated(doubled: Array, shift: Array) -> Array:
    return lax.dynamic_slice_in_dim(doubled, shift, len(doubled) // 2, allow_negative_indices=False)


def _accumulate(kernel: PairKernel, x: Array, masses: Array | None, both_ends: bool) -> Array:
    """Σ mass_j g(x_i, x_j) over the j that follow i in a rotation or, with `both_ends`, over all j ≠ i."""
    if masses is not None:
        x, masses = (jnp.moveaxis(a, -1, 0) for a in jnp.broadcast_arrays(x, masses))
    else:
        x = jnp.moveaxis(x, -1, 0)
    n = len(x)
    features = kernel._features(x)
    doubled, doubled_masses = jax.tree.map(lambda a: jnp.concatenate([a, a]), (features, masses))

    def partners(shift: Array) -> tuple[Array, ...]:
        return tuple(_rotated(a, shift) for a in doubled)

    def one(shift: Array) -> Array:
        # For even n the last rotation meets each of its pairs twice.
        value = kernel._combine(features, partners(shift)) * jnp.where(2 * shift < n, 1, 0.5).astype(x.dtype)
        forward = value if masses is None else value * _rotated(doubled_masses, shift)
        if not both_ends:
            return forward
        backward = value if masses is None else value * masses
        return forward + _rotated(jnp.concatenate([backward, backward]), n - shift)

    def several(first: Array) -> Array:
        shifts = [first + offset for offset in range(_GROUP)]
        if masses is not None:
            return sum(kernel._combine(features, partners(s)) * _rotated(doubled_masses, s) for s in shifts)
        return sum(kernel._combine_two(features, partners(s), partners(s + 1)) for s in shifts[::2])

    grouped = 0 if both_ends else (n - 1) // 2 // _GROUP * _GROUP
    # The odd ones go first: last, XLA would fuse a single one into the reduction, unvectorized.
    result = _add_up(one, range(grouped + 1, n // 2 + 1), jnp.zeros_like(x))
    return _add_up(several, range(1, grouped + 1, _GROUP), result)


def _add_up(term: Callable[[Array], Array], shifts: range, start: Array) -> Array:
    def run(result: Array, some: Array) -> Array:
        return lax.scan(lambda result, shift: (result + jax.checkpoint(term)(shift), None), result, some)[0]

    # Long loops go in two levels, which keeps rounding from growing with n.
    nested = len(shifts) // 32 * 32 if len(shifts) > 256 else 0
    values = jnp.arange(shifts.start, shifts.stop, shifts.step, dtype=jnp.int32)
    if nested:
        zeros = jnp.zeros_like(start)
        start = lax.scan(
            lambda result, some: (result + run(zeros, some), None), start, values[:nested].reshape(-1, 32)
        )[0]
    return run(start, values[nested:]) if len(shifts) > nested else start


@jax_only()
def rotation_rows(kernel: PairKernel, x: Array, masses: Array | None) -> Array:
    return jnp.moveaxis(_accumulate(kernel, x, masses, both_ends=True), 0, -1)


def rotation_total(kernel: PairKernel, x: Array, masses: Array | None) -> Array:
    half = _accumulate(kernel, x, masses, both_ends=False)
    return 2 * (total_down(half) if masses is None else dot(jnp.moveaxis(half, 0, -1), masses))


def distinct_rows(kernel: PairKernel, x: np.ndarray, masses: np.ndarray | None) -> np.ndarray:
    """Row sums for a sorted NumPy vector, from its distinct values; NaN if those are past the work limit."""
    masses = np.ones_like(x) if masses is None else masses
    starts = np.flatnonzero(np.diff(x, prepend=-1))
    if tuple_count(len(starts), 2, repeated=False) > MAX_EVALUATIONS:
        return np.full_like(masses, np.nan)
    merged, extra = np.add.reduceat(masses, starts, axis=-1), max(32, power_of_two(len(starts))) - len(starts)
    rows = rotation_rows(kernel, pad_last(x[starts], 0, extra), pad_last(merged, 0, extra))[..., : len(starts)]
    runs = np.diff(starts, append=len(x))
    return rows.repeat(runs, axis=-1) + (merged.repeat(runs, axis=-1) - masses) * on_diagonal(kernel, x)
