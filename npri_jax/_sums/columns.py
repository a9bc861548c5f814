"""Kernel indices of a study's samples, for any n. Each function first takes what the host prepared."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax

from npri_jax._numerics.arrays import add_up, matmul
from npri_jax._numerics.backend import Array, like
from npri_jax._samples.columns import Columns
from npri_jax._schedule import HELD_RANKS, RANK_BLOCK
from npri_jax._sums.expansion import Expansion, chebyshev_terms
from npri_jax._sums.pairs import Features, Pairwise

SERIES_LENGTHS = 8**2, 11**2
"""Squares, since each term is a product from two lists."""


def by_ranks(weights: Array, columns: Columns) -> Array:
    """Σ weights[rank] x / mean."""

    def terms(i: Array) -> Array:
        own = lax.dynamic_slice_in_dim(weights, i * RANK_BLOCK, RANK_BLOCK, allow_negative_indices=False)
        return own[:, None] * columns.block(i)

    return columns.total(terms) / columns.mean()


def _over_pairs(half: Array, columns: Columns) -> Array:
    n = like(columns.n, half)
    return half / (n * (n - 1) * columns.mean())


def by_pairs(kernel: Pairwise, columns: Columns) -> Array:
    return _meeting(kernel, columns, lambda rank, count: kernel.features(columns.rows(rank, count)))


def holds_features(n: int) -> bool:
    return n <= HELD_RANKS


def by_held_pairs(kernel: Pairwise, columns: Columns) -> Array:
    """The same where `holds_features`, with each observation's features computed once."""

    def hold(i: Array, held: Features) -> Features:
        new = zip(held, kernel.features(columns.block(i)), strict=True)
        return tuple(
            lax.dynamic_update_slice_in_dim(*two, i * RANK_BLOCK, 0, allow_negative_indices=False) for two in new
        )

    empty: Features = tuple(map(jnp.zeros_like, kernel.features(columns.buffer[:HELD_RANKS])))
    held = columns.fold(hold, empty)
    parts = [Columns(part, np.zeros((), np.int32), columns.n) for part in held]
    return _meeting(kernel, columns, lambda rank, count: tuple(part.rows(rank, count) for part in parts))


def _meeting(kernel: Pairwise, columns: Columns, features: Callable[[Array, int], Features]) -> Array:
    """Each block meets every row before it, and then its own."""

    def rows(j: Array) -> list[Features]:
        """Each from the buffer itself: XLA vectorizes a row of a slice badly."""
        return [features(j * RANK_BLOCK + k, 1) for k in range(RANK_BLOCK)]

    def terms(i: Array) -> Array:
        own, places = features(i * RANK_BLOCK, RANK_BLOCK), np.arange(RANK_BLOCK)[:, None]

        def meet(j: Array, sums: Array) -> Array:
            first, *rest = rows(j)
            twos = [kernel.combine_two(own, *rest[k : k + 2]) for k in range(0, len(rest), 2)]
            return sums + add_up([kernel.combine(own, first), *twos])

        within = add_up(jnp.where(places > k, kernel.combine(own, row), 0) for k, row in enumerate(rows(i)[:-1]))
        return lax.fori_loop(np.int32(0), i, meet, within)

    return _over_pairs(columns.total(terms), columns)


@functools.cache
def _from_products(count: int) -> np.ndarray:
    """The matrix that gives each T_k from the products T_(a P) T_b = (T_(a P + b) + T_|a P - b|) / 2."""
    products = np.zeros((count, count))
    for k in range(count):
        np.add.at(products[k], [k, abs(k - 2 * (k % math.isqrt(count)))], 0.5)
    return np.linalg.inv(products)


def in_products(series: Expansion) -> Expansion:
    """For `by_moments`, where a product of two short lists of terms is cheaper than one long list."""
    change = _from_products(len(series.coefficients))
    return series._replace(coefficients=change.T @ series.coefficients @ change)


def by_moments(series: Expansion, diagonal: Array, columns: Columns) -> Array:
    """In linear time, and always in float64."""
    root = math.isqrt(len(series.coefficients))

    def add(i: Array, moments: Array) -> Array:
        *fine, last = chebyshev_terms(series.place(columns.block(i).astype(np.float64)), root + 1)
        coarse = jnp.where(columns.ranks(i) < columns.n, jnp.stack(chebyshev_terms(last, root)), 0)
        return moments + add_up(coarse[:, None, k] * jnp.stack(fine)[:, k] for k in range(RANK_BLOCK))

    zeros: Array = jnp.zeros((root, root, columns.buffer.shape[1]), np.float64)
    moments = columns.fold(add, zeros).reshape(root**2, -1)
    half = (moments * matmul(series.coefficients, moments)).sum(0) / 2
    return (_over_pairs(half, columns) - diagonal / (2 * (columns.n - 1))).astype(columns.buffer.dtype)
