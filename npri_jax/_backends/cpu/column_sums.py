"""Kernel indices of a study's samples, by code that is compiled once for every n.

Each function first takes what the host has prepared, and then the samples as `Columns`.
Its result has an estimate for each lane.
"""

from __future__ import annotations

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Float, Integer

from npri_jax._backends.common.expansion import Expansion, chebyshev_terms
from npri_jax._backends.common.pair_forms import PairForm
from npri_jax._backends.cpu.thresholds import RANK_BLOCK, RANK_ROWS
from npri_jax._base.arrays.last_axis import add_up, matmul, pad_last
from npri_jax._base.arrays.library import Array, cast_like
from npri_jax._core.samples.columns import Columns

SERIES_LENGTHS = 8**2, 11**2
"""The terms of a Chebyshev series. Each is a square; see `in_products`."""


def _block_of(
    by_rank: Float[Array, "*batch ranks"], i: Integer[Array, ""]
) -> Float[Array, "*batch block"]:
    """The entries for the ranks of block i."""
    return lax.dynamic_slice_in_dim(
        by_rank,
        i * RANK_BLOCK,
        RANK_BLOCK,
        by_rank.ndim - 1,
        allow_negative_indices=False,
    )


def by_ranks(
    weights: Float[Array, " ranks"], columns: Columns
) -> Float[Array, " lanes"]:
    """Σ weights[rank] x / mean."""

    def terms(i: Integer[Array, ""]) -> Float[Array, "block lanes"]:
        return _block_of(weights, i)[:, None] * columns.block(i)

    return columns.total(terms) / columns.mean()


def _ratio_by_ranks(
    part: Float[Array, " ranks"], base: Float[Array, " ranks"], columns: Columns
) -> Float[Array, " lanes"]:
    return by_ranks(part, columns) / by_ranks(base, columns)


def _rank_row(weights: Float[Array, " n"], dtype: np.dtype) -> Float[Array, " ranks"]:
    """Filled up with zeros to the one length that the compiled code takes."""
    return pad_last(weights, 0, RANK_ROWS - len(weights)).astype(dtype)


def linear_in_ranks(
    part: Float[Array, " n"], base: Float[Array, " n"], dtype: np.dtype
) -> Partial:
    """Σ part x / Σ base x."""
    if (base == base[0]).all():
        return Partial(by_ranks, _rank_row(part / base.sum(), dtype))
    return Partial(_ratio_by_ranks, _rank_row(part, dtype), _rank_row(base, dtype))


def _mean_over_deletions(
    weights: Float[Array, "4 ranks"], at_equality: Float[Array, ""], columns: Columns
) -> Float[Array, " lanes"]:
    """The mean of Σ part x / Σ base x over the samples that lack one value.

    Without a value, those below it keep their ranks and those above it move down one.
    So the first two rows of `weights` are the part and the base for a value that stays,
    and the last two for one that moves.
    """

    def terms(i: Integer[Array, ""]) -> list[Float[Array, "4 lanes"]]:
        own = _block_of(weights, i)
        return [
            own[:, k, None] * columns.rows(i * RANK_BLOCK + k, 1)
            for k in range(RANK_BLOCK)
        ]

    def delete_each(
        i: Integer[Array, ""],
        state: tuple[
            Float[Array, "2 lanes"], Float[Array, "2 lanes"], Float[Array, " lanes"]
        ],
    ) -> tuple[
        Float[Array, "2 lanes"], Float[Array, "2 lanes"], Float[Array, " lanes"]
    ]:
        below, above, total = state
        for k, term in enumerate(terms(i)):
            rank = i * RANK_BLOCK + k
            above = above - term[2:]
            # Above the largest value, the subtractions have left only rounding.
            part, base = below + jnp.where(rank < columns.n - 1, above, 0)
            with_no_base = jnp.where(part > 0, np.inf, at_equality)
            ratio = jnp.where(base > 0, part / base, with_no_base)
            below = below + term[:2]
            total = total + jnp.where(rank < columns.n, ratio, 0)
        return below, above, total

    zeros: Array = jnp.zeros((2, columns.buffer.shape[1]), columns.buffer.dtype)
    all_moved = columns.fold(lambda i, sums: sums + add_up(terms(i))[2:], zeros)
    *_, total = columns.fold(delete_each, (zeros, all_moved, zeros[0]))
    return total / cast_like(columns.n, zeros)


def deleting_by_ranks(
    part: Float[Array, " n"],
    base: Float[Array, " n"],
    at_equality: Float[Array, ""],
    dtype: np.dtype,
) -> Partial:
    """The mean of Σ part x / Σ base x over the samples that lack one value."""
    rows = [
        _rank_row(pad_last(weights, shift, 0), dtype)
        for shift in (0, 1)
        for weights in (part, base)
    ]
    return Partial(_mean_over_deletions, np.stack(rows), at_equality.astype(dtype))


def _over_pairs(
    half: Float[Array, " lanes"], columns: Columns
) -> Float[Array, " lanes"]:
    """The index, from the kernel's sum over the pairs i < j."""
    n = cast_like(columns.n, half)
    return half / (n * (n - 1) * columns.mean())


def _with_block(
    kernel: PairForm,
    own: Float[Array, "block lanes"],
    rows: list[Float[Array, "1 lanes"]],
) -> Float[Array, "block lanes"]:
    """The kernel's sum over a block's rows as partners: one alone, and the rest by
    twos."""
    twos = [kernel.of_two(own, *rows[k : k + 2]) for k in range(1, len(rows), 2)]
    return add_up([kernel(own, rows[0]), *twos])


