"""All pairs without a gather: pair a sample with each of its first n / 2 rotations.

Observations run down the first axis and samples along the last, so each step is one vectorized loop.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax

from npri_jax._numerics.arrays import matmul
from npri_jax._numerics.backend import Array, jax_only
from npri_jax._sums.pairs import PairKernel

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

    def term(shift: Array) -> Array:
        value = kernel._combine(features, tuple(_rotated(a, shift) for a in doubled))
        forward = value if masses is None else value * _rotated(doubled_masses, shift)
        if not both_ends:
            return forward
        backward = value if masses is None else value * masses
        return forward + _rotated(jnp.concatenate([backward, backward]), n - shift)

    return _over_shifts(term, n, 1 if both_ends else _GROUP, jnp.zeros_like(x))


def _over_shifts(term: Callable[[Array], Array], n: int, group: int, zeros: Array) -> Array:
    last = n // 2

    def weighted(shift: Array) -> Array:
        # For even n the last rotation meets each of its pairs twice.
        weight = jnp.where(2 * shift < n, 1.0, jnp.where(2 * shift == n, 0.5, 0.0)).astype(zeros.dtype)
        return weight * term(jnp.minimum(shift, last))

    # The group size that wastes the fewest rotations past the last, then the largest.
    group = min(range(min(group, last), min(group, last) // 2, -1), key=lambda size: -last % size)

    @jax.checkpoint
    def fused(first: Array) -> Array:
        return sum((weighted(first + offset) for offset in range(1, group)), weighted(first))

    def run(firsts: Array) -> Array:
        return lax.scan(lambda result, first: (result + fused(first), None), zeros, firsts)[0]

    firsts = jnp.arange(1, last + 1, group, dtype=jnp.int32)
    if len(firsts) <= 256:
        return run(firsts)
    # Two levels keep rounding from growing with n.
    firsts = jnp.pad(firsts, (0, -len(firsts) % 32), constant_values=n).reshape(-1, 32)
    return lax.scan(lambda result, some: (result + run(some), None), zeros, firsts)[0]


@jax_only()
def rotation_rows(kernel: PairKernel, x: Array, masses: Array | None) -> Array:
    return jnp.moveaxis(_accumulate(kernel, x, masses, both_ends=True), 0, -1)


@jax_only()
def rotation_total(kernel: PairKernel, x: Array, masses: Array | None) -> Array:
    half = jnp.moveaxis(_accumulate(kernel, x, masses, both_ends=False), 0, -1)
    if masses is not None:
        return 2 * (half * masses).sum(-1)
    return 2 * (matmul(half, jnp.ones(x.shape[-1], x.dtype)) if x.shape[-1] <= 256 else half.sum(-1))
