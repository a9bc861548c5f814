"""A study's sorted samples, for code that is compiled once for every n.

The shapes of compiled code are fixed, so n cannot be one of them. The samples lie in a
buffer of one size, with a row for each rank and a *lane*, or column, for each sample.
n is a traced number, and loops go through `RANK_BLOCK` ranks at a time until they
reach it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Integer

from npri_jax._backends.cpu.thresholds import RANK_BLOCK
from npri_jax._base.arrays.library import Array, T


class Columns(NamedTuple):
    """Some rows of such a buffer, which hold a sample in each lane.

    Each sample ascends to 1, and is filled up with ones to whole blocks. One more row
    holds the samples' means.
    """

    buffer: Float[Array, "rows lanes"]
    start: Integer[Array, ""]
    n: Integer[Array, ""]

    @property
    def blocks(self) -> Integer[Array, ""]:
        """How many blocks hold n ranks."""
        return (self.n + (RANK_BLOCK - 1)) // RANK_BLOCK

    def rows(
        self, rank: Integer[Array, ""] | int, count: int
    ) -> Float[Array, "count lanes"]:
        """So many rows, from this rank on. Ranks count from 0."""
        return lax.dynamic_slice_in_dim(
            self.buffer, self.start + rank, count, allow_negative_indices=False
        )

    def padded(
        self, length: int, strip: tuple[Integer[Array, ""], int] | None = None
    ) -> Float[Array, "length some"]:
        """The samples, with the greatest value repeated up to this length.

        `strip` has the first of the lanes that are wanted and their number.
        """
        first, count = strip or (np.int32(0), self.buffer.shape[1])

        def row_at(rank: Integer[Array, ""]) -> Float[Array, " some"]:
            corner = self.start + jnp.minimum(rank, self.n - 1), first
            return lax.dynamic_slice(
                self.buffer, corner, (1, count), allow_negative_indices=False
            )[0]

        return jax.vmap(row_at)(jnp.arange(length, dtype=np.int32))

    def block(self, i: Integer[Array, ""] | int) -> Float[Array, "block lanes"]:
        return self.rows(i * RANK_BLOCK, RANK_BLOCK)

    def ranks(self, i: Integer[Array, ""]) -> Integer[Array, "block 1"]:
        """Of a block's rows, from 0, as a column."""
        return i * RANK_BLOCK + np.arange(RANK_BLOCK, dtype=np.int32)[:, None]

    def fold(self, step: Callable[[Array, T], T], state: T) -> T:
        """Applies `step(number of a block, state)` to each block in turn."""
        return lax.fori_loop(np.int32(0), self.blocks, step, state)

    def total(self, terms: Callable[[Array], Array]) -> Float[Array, " lanes"]:
        """The sum over each sample of what `terms` gives for the blocks' numbers."""

        def add_block(
            i: Integer[Array, ""], sums: Float[Array, "block lanes"]
        ) -> Float[Array, "block lanes"]:
            return sums + jnp.where(self.ranks(i) < self.n, terms(i), 0)

        zeros: Array = jnp.zeros((RANK_BLOCK, self.buffer.shape[1]), self.buffer.dtype)
        by_place_in_block = self.fold(add_block, zeros)
        # Python's sum adds the few rows one by one, with no reduction to compile.
        return sum(by_place_in_block, zeros[0])

    def mean(self) -> Float[Array, " lanes"]:
        return self.rows(self.blocks * RANK_BLOCK, 1)[0]