def by_pairs(kernel: PairForm, columns: Columns) -> Float[Array, " lanes"]:
    """Each block meets every row before it, and then its own."""

    def rows(j: Integer[Array, ""]) -> list[Float[Array, "1 lanes"]]:
        """Each from the buffer itself: XLA vectorizes a row of a slice badly."""
        return [columns.rows(j * RANK_BLOCK + k, 1) for k in range(RANK_BLOCK)]

    def terms(i: Integer[Array, ""]) -> Float[Array, "block lanes"]:
        own = columns.block(i)
        places = np.arange(RANK_BLOCK)[:, None]

        def meet(
            j: Integer[Array, ""], sums: Float[Array, "block lanes"]
        ) -> Float[Array, "block lanes"]:
            return sums + _with_block(kernel, own, rows(j))

        within = add_up(
            jnp.where(places > k, kernel(own, row), 0)
            for k, row in enumerate(rows(i)[:-1])
        )
        return lax.fori_loop(np.int32(0), i, meet, within)

    return _over_pairs(columns.total(terms), columns)


def deleting_by_pairs(
    kernel: PairForm, at_equality: Float[Array, ""], columns: Columns
) -> Float[Array, " lanes"]:
    """The mean of `by_pairs` over the samples that lack one value.

    Let P be the kernel's sum over all pairs, R_i its sum over the partners of i, and S
    the total. Without i, the index is (P - R_i) / ((n - 2) (S - x_i)). The largest
    value, which is 1, may hold nearly all of S. It stays apart, so that nothing
    cancels.
    """
    rest = columns._replace(n=columns.n - 1)
    top = columns.rows(columns.n - 1, 1)
    amount = rest.total(rest.block)
    full_blocks = rest.n // RANK_BLOCK

    def partners(j: Integer[Array, ""]) -> list[Float[Array, "1 lanes"]]:
        return [rest.rows(j * RANK_BLOCK + k, 1) for k in range(RANK_BLOCK)]

    def add_block(
        i: Integer[Array, ""], sums: Float[Array, "4 block lanes"]
    ) -> Float[Array, "4 block lanes"]:
        own = rest.block(i)

        def meet(
            j: Integer[Array, ""], rows: Float[Array, "block lanes"]
        ) -> Float[Array, "block lanes"]:
            return rows + _with_block(kernel, own, partners(j))

        with_last_block = add_up(
            jnp.where(full_blocks * RANK_BLOCK + k < rest.n, kernel(own, row), 0)
            for k, row in enumerate(partners(full_blocks))
        )
        less_itself = with_last_block - kernel(own, own)
        with_rest = lax.fori_loop(np.int32(0), full_blocks, meet, less_itself)
        with_top = kernel(own, top)
        inverse = 1 / (amount - own + 1)  # 1 / (S - x_i)
        lost = (with_rest + with_top) * inverse  # R_i / (S - x_i)
        terms = jnp.stack([with_rest / 2, with_top, inverse, lost])
        return sums + jnp.where(rest.ranks(i) < rest.n, terms, 0)

    zeros: Array = jnp.zeros((4, RANK_BLOCK, len(amount)), amount.dtype)
    pairs, with_top, inverses, lost = rest.fold(add_block, zeros).sum(1)
    n = cast_like(columns.n, amount)
    without_others = (pairs + with_top) * inverses - lost
    # If only zeros are left, they count as perfectly equal.
    without_top = jnp.where(amount > 0, pairs / amount, at_equality * (n - 2))
    return (without_others + without_top) / (n * (n - 2))


@functools.cache
def _from_products(count: int) -> Float[np.ndarray, "count count"]:
    """The matrix that gives each Chebyshev polynomial T_k from products of two.

    With P² = count and k = a P + b, it inverts T_aP T_b = (T_k + T_|k - 2b|) / 2.
    """
    products = np.zeros((count, count))
    for k in range(count):
        b = k % math.isqrt(count)
        np.add.at(products[k], [k, abs(k - 2 * b)], 0.5)
    return np.linalg.inv(products)


def in_products(series: Expansion) -> Expansion:
    """For `by_moments`, where two short lists of terms cost less than a long one."""
    change = _from_products(len(series.coefficients))
    return series._replace(coefficients=change.T @ series.coefficients @ change)


def by_moments(
    series: Expansion, diagonal: Float[Array, ""], columns: Columns
) -> Float[Array, " lanes"]:
    """In linear time, and always in float64.

    If g(a, b) = Σ c_jk t_j(a) t_k(b), its sum over all i and j is mᵀ c m, where the
    moment m_j sums t_j over the sample. The terms t are those of `in_products`.
    """
    root = math.isqrt(len(series.coefficients))

    def add_block(
        i: Integer[Array, ""], moments: Float[Array, "root root lanes"]
    ) -> Float[Array, "root root lanes"]:
        places = series.place(columns.block(i).astype(np.float64))
        *low_degrees, of_degree_root = chebyshev_terms(places, root + 1)
        # T_a(T_P(u)) is T_aP(u).
        high_degrees = jnp.stack(chebyshev_terms(of_degree_root, root))
        high_degrees = jnp.where(columns.ranks(i) < columns.n, high_degrees, 0)
        return moments + add_up(
            high_degrees[:, None, k] * jnp.stack(low_degrees)[:, k]
            for k in range(RANK_BLOCK)
        )

    zeros: Array = jnp.zeros((root, root, columns.buffer.shape[1]), np.float64)
    moments = columns.fold(add_block, zeros).reshape(root**2, -1)
    half = (moments * matmul(series.coefficients, moments)).sum(0) / 2
    # That sum has each value's pair with itself, which is `diagonal` times the value.
    of_own_pairs = diagonal / (2 * (columns.n - 1))
    estimates = _over_pairs(half, columns) - of_own_pairs
    return estimates.astype(columns.buffer.dtype)
