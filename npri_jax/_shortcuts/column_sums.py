"""Kernel indices of a study's samples, for any n.

Each function first takes what the host prepared.
"""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial

from npri_jax._numerics.arrays import add_up, matmul, pad_last
from npri_jax._numerics.backend import Array, cast_like
from npri_jax._run.thresholds import HELD_RANKS, RANK_BLOCK, RANK_ROWS
from npri_jax._samples.columns import Columns
from npri_jax._shortcuts.expansion import Expansion, chebyshev_terms
from npri_jax._shortcuts.pair_forms import Features, PairForm

SERIES_LENGTHS = 8**2, 11**2
"""Squares, since each term is a product from two lists."""


def by_ranks(weights: Array, columns: Columns) -> Array:
    """Σ weights[rank] x / mean."""

    def terms(i: Array) -> Array:
        own = lax.dynamic_slice_in_dim(
            weights, i * RANK_BLOCK, RANK_BLOCK, allow_negative_indices=False
        )
        return own[:, None] * columns.block(i)

    return columns.total(terms) / columns.mean()


def _ratio_by_ranks(part: Array, base: Array, columns: Columns) -> Array:
    return by_ranks(part, columns) / by_ranks(base, columns)


def _rank_row(weights: Array, dtype: np.dtype) -> Array:
    return pad_last(weights, 0, RANK_ROWS - len(weights)).astype(dtype)


def linear_in_ranks(part: Array, base: Array, dtype: np.dtype) -> Partial:
    """Σ part x / Σ base x."""
    if (base == base[0]).all():
        return Partial(by_ranks, _rank_row(part / base.sum(), dtype))
    return Partial(_ratio_by_ranks, _rank_row(part, dtype), _rank_row(base, dtype))


