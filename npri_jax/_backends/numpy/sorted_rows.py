"""The Gini of host samples that are values alone, from one sort and two products.

The usual path checks, scales and sums a batch in passes of its own. Here a tile is
sorted while it is in the cache, and its sorted rows show whether they are valid. A row
that may not be gets NaN, and the caller gives it to the usual path, which explains it.

With d a spacing of a sorted sample of n, and u the number of values above that spacing,
the total is Σ d u, and the distances of all pairs add up to Σ d u (n - u). The
latter is also Σ x (2 rank - n - 1), which saves a pass but cancels near equality.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Integer, Num

from npri_jax._backends.numpy import thresholds
from npri_jax._base.arrays.last_axis import dot, total
from npri_jax._base.arrays.library import Array
from npri_jax._base.arrays.threads import together
from npri_jax._core.samples.ragged import Ragged, by_group
from npri_jax._indices.ginis.family import GiniKernel

RowChoice = TypeVar("RowChoice", slice, np.ndarray)

_DOUBLE = np.dtype(np.float64)
_SAFE = 1e-200, 1e200
"""With a total between these, no sum overflows and none loses digits to underflow."""
_NEARLY_EQUAL = 2.0**-5
"""A sum by ranks loses about log₂(1 / Gini) bits, so a Gini below this takes
spacings."""


class _Scratch:
    """One thread's memory. Fresh memory for a tile costs as much as its sort."""

    def __init__(self) -> None:
        self._buffers: dict[str, np.ndarray] = {}

    def array(
        self, name: str, shape: tuple[int, ...], dtype: np.dtype
    ) -> Num[np.ndarray, "rows n"]:
        size = shape[0] * shape[1]
        buffer = self._buffers.get(name)
        if buffer is None or len(buffer) < size:
            buffer = self._buffers[name] = np.empty(size, dtype)
        return buffer[:size].reshape(shape)

    def copy(
        self, name: str, rows: Num[np.ndarray, "rows n"], dtype: np.dtype
    ) -> Num[np.ndarray, "rows n"]:
        copied = self.array(name, rows.shape, dtype)
        copied[...] = rows
        return copied

    def in_double(self, rows: Num[np.ndarray, "rows n"]) -> Float[np.ndarray, "rows n"]:
        return rows if rows.dtype == _DOUBLE else self.copy("widened", rows, _DOUBLE)


class _Sums(NamedTuple):
    """By row."""

    least: Float[Array, " rows"]
    total: Float[Array, " rows"]
    distances: Float[Array, " rows"]

    def ginis(
        self, n: Num[Array, " rows"] | int, unbiased: bool
    ) -> Float[Array, " rows"]:
        """NaN where in doubt. A NaN or an infinity has reached its row's total."""
        smallest, largest = _SAFE
        is_safe = (self.least >= 0) & (self.total > smallest) & (self.total < largest)
        ginis = self.distances / (self.total * (n - unbiased))
        return np.where(is_safe & (n >= 2), ginis, np.nan)


def _spacings(
    ordered: Num[np.ndarray, "rows n"], scratch: _Scratch
) -> Float[np.ndarray, "rows n"]:
    """From each value down to the one before, or to zero. In float64."""
    ordered = scratch.in_double(ordered)
    spacings = scratch.array("spacings", ordered.shape, _DOUBLE)
    # One long subtraction is far quicker than one for each short row. Where it crosses
    # from a row to the next, the line below it writes over the result.
    flat = ordered.ravel()
    np.subtract(flat[1:], flat[:-1], out=spacings.ravel()[1:])
    spacings[:, 0] = ordered[:, 0]
    return spacings


@functools.lru_cache(maxsize=8)
def _pairs_across(n: int) -> Float[np.ndarray, " n"]:
    """By spacing, u (n - u)."""
    above = np.arange(n, 0, -1, dtype=np.float64)
    return above * (n - above)


