"""Random draws by inversion, through a piecewise polynomial for the log of the
quantile.

Rejection sampling does not vectorize, and inversion does. Its argument is a standard
exponential, Y = -log P(X > x), which resolves both tails and can be drawn already in
order. Each octave of Y has 16 pieces. So the float's exponent and its four leading
mantissa bits are the number of its piece, and no logarithm of Y is taken.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Integer, UInt

from npri_jax._base.arrays.last_axis import cumsum, matmul, take_in_bounds
from npri_jax._base.arrays.library import Array, DType, cast_like, namespace
from npri_jax._base.numerics import random
from npri_jax._base.numerics.elementary import horner, integer_type, log, reinterpret
from npri_jax._base.numerics.quadrature import chebyshev_rule

# A table covers Y from 2^-64 to 2^6. The probability outside is 5e-20.
_LOWEST = -64
_HIGHEST = 6
_PIECE_BITS = 4
_PIECES = 2**_PIECE_BITS


def tabulate_quantiles(
    log_quantile: Callable[[Array], Array], reference: Float[Array, "..."], dtype: DType
) -> Float[Array, "degree piece"]:
    """Each piece's polynomial in t from -1 to 1, lowest power first.

    It is good to the rounding of `dtype`, and has the type of `reference`.
    """
    node_count = 8 if np.dtype(dtype).itemsize == 8 else 5
    nodes, to_coefficients, to_powers = chebyshev_rule(node_count)
    mantissas = 1 + (np.arange(_PIECES) + (nodes[:, None] + 1) / 2) / _PIECES
    octaves = 2.0 ** np.arange(_LOWEST, _HIGHEST)
    points = (mantissas[:, None, :] * octaves[:, None]).reshape(node_count, -1)
    values = log_quantile(cast_like(points, reference))

    # Only the change within a piece is fitted, as the matrices magnify rounding.
    series = matmul(cast_like(to_coefficients, values), values - values[0])
    change = matmul(cast_like(to_powers, values), series)
    return namespace(values).concatenate([change[:1] + values[0], change[1:]])


class StepTable(NamedTuple):
    """The table of a discrete law or a histogram. It gives the values themselves, so
    their ratios stay exact."""

    values: Float[Array, " values"]
    """Ascending."""
    ends: Float[Array, " values-1"]
    """The exponential at which each value gives way to the next."""
    starts: Float[Array, " values"] | None = None
    """For a histogram, whose `values` are its bins' lower edges: the exponential at
    which each bin begins."""
    rises: Float[Array, " values"] | None = None
    """And each bin's width, over its share of the chance that is left from it on."""

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def _position(
        self, exponentials: Float[Array, "*shape"]
    ) -> Integer[Array, "*shape"]:
        """How many of the `ends` each exponential has reached."""
        if namespace(self.ends, exponentials) is np:
            return np.searchsorted(self.ends, exponentials, "right")
        # A binary search with its steps written out, so that XLA fuses them.
        position = jnp.zeros(exponentials.shape, np.int32)
        candidates = len(self.values)
        while candidates > 1:
            half = candidates // 2
            is_past_half = (
                take_in_bounds(self.ends, position + (half - 1)) <= exponentials
            )
            position = jnp.where(is_past_half, position + half, position)
            candidates -= half
        return position

    def at(self, exponentials: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The value that each exponential draws."""
        position = self._position(exponentials)
        values = take_in_bounds(self.values, position)
        if self.starts is None or self.rises is None:
            return values
        # Of the chance that was left at the bin's start, this much lies below the draw.
        used = -namespace(values).expm1(
            take_in_bounds(self.starts, position) - exponentials
        )
        return values + take_in_bounds(self.rises, position) * used


DrawTable: TypeAlias = Array | StepTable
"""Of a population's values over some constant."""


class InOwnUnit(NamedTuple):
    """The table of a population's very values, whose samples are not to be rescaled."""

    table: DrawTable

    @property
    def dtype(self) -> np.dtype:
        return self.table.dtype


AnyTable: TypeAlias = DrawTable | InOwnUnit


def raw_draws(
    table: AnyTable, exponentials: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """The draws as the table gives them: values from a `StepTable`, and else logs."""
    if isinstance(table, InOwnUnit):
        return raw_draws(table.table, exponentials)
    if isinstance(table, StepTable):
        return table.at(exponentials)
    return look_up(table, exponentials)


def sample_values(
    table: AnyTable,
    draws: Float[Array, "*#shape"],
    top: Float[Array, "*#shape"],
    exp: Callable[[Array], Array] = jnp.exp,
) -> Float[Array, "*#shape"]:
    """From `raw_draws`, each value over the greatest of its sample, or in its unit.

    A sample that is all zero has no index, and is NaN either way.
    """
    if not isinstance(table, InOwnUnit):
        return draws / top if isinstance(table, StepTable) else exp(draws - top)
    if isinstance(table.table, StepTable):
        return jnp.where(top > 0, draws, np.nan)
    return jnp.exp(draws)


def look_up(
    table: Float[Array, "degree piece"], exponentials: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """log(X / mean) at each exponential."""
    xp = namespace(table, exponentials)
    just_below_end = 2.0**_HIGHEST * (1 - 2.0**-20)
    inside = xp.clip(exponentials, 2.0**_LOWEST, just_below_end)

    info = np.finfo(exponentials.dtype)
    bias = info.maxexp - 1
    bits = reinterpret(inside, integer_type(inside))
    low_bit_count = info.nmant - _PIECE_BITS
    first_piece = (bias + _LOWEST) << _PIECE_BITS
    piece = (bits >> low_bit_count) - first_piece

    # The low bits are the place within the piece. As the mantissa of a float with the
    # exponent of 1.0, they give a number from 1 to 2.
    low_bits = bits & ((1 << low_bit_count) - 1)
    place_bits = (low_bits << _PIECE_BITS) | (bias << info.nmant)
    t = 2 * reinterpret(place_bits, inside.dtype) - 3

    coefficients = [take_in_bounds(row, piece) for row in xp.asarray(table)]
    return horner(coefficients, t)


def least_ratio(table: DrawTable) -> float:
    """The least draw that the table can give, over the greatest."""
    if isinstance(table, StepTable):
        # A histogram's table ends at 1.
        greatest = table.values[-1] if table.rises is None else 1
        return float(table.values[0] / greatest)
    first_piece_at_start = table[::2, 0].sum() - table[1::2, 0].sum()
    last_piece_at_end = table[:, -1].sum()
    return math.exp(first_piece_at_start - last_piece_at_end)


def exponential_spacing(
    uniform: Float[Array, "*#shape"],
    rank: Integer[Array, "*#shape"],
    n: Integer[Array, "*#shape"] | int,
) -> Float[Array, "*#shape"]:
    """The step up to this rank in a sorted exponential sample of n, or 0 past n.

    By Rényi's representation the steps are independent exponentials, each divided by
    the number of values that are still to come.
    """
    xp = namespace(uniform)
    to_come = xp.maximum(n - rank, 1).astype(uniform.dtype)
    scale = xp.where(rank < n, 1 / to_come, 0).astype(uniform.dtype)
    return -log(uniform) * scale


def ordered_exponentials(
    key: UInt[Array, "2"],
    numbers: Integer[Array, " samples"],
    length: int,
    dtype: DType,
    n: Integer[Array, "..."] | None = None,
) -> Float[Array, "length samples"]:
    """Sorted exponential samples, one in each column, made with no sort.

    Column r is fixed by the key and `numbers[r]`. With `n` < length, the rows past `n`
    repeat the largest value.
    """
    ranks = namespace(key, numbers).arange(length, dtype=np.int32)
    uniforms = random.uniform(key, ranks, numbers[:, None], dtype)
    return cumsum(exponential_spacing(uniforms, ranks, length if n is None else n)).T
