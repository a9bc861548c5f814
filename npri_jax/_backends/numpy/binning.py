"""The bins of many values that have no counts or weights, in one pass."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float, Integer

from npri_jax._backends.numpy import thresholds
from npri_jax._base.arrays.library import Array
from npri_jax._core.samples.bins import (
    FLOATS_IN_A_BIN,
    OFFSET_BITS,
    Bins,
    keys_of,
    offsets_of,
)

_INFINITY = np.float64(np.inf).view(np.int64)


class _Table:
    """Sums for each key of a range, with buffers for one block of values.

    A value is measured from its bin's *pivot*, which is one of the first values that
    fell there. Then the variance of nearly equal values does not cancel, and that of
    equal ones is exactly zero. All distances are counted in floats.
    """

    def __init__(self, first_key: int, last_key: int, block: int) -> None:
        size = last_key - first_key + 1
        self._first_key = first_key
        self._counts = np.zeros(size, np.int64)
        self._pivots = np.zeros(size, np.int64)
        """As bits. Zero stands for none yet."""
        self._sums = np.zeros(size, np.complex128)
        """Of the distances, and of their squares as the imaginary part. One scatter of
        pairs is quicker than two of single numbers."""
        self._buffers: tuple[np.ndarray, ...] = (
            np.empty(block, np.int64),
            np.empty(block, np.int64),
            np.empty(block, np.complex128),
        )

    def add(self, bits: Integer[Array, " block"]) -> None:
        slots, pivots, terms = (buffer[: len(bits)] for buffer in self._buffers)
        # This is `keys_of(bits) - first_key`, with no new array.
        np.add(bits, FLOATS_IN_A_BIN - 1 - (self._first_key << OFFSET_BITS), out=slots)
        slots >>= OFFSET_BITS

        # Every slot is in range. In the default mode, NumPy would buffer the output.
        self._pivots.take(slots, out=pivots, mode="wrap")
        newcomers = np.flatnonzero(pivots == 0)
        new_slots = slots[newcomers]
        self._pivots[new_slots] = bits[newcomers]
        pivots[newcomers] = self._pivots[new_slots]

        terms.real = np.subtract(bits, pivots, out=pivots)
        np.square(terms.real, out=terms.imag)
        np.add.at(self._counts, slots, 1)
        np.add.at(self._sums, slots, terms)

    def bins(self) -> Bins:
        slots = np.flatnonzero(self._counts > 0)
        keys = slots + self._first_key
        counts = self._counts[slots].astype(float)
        shifts = self._sums.real[slots] / counts / FLOATS_IN_A_BIN
        mean_squares = self._sums.imag[slots] / counts / float(FLOATS_IN_A_BIN) ** 2
        means = np.clip(offsets_of(self._pivots[slots], keys) + shifts, 0, 1)
        variances = np.maximum(mean_squares - shifts**2, 0)
        return Bins(keys.astype(np.int32), counts, means, variances)


def bins_in_one_pass(_: object, x: Float[Array, " n"]) -> Bins | None:
    """None if a value has a sign or is not finite."""
    if len(x) < thresholds.BINNED_IN_ONE_PASS:
        return None
    bits = x.view(np.int64)
    # As integers, floats with a sign are negative, and a NaN without one comes after
    # infinity. So the table's range checks the values too.
    least = bits.min()
    greatest = bits.max()
    if least < 0 or greatest >= _INFINITY:
        return None
    block = min(len(x), thresholds.BINNING_BLOCK)
    first_key, last_key = keys_of(np.array([least, greatest])).tolist()
    table = _Table(first_key, last_key, block)
    for start in range(0, len(x), block):
        table.add(bits[start : start + block])
    return table.bins()