@functools.lru_cache(maxsize=8)
def _rank_weights(n: int) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """By value, its weights in the total and in the distances."""
    return np.ones(n), np.arange(1.0 - n, n, 2)


def _of_full_rows(rows: Num[np.ndarray, "rows n"], scratch: _Scratch) -> _Sums:
    n = rows.shape[1]
    ordered = scratch.copy("ordered", rows, rows.dtype)
    ordered.sort()
    ordered = scratch.in_double(ordered)
    # Two products with vectors take half as long as one with both columns.
    totals, distances = map(ordered.dot, _rank_weights(n))
    cancels = distances < totals * (n * _NEARLY_EQUAL)
    if cancels.any():
        by_spacings = _spacings(ordered, scratch).dot(_pairs_across(n))
        distances = np.where(cancels, by_spacings, distances)
    return _Sums(ordered[:, 0], totals, distances)


def _of_one_sample(x: Num[np.ndarray, " n"], unbiased: bool) -> Float[Array, ""]:
    """In few calls of NumPy, since those are nearly all of its time.

    The sums are those of the usual path, so an interval's estimate has the same bits.
    """
    n = len(x)
    ordered = x.astype(np.float64)
    ordered.sort()
    if not (ordered[0] >= 0 and _SAFE[0] < ordered[-1] < _SAFE[1]):
        return np.array(np.nan)
    spacings = ordered.copy()
    spacings[1:] -= ordered[:-1]
    mean_distance = 2 * float(dot(spacings, _pairs_across(n))) / (n * (n - unbiased))
    return np.array(mean_distance / (2 * (float(total(ordered)) / n)))


def _of_padded_rows(
    rows: Float[np.ndarray, "rows length"], n: Float[Array, " rows"], scratch: _Scratch
) -> _Sums:
    """Of samples of `n` values, of which all that the rows lack are zeros.

    The rows are sorted in place. Zeros, and padding by zeros, come first and have
    spacings of zero. Since u counts from the top, they need no mask.
    """
    rows.sort()
    spacings = _spacings(rows, scratch)
    above = np.arange(rows.shape[1], 0, -1, dtype=np.float64)
    below = np.subtract(
        n[:, None], above, out=scratch.array("below", rows.shape, _DOUBLE)
    )
    amounts = np.multiply(spacings, above, out=spacings)
    return _Sums(rows[:, 0], total(amounts), dot(amounts, below))


def _over_tiles(
    of_tile: Callable[[RowChoice, _Scratch], Array],
    tiles: list[RowChoice],
    rows: int,
    size: int,
) -> Float[Array, " rows"]:
    """The Ginis of all the rows, which hold `size` values."""
    ginis = np.empty(rows)
    # Each thread takes the next tile from this one iterator, which a list's allows. So
    # it keeps its memory from tile to tile, and a slow thread simply takes fewer.
    remaining = iter(tiles)

    def work_through() -> None:
        scratch = _Scratch()
        with np.errstate(all="ignore"):
            for tile in remaining:
                ginis[tile] = of_tile(tile, scratch)

    together(work_through, thresholds.sorting_threads(size))
    return ginis


def ginis_of_rows(
    kernel: GiniKernel, x: Num[np.ndarray, "*batch n"], unbiased: bool
) -> Float[Array, "*batch"] | None:
    """The samples run along the last axis."""
    n = x.shape[-1]
    if not 2 <= n <= thresholds.LONGEST_SORTED_ROW or not x.size:
        return None
    if x.ndim == 1:
        return _of_one_sample(x, unbiased) if n <= thresholds.CACHE_BLOCK else None
    rows = x.reshape(-1, n)
    height = thresholds.sorted_rows(n)

    def of_tile(tile: slice, scratch: _Scratch) -> Float[Array, " rows"]:
        return _of_full_rows(rows[tile], scratch).ginis(n, unbiased)

    tiles = [slice(start, start + height) for start in range(0, len(rows), height)]
    return _over_tiles(of_tile, tiles, len(rows), x.size).reshape(x.shape[:-1])