def _mean_over_deletions(weights: Array, at_equality: Array, columns: Columns) -> Array:
    """Without one value, those above it move down a rank. `weights` has the part and
    the base, as they are, and as they are a rank higher."""

    def terms(i: Array) -> list[Array]:
        own = lax.dynamic_slice_in_dim(
            weights, i * RANK_BLOCK, RANK_BLOCK, 1, allow_negative_indices=False
        )
        return [
            own[:, k, None] * columns.rows(i * RANK_BLOCK + k, 1)
            for k in range(RANK_BLOCK)
        ]

    def step(i: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        below, above, total = state
        for k, term in enumerate(terms(i)):
            rank = i * RANK_BLOCK + k
            above = above - term[2:]
            part, base = below + jnp.where(rank < columns.n - 1, above, 0)
            ratio = jnp.where(
                base > 0, part / base, jnp.where(part > 0, np.inf, at_equality)
            )
            below = below + term[:2]
            total = total + jnp.where(rank < columns.n, ratio, 0)
        return below, above, total

    zeros: Array = jnp.zeros((2, columns.buffer.shape[1]), columns.buffer.dtype)
    above = columns.fold(lambda i, sums: sums + add_up(terms(i))[2:], zeros)
    return columns.fold(step, (zeros, above, zeros[0]))[2] / cast_like(columns.n, zeros)


def deleting_by_ranks(
    part: Array, base: Array, at_equality: Array, dtype: np.dtype
) -> Partial:
    """The mean of Σ part x / Σ base x over the samples that lack one value."""
    rows = [
        _rank_row(pad_last(weights, shift, 0), dtype)
        for shift in (0, 1)
        for weights in (part, base)
    ]
    return Partial(_mean_over_deletions, np.stack(rows), at_equality.astype(dtype))


def _over_pairs(half: Array, columns: Columns) -> Array:
    n = cast_like(columns.n, half)
    return half / (n * (n - 1) * columns.mean())


def by_pairs(kernel: PairForm, columns: Columns) -> Array:
    return _meeting(
        kernel, columns, lambda rank, count: kernel.features(columns.rows(rank, count))
    )


def by_held_pairs(kernel: PairForm, columns: Columns) -> Array:
    """The same up to n = HELD_RANKS, with each observation's features computed once."""

    def hold(i: Array, held: Features) -> Features:
        new = zip(held, kernel.features(columns.block(i)), strict=True)
        return tuple(
            lax.dynamic_update_slice_in_dim(
                *two, i * RANK_BLOCK, 0, allow_negative_indices=False
            )
            for two in new
        )

    empty: Features = tuple(
        map(jnp.zeros_like, kernel.features(columns.buffer[:HELD_RANKS]))
    )
    held = columns.fold(hold, empty)
    parts = [Columns(part, np.zeros((), np.int32), columns.n) for part in held]
    return _meeting(
        kernel,
        columns,
        lambda rank, count: tuple(part.rows(rank, count) for part in parts),
    )


def _with_block(kernel: PairForm, own: Features, rows: list[Features]) -> Array:
    twos = [kernel.combine_two(own, *rows[k : k + 2]) for k in range(1, len(rows), 2)]
    return add_up([kernel.combine(own, rows[0]), *twos])


def _meeting(
    kernel: PairForm, columns: Columns, features: Callable[[Array, int], Features]
) -> Array:
    """Each block meets every row before it, and then its own."""

    def rows(j: Array) -> list[Features]:
        """Each from the buffer itself: XLA vectorizes a row of a slice badly."""
        return [features(j * RANK_BLOCK + k, 1) for k in range(RANK_BLOCK)]

    def terms(i: Array) -> Array:
        own = features(i * RANK_BLOCK, RANK_BLOCK)
        places = np.arange(RANK_BLOCK)[:, None]

        def meet(j: Array, sums: Array) -> Array:
            return sums + _with_block(kernel, own, rows(j))

        within = add_up(
            jnp.where(places > k, kernel.combine(own, row), 0)
            for k, row in enumerate(rows(i)[:-1])
        )
        return lax.fori_loop(np.int32(0), i, meet, within)

    return _over_pairs(columns.total(terms), columns)


def deleting_by_pairs(kernel: PairForm, at_equality: Array, columns: Columns) -> Array:
    """The mean of `by_pairs` over the samples that lack one value. The largest stays
    apart, so that nothing cancels."""
    rest = columns._replace(n=columns.n - 1)
    top = kernel.features(columns.rows(columns.n - 1, 1))
    amount = rest.total(rest.block)
    whole = rest.n // RANK_BLOCK

    def partners(j: Array) -> list[Features]:
        return [
            kernel.features(rest.rows(j * RANK_BLOCK + k, 1)) for k in range(RANK_BLOCK)
        ]

    def step(i: Array, sums: Array) -> Array:
        x = rest.block(i)
        own = kernel.features(x)

        def meet(j: Array, rows: Array) -> Array:
            return rows + _with_block(kernel, own, partners(j))

        last = (
            jnp.where(whole * RANK_BLOCK + k < rest.n, kernel.combine(own, row), 0)
            for k, row in enumerate(partners(whole))
        )
        rows = lax.fori_loop(
            np.int32(0), whole, meet, add_up(last) - kernel.combine(own, own)
        )
        with_top = kernel.combine(own, top)
        inverse = 1 / (amount - x + 1)
        terms = jnp.stack([rows / 2, with_top, inverse, (rows + with_top) * inverse])
        return sums + jnp.where(rest.ranks(i) < rest.n, terms, 0)

    zeros: Array = jnp.zeros((4, RANK_BLOCK, len(amount)), amount.dtype)
    pairs, with_top, inverses, lost = rest.fold(step, zeros).sum(1)
    n = cast_like(columns.n, amount)
    without_top = jnp.where(amount > 0, pairs / amount, at_equality * (n - 2))
    return ((pairs + with_top) * inverses - lost + without_top) / (n * (n - 2))


@functools.cache
def _from_products(count: int) -> np.ndarray:
    """The matrix that gives each T_k from the products T_(a P) T_b = (T_(a P + b) +
    T_|a P - b|) / 2."""
    products = np.zeros((count, count))
    for k in range(count):
        np.add.at(products[k], [k, abs(k - 2 * (k % math.isqrt(count)))], 0.5)
    return np.linalg.inv(products)


def in_products(series: Expansion) -> Expansion:
    """For `by_moments`, where two short lists of terms cost less than a long one."""
    change = _from_products(len(series.coefficients))
    return series._replace(coefficients=change.T @ series.coefficients @ change)


def by_moments(series: Expansion, diagonal: Array, columns: Columns) -> Array:
    """In linear time, and always in float64."""
    root = math.isqrt(len(series.coefficients))

    def add(i: Array, moments: Array) -> Array:
        *fine, last = chebyshev_terms(
            series.place(columns.block(i).astype(np.float64)), root + 1
        )
        coarse = jnp.where(
            columns.ranks(i) < columns.n, jnp.stack(chebyshev_terms(last, root)), 0
        )
        return moments + add_up(
            coarse[:, None, k] * jnp.stack(fine)[:, k] for k in range(RANK_BLOCK)
        )

    zeros: Array = jnp.zeros((root, root, columns.buffer.shape[1]), np.float64)
    moments = columns.fold(add, zeros).reshape(root**2, -1)
    half = (moments * matmul(series.coefficients, moments)).sum(0) / 2
    return (_over_pairs(half, columns) - diagonal / (2 * (columns.n - 1))).astype(
        columns.buffer.dtype
    )
