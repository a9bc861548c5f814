"""The Gini of host samples that are values alone, from one sort and two products.

The usual path checks, scales and sums a batch in passes of its own. Here a tile is
sorted while it is in the cache, and its sorted rows show whether they are valid. A row
that may not be gets NaN, and the caller gives it to the usual path, which explains it.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from npri_jax._families.spacings import GiniKernel
from npri_jax._numerics.backend import Array, threaded
from npri_jax._run import thresholds
from npri_jax._samples.ragged import Ragged, by_group

Rows = TypeVar("Rows", slice, np.ndarray)

_SAFE_TOTALS = 1e-200, 1e200
"""Between these, no sum overflows and none loses digits to underflow."""


def _ignoring_faults() -> np.errstate:
    """Those of invalid rows, whose results are dropped."""
    return np.errstate(all="ignore")


def _spacings(ordered: np.ndarray) -> np.ndarray:
    """From each value down to the one before, or to zero. In float64."""
    flat = ordered.reshape(-1).astype(np.float64, copy=False)
    spacings = np.empty(ordered.shape)
    # One long subtraction is far quicker than one for each short row. Where it crosses
    # from a row to the next, the line below writes over it.
    np.subtract(flat[1:], flat[:-1], out=spacings.reshape(-1)[1:])
    spacings[:, 0] = ordered[:, 0]
    return spacings


@functools.lru_cache(maxsize=8)
def _rank_weights(n: int) -> tuple[np.ndarray, np.ndarray]:
    """By spacing: the values above it, and the pairs that lie across it."""
    above = np.arange(n, 0, -1, dtype=np.float64)
    return above, above * (n - above)


def _vouched(
    least: Array, distances: Array, totals: Array, partners: Array | int
) -> Array:
    """The Gini, Σ |x_i - x_j| / (partners × total) over i < j, or NaN if in doubt.

    A NaN or an infinity among the values has reached the total.
    """
    is_safe = (least >= 0) & (totals > _SAFE_TOTALS[0]) & (totals < _SAFE_TOTALS[1])
    return np.where(is_safe, distances / (totals * partners), np.nan)


def _of_full_rows(rows: np.ndarray, unbiased: bool) -> Array:
    n = rows.shape[1]
    ordered = rows.copy()
    ordered.sort()
    spacings = _spacings(ordered)
    above, pairs_across = _rank_weights(n)
    distances = spacings.dot(pairs_across)
    return _vouched(ordered[:, 0], distances, spacings.dot(above), n - unbiased)


def _of_padded_rows(rows: np.ndarray, n: Array, unbiased: bool) -> Array:
    """Of samples of `n` values, of which all that the rows lack are zeros.

    The rows are sorted in place. Zeros, and padding by zeros, come first and have
    spacings of zero. So the weights count ranks from the top, and need no mask.
    """
    rows.sort()
    spacings = _spacings(rows)
    above = np.arange(rows.shape[1], 0, -1, dtype=np.float64)
    totals = np.einsum("ij,j->i", spacings, above)
    pairs_across = n[:, None] - above
    pairs_across *= above
    distances = np.einsum("ij,ij->i", spacings, pairs_across)
    ginis = _vouched(rows[:, 0], distances, totals, n - unbiased)
    return np.where(n < 2, np.nan, ginis)


def _over_tiles(
    function: Callable[[Rows], Array], tiles: list[Rows], rows: int, elements: int
) -> np.ndarray:
    """Each thread takes a few runs of tiles, since a task for each would cost more."""
    results = np.empty(rows)

    def run(some: list[Rows]) -> None:
        with _ignoring_faults():
            for tile in some:
                results[tile] = function(tile)

    tasks = thresholds.sorting_tasks(elements)
    shares = [tiles[first::tasks] for first in range(min(tasks, len(tiles)))]
    list(threaded(run, shares, _ignoring_faults))
    return results


def ginis_of_rows(kernel: GiniKernel, x: np.ndarray, unbiased: bool) -> Array | None:
    """The samples run along the last axis."""
    n = x.shape[-1]
    if not 2 <= n <= thresholds.LONGEST_SORTED_ROW or not x.size:
        return None
    rows = x.reshape(-1, n)
    height = thresholds.sorted_rows(n)
    if len(rows) <= height:
        with _ignoring_faults():
            return _of_full_rows(rows, unbiased).reshape(x.shape[:-1])

    def of_tile(tile: slice) -> Array:
        return _of_full_rows(rows[tile], unbiased)

    tiles = [slice(start, start + height) for start in range(0, len(rows), height)]
    return _over_tiles(of_tile, tiles, len(rows), x.size).reshape(x.shape[:-1])


def _padded_with_zeros(values: Array, samples: Ragged) -> np.ndarray:
    """A row for each of the samples."""
    length = max(int(samples.sizes.max()), 1)
    if samples.starts.max() + length > len(values):
        # A row would run past the end of the vector.
        positions, is_filled = samples.padded(length)
        rows = np.take(values, positions, mode="clip")
    else:
        # Whole rows are copied at once, far quicker than element by element.
        rows = sliding_window_view(values, length)[samples.starts]
        is_filled = np.arange(length, dtype=np.int32) < samples.sizes[:, None].astype(
            np.int32
        )
    np.putmask(rows, ~is_filled, 0)
    return rows


def _of_ragged(values: Array, samples: Ragged, n: Array, unbiased: bool) -> Array:
    """`n` counts each sample's zeros too, if those are not among the values."""
    if not len(values):
        return np.full(len(n), np.nan)
    tiles = []
    for numbers in samples.buckets(thresholds.SORTED_BUCKETS):
        height = thresholds.sorted_rows(int(samples.sizes[numbers].max()))
        tiles += np.split(numbers, range(height, len(numbers), height))

    def of_tile(numbers: np.ndarray) -> Array:
        rows = _padded_with_zeros(values, samples.only(numbers))
        return _of_padded_rows(rows, n[numbers].astype(np.float64), unbiased)

    return _over_tiles(of_tile, tiles, len(n), len(values))


def ginis_of_sparse_rows(
    kernel: GiniKernel, values: Array, stored: Ragged, length: int, unbiased: bool
) -> Array:
    return _of_ragged(values, stored, np.full(len(stored.sizes), length), unbiased)


def _together_by_group(x: Array, codes: Array, count: int) -> tuple[Array, Ragged]:
    if len(x) < thresholds.COUNTING_SORT:
        order, groups = by_group(codes, count)
        return x[order], groups
    from scipy import sparse

    # Take a matrix with one entry in each column, in the row of that value's group.
    # To store it by rows, SciPy does a counting sort, which NumPy lacks.
    column_starts = np.arange(
        len(x) + 1, dtype=np.int32 if len(x) < 2**31 else np.int64
    )
    by_column = sparse.csc_array((x, codes, column_starts), shape=(count + 1, len(x)))
    by_row = by_column.tocsr()
    return by_row.data, Ragged.between(by_row.indptr[:-1])


def ginis_of_groups(
    kernel: GiniKernel, x: Array, codes: Array, count: int, unbiased: bool
) -> Array | None:
    if x.ndim != 1:
        return None
    values, groups = _together_by_group(x, codes, count)
    return _of_ragged(values, groups, groups.sizes, unbiased)
