"""Samples of unequal sizes that lie one after another in a vector.

Samples of about one size are padded to the same length, and are then an ordinary batch.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Integer

from npri_jax._base.arrays.last_axis import stable_order
from npri_jax._base.arrays.library import Array, namespace


class Ragged(NamedTuple):
    """Where each sample lies in the vector."""

    starts: Integer[Array, " samples"]
    sizes: Integer[Array, " samples"]

    @classmethod
    def between(cls, bounds: Integer[Array, " bounds"]) -> "Ragged":
        """Each sample runs from one bound up to the next."""
        return cls(bounds[:-1], bounds[1:] - bounds[:-1])

    @classmethod
    def of_sizes(cls, sizes: Integer[Array, " samples"]) -> "Ragged":
        """Each sample starts where the one before it ends."""
        stops = namespace(sizes).cumsum(sizes, dtype=sizes.dtype)
        return cls(stops - sizes, sizes)

    def only(self, numbers: Integer[Array, " chosen"]) -> "Ragged":
        return Ragged(self.starts[numbers], self.sizes[numbers])

    def span(self, number: int) -> slice:
        start = int(self.starts[number])
        return slice(start, start + int(self.sizes[number]))

    def buckets(self, per_octave: int) -> Iterator[Integer[np.ndarray, " chosen"]]:
        """The numbers of host samples, in sets of about one size.

        Within a set, sizes differ by less than a factor of 2^(1 / per_octave). Padding
        therefore adds at most that factor to the memory, however unequal the sizes are.
        """
        octaves = np.log2(np.maximum(self.sizes, 1))
        classes = np.ceil(per_octave * octaves).astype(np.uint16)
        order = np.argsort(classes, kind="stable")
        starts = np.flatnonzero(np.diff(classes[order])) + 1
        return (numbers for numbers in np.split(order, starts) if len(numbers))

    def padded(
        self, length: int
    ) -> tuple[Integer[Array, "samples length"], Bool[Array, "samples length"]]:
        """By sample and place: the position in the vector, and whether it is filled.

        Padding repeats a sample's last position, so that a neighbour's bad value or
        weight never shows in it. An empty sample has only its neighbour's to repeat.
        """
        xp = namespace(*self)
        places = xp.arange(length, dtype=self.sizes.dtype)[None, :]
        sizes = self.sizes[:, None]
        positions = self.starts[:, None] + xp.minimum(places, sizes - 1)
        return xp.maximum(positions, 0), places < sizes


def by_group(
    codes: Integer[Array, " n"], count: int
) -> tuple[Integer[Array, " n"], Ragged]:
    """The order that puts host rows together by group, and where each group then lies.

    Rows whose code is `count` are in no group, and come last.
    """
    sizes = np.bincount(codes, minlength=count)[:count]
    return stable_order(codes), Ragged.of_sizes(sizes)
