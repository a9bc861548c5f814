"""Random draws by inversion, through a piecewise polynomial for the log-quantile.

The argument is a standard exponential, Y = -log P(X > x), which resolves both tails and
can be drawn already in order. Its exponent and four leading mantissa bits select the
piece, so no logarithm of Y is taken. Rejection sampling, by contrast, does not
vectorize.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from npri_jax._numerics import random
from npri_jax._numerics.arrays import cumsum, matmul
from npri_jax._numerics.backend import Array, DType, like, namespace
from npri_jax._numerics.elementary import horner, integer_type, log, reinterpret
from npri_jax._numerics.quadrature import chebyshev_rule

_LOWEST, _HIGHEST = -64, 6  # binary exponents of Y; the probability outside is 5e-20
_BITS = 4


def tabulate(
    log_quantile: Callable[[Array], Array], reference: Array, dtype: DType
) -> Array:
    """Power coefficients (degree, piece) good to the rounding of `dtype`, in the type
    of `reference`."""
    nodes, to_coefficients, to_powers = chebyshev_rule(
        8 if np.dtype(dtype).itemsize == 8 else 5
    )
    mantissas = 1 + (np.arange(2**_BITS) + (nodes[:, None] + 1) / 2) / 2**_BITS
    points = (
        mantissas[:, None, :] * 2.0 ** np.arange(_LOWEST, _HIGHEST)[:, None]
    ).reshape(len(nodes), -1)
    values = log_quantile(like(points, reference))
    change = matmul(
        like(to_powers, values),
        matmul(like(to_coefficients, values), values - values[0]),
    )
    return namespace(values).concatenate([change[:1] + values[0], change[1:]])


class Steps(NamedTuple):
    """The table of a discrete law or a histogram. It gives the values themselves, so
    their ratios stay exact."""

    values: Array
    """Ascending, and at most 1."""
    ends: Array
    """The exponential at which each value gives way to the next."""
    starts: Array | None = None
    """For a histogram, whose `values` are its bins' lower edges: the exponential at
    which each bin begins."""
    rises: Array | None = None
    """And each bin's width, over its share of the chance that is left from it on."""

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def _place(self, exponentials: Array) -> Array:
        if namespace(self.ends, exponentials) is np:
            return np.searchsorted(self.ends, exponentials, "right")
        place = jnp.zeros(exponentials.shape, np.int32)
        span = len(self.values)
        while half := span // 2:
            place = jnp.where(
                _read(self.ends, place + (half - 1)) <= exponentials,
                place + half,
                place,
            )
            span -= half
        return place

    def at(self, exponentials: Array) -> Array:
        place = self._place(exponentials)
        values = _read(self.values, place)
        if self.starts is None or self.rises is None:
            return values
        # Of the chance that was left at the bin's start, this much lies below the draw.
        used = -namespace(values).expm1(_read(self.starts, place) - exponentials)
        return values + _read(self.rises, place) * used


def _read(array: Array, places: Array) -> Array:
    if namespace(array, places) is np:
        return array[places]
    return (
        jnp.asarray(array)
        .at[places]
        .get(mode="promise_in_bounds", wrap_negative_indices=False)
    )


Table: TypeAlias = Array | Steps


def levels(table: Table, exponentials: Array) -> Array:
    """The draws, in the form that `scaled` takes."""
    return (
        table.at(exponentials)
        if isinstance(table, Steps)
        else look_up(table, exponentials)
    )


def scaled(
    table: Table, draws: Array, top: Array, exp: Callable[[Array], Array] = jnp.exp
) -> Array:
    """Draws over the greatest of their sample."""
    return draws / top if isinstance(table, Steps) else exp(draws - top)


def look_up(table: Array, exponentials: Array) -> Array:
    xp = namespace(table, exponentials)
    info = np.finfo(exponentials.dtype)
    inside = xp.clip(exponentials, 2.0**_LOWEST, 2.0**_HIGHEST * (1 - 2.0**-20))
    bits = reinterpret(inside, integer_type(inside))
    bias = info.maxexp - 1
    rest = info.nmant - _BITS
    piece = (bits >> rest) - ((bias + _LOWEST) << _BITS)
    place = (
        2
        * reinterpret(
            ((bits & ((1 << rest) - 1)) << _BITS) | (bias << info.nmant), inside.dtype
        )
        - 3
    )
    if xp is np:
        return horner([row.take(piece, mode="wrap") for row in table], place)
    rows = [row.at[piece.astype(np.int32)] for row in jnp.asarray(table)]
    return horner(
        [
            row.get(mode="promise_in_bounds", wrap_negative_indices=False)
            for row in rows
        ],
        place,
    )


def least_ratio(table: Table) -> float:
    """Of two draws: the first piece at -1, over the last at 1."""
    if isinstance(table, Steps):
        return float(table.values[0] / (table.values[-1] if table.rises is None else 1))
    return math.exp(table[::2, 0].sum() - table[1::2, 0].sum() - table[:, -1].sum())


def exponential_spacing(uniform: Array, rank: Array, n: Array | int) -> Array:
    """Rényi's: running sums over the ranks are a sorted exponential sample of n. Ranks
    past n give zero."""
    xp = namespace(uniform)
    return -log(uniform) * xp.where(
        rank < n, 1 / xp.maximum(n - rank, 1).astype(uniform.dtype), 0
    ).astype(uniform.dtype)


def ordered_exponentials(
    key: Array, numbers: Array, length: int, dtype: DType, n: Array | None = None
) -> Array:
    """Sorted exponential samples of shape (length, len(numbers)), with no sort.

    Sample r is fixed by the key and `numbers[r]`. With `n` < length, the rows past it
    repeat the largest.
    """
    ranks = namespace(key, numbers).arange(length, dtype=np.int32)
    uniforms = random.uniform(key, ranks, numbers[:, None], dtype)
    return cumsum(exponential_spacing(uniforms, ranks, length if n is None else n)).T
