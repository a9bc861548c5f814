"""A study's sorted samples, for code that is compiled once for every n."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from npri_jax._numerics.backend import Array, T
from npri_jax._run.thresholds import RANK_BLOCK


class Columns(NamedTuple):
    """A sample in each lane of some rows of a buffer.

    They ascend to 1, and are filled up with ones to whole blocks. One more row holds
    their means.
    """

    buffer: Array
    start: Array
    n: Array

    @property
    def blocks(self) -> Array:
        return (self.n + (RANK_BLOCK - 1)) // RANK_BLOCK

    def rows(self, rank: Array | int, count: int) -> Array:
        return lax.dynamic_slice_in_dim(
            self.buffer, self.start + rank, count, allow_negative_indices=False
        )

    def block(self, i: Array | int) -> Array:
        return self.rows(i * RANK_BLOCK, RANK_BLOCK)

    def ranks(self, i: Array) -> Array:
        """Of a block's rows, from 0, as a column."""
        return i * RANK_BLOCK + np.arange(RANK_BLOCK, dtype=np.int32)[:, None]

    def fold(self, step: Callable[[Array, T], T], state: T) -> T:
        return lax.fori_loop(np.int32(0), self.blocks, step, state)

    def total(self, terms: Callable[[Array], Array]) -> Array:
        """The sum over each sample of what `terms` gives for the blocks' numbers."""
        zeros = jnp.zeros((RANK_BLOCK, self.buffer.shape[1]), self.buffer.dtype)
        return sum(
            self.fold(
                lambda i, sums: sums + jnp.where(self.ranks(i) < self.n, terms(i), 0),
                zeros,
            ),
            zeros[0],
        )

    def mean(self) -> Array:
        return self.rows(self.blocks * RANK_BLOCK, 1)[0]
