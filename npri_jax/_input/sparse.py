"""A `scipy.sparse` matrix as a batch, whose unstored entries are observed zeros."""

from __future__ import annotations

import math
import sys
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Integer

from npri_jax._base.arrays.library import Array
from npri_jax._base.errors import InputError
from npri_jax._core.samples.ragged import Ragged
from npri_jax._input.checks import (
    LENIENT_WAY,
    check_axis,
    check_length,
    check_values,
    position_text,
)
from npri_jax._input.convert import real_array
from npri_jax._input.rules import Rules


def is_sparse(value: object) -> bool:
    """SciPy is slow to import, and whoever has such a matrix has imported it."""
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and bool(sparse.issparse(value))


class SparseRows(NamedTuple):
    """The samples of a sparse array."""

    values: Float[Array, " stored"]
    """The stored entries, sample after sample."""
    columns: Integer[np.ndarray, " stored"]
    """Each one's place in its sample."""
    stored: Ragged
    length: int
    """Of every sample, with its zeros."""
    batch: tuple[int, ...]
    shape: tuple[int, ...]
    """Of the user's array."""
    axis: int | None

    def dense_row(self, number: int) -> Float[np.ndarray, " length"]:
        span = self.stored.span(number)
        row = np.zeros(self.length)
        row[self.columns[span]] = self.values[span]
        return row

    def with_counts(
        self, numbers: Integer[Array, " samples"]
    ) -> tuple[Float[np.ndarray, " places"], Float[np.ndarray, " places"], Ragged]:
        """The values and counts of these samples, in which one zero stands for all.

        Each is padded to a power of two, so that compiled code meets few lengths.
        """
        starts, sizes = self.stored.only(numbers)
        lengths = 2 ** np.frexp(sizes)[1].astype(np.intp)  # above the size
        samples = Ragged.of_sizes(lengths)
        # An entry's rank in its sample is its number, less that of the sample's first.
        first_entries = np.repeat(Ragged.of_sizes(sizes).starts, sizes)
        ranks = np.arange(len(first_entries)) - first_entries
        places = np.repeat(samples.starts, sizes) + ranks
        values = np.zeros(lengths.sum())
        values[places] = self.values[np.repeat(starts, sizes) + ranks]
        counts = np.zeros(len(values))
        counts[places] = 1
        counts[samples.starts + sizes] = self.length - sizes
        return values, counts, samples

    def name(self, number: int) -> str:
        place = np.unravel_index(number, self.batch)
        return f"the sample at position {position_text(place)}"

    def first(self, flags: Bool[Array, " stored"]) -> str:
        """Where the first flagged entry lies in the user's array."""
        entry = int(np.argmax(flags))
        column = int(self.columns[entry])
        if self.axis is None:
            return position_text(np.unravel_index(column, self.shape))
        sample = np.searchsorted(self.stored.starts, entry, side="right") - 1
        place = np.unravel_index(sample, self.batch)
        return position_text([*place[: self.axis], column, *place[self.axis :]])

    def check(self, rules: Rules) -> None:
        """Refuse what is wrong with single entries, by their places in the array."""
        if self.axis is not None:
            check_length("x", self.shape, self.axis, rules, counted=False)
        check_values("x", self.values, rules, self)
        if not rules.zeros:
            return
        entries = self.length * len(self.stored.sizes)
        if zeros := entries - np.count_nonzero(self.values):
            raise InputError(
                f"x has zeros in {zeros:,} of its {entries:,} entries, since those "
                f"that are not stored count as zeros. {rules.zeros} {LENIENT_WAY}"
            )


def _as_rows(array: Any, axis: int | None) -> Any:
    """In two dimensions, with a sample in each row."""
    if axis is None or array.ndim == 1:
        return array.tocoo().reshape((1, math.prod(array.shape)))
    if array.ndim == 2:
        return array if axis == 1 else array.T
    others = [other for other in range(array.ndim) if other != axis]
    return array.transpose([*others, axis]).reshape((-1, array.shape[axis]))


def read_sparse(array: Any, axis: int | None) -> SparseRows:
    """The user's array is left as it is."""
    batch: tuple[int, ...] = ()
    if axis is not None:
        check_axis("x", array.shape, axis)
        axis = int(axis) % array.ndim
        batch = array.shape[:axis] + array.shape[axis + 1 :]
    rows = _as_rows(array, axis).tocsr()
    if not rows.has_canonical_format:
        # An entry that is stored twice stands for the sum.
        rows = rows.copy()
        rows.sum_duplicates()
    values = real_array("x", rows.data[: rows.nnz], keeps_single=True)
    stored = Ragged.between(rows.indptr.astype(np.intp))
    length = rows.shape[1]
    return SparseRows(values, rows.indices, stored, length, batch, array.shape, axis)