def _runs(
    values: Float[np.ndarray, " values"], starts: Integer[Array, " rows"], length: int
) -> Float[np.ndarray, "rows length"]:
    """A copy of `length` consecutive values from each of the starts.

    Each run is viewed as one item of raw bytes, which NumPy copies at a stroke.
    """
    item = np.dtype((np.void, length * values.itemsize))
    count = len(values) - length + 1
    every_run: np.ndarray = np.ndarray(count, item, values, strides=values.strides)
    return every_run[starts].view(values.dtype).reshape(-1, length)


def _padded_with_zeros(
    values: Float[np.ndarray, " values"], samples: Ragged
) -> Float[np.ndarray, "rows length"]:
    """A row for each of the samples."""
    length = max(int(samples.sizes.max()), 1)
    if samples.starts.max() + length > len(values):
        # A row would run past the end of the vector.
        rows = np.take(values, samples.padded(length)[0], mode="clip")
    else:
        rows = _runs(values, samples.starts, length)
    shortest = int(samples.sizes.min())
    is_padding = np.arange(shortest, length) >= samples.sizes[:, None]
    rows[:, shortest:][is_padding] = 0
    return rows


def _of_ragged(
    values: Float[Array, " values"],
    samples: Ragged,
    n: Num[Array, " samples"],
    unbiased: bool,
) -> Float[Array, " samples"]:
    """`n` counts each sample's zeros too, if those are not among the values."""
    if not len(values):
        return np.full(len(n), np.nan)
    values = np.ascontiguousarray(values)
    n = n.astype(np.float64)
    tiles = []
    for numbers in samples.buckets(thresholds.SORTED_BUCKETS):
        height = thresholds.sorted_rows(int(samples.sizes[numbers].max()))
        tiles += np.split(numbers, range(height, len(numbers), height))

    def of_tile(
        numbers: Integer[np.ndarray, " rows"], scratch: _Scratch
    ) -> Float[Array, " rows"]:
        rows = _padded_with_zeros(values, samples.only(numbers))
        return _of_padded_rows(rows, n[numbers], scratch).ginis(n[numbers], unbiased)

    # The longest go first, so that no thread is left alone with one at the end.
    return _over_tiles(of_tile, tiles[::-1], len(n), len(values))


def ginis_of_sparse_rows(
    kernel: GiniKernel,
    values: Float[Array, " values"],
    stored: Ragged,
    length: int,
    unbiased: bool,
) -> Float[Array, " samples"]:
    return _of_ragged(values, stored, np.full(len(stored.sizes), length), unbiased)


def _together_by_group(
    x: Float[Array, " n"], codes: Integer[Array, " n"], count: int
) -> tuple[Float[Array, " _"], Ragged]:
    if not thresholds.takes_counting_sort(len(x)):
        order, groups = by_group(codes, count)
        return x[order], groups
    from scipy import sparse

    # Take a matrix of one column, which stores each value in the row of its group. To
    # store it by rows, SciPy does a counting sort, which NumPy lacks.
    column_bounds = np.array([0, len(x)], np.int32)
    by_column = sparse.csc_array((x, codes, column_bounds), shape=(count + 1, 1))
    by_row = by_column.tocsr()
    assert by_row.nnz == len(x), "SciPy has summed the entries of a row"
    return by_row.data, Ragged.between(by_row.indptr[:-1])


def ginis_of_groups(
    kernel: GiniKernel,
    x: Float[Array, "*batch n"],
    codes: Integer[Array, " n"],
    count: int,
    unbiased: bool,
) -> Float[Array, " groups"] | None:
    if x.ndim != 1:
        return None
    values, groups = _together_by_group(x, codes, count)
    return _of_ragged(values, groups, groups.sizes, unbiased)
