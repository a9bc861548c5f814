"""A study's sorted samples on an accelerator, for code that serves every n.

The shapes of compiled code are fixed, so n cannot be one of them, and a loop up to n
would make the device wait for the host. So the samples are cut into blocks of ranks,
and those lie one below the other in the *rows* of a stack. A tile of samples takes as
many rows as n needs, and has a *lane*, or column, for each sample.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float, Integer

from npri_jax._backends.accelerator.thresholds import STACK_BLOCK
from npri_jax._base.arrays.last_axis import add_up, matmul
from npri_jax._base.arrays.library import Array
from npri_jax._base.arrays.tree import Tree
from npri_jax._base.rounding import ceiling_division


class Stack(Tree):
    """Where the samples of size n lie. The host works that out, and hands it in.

    The values are a list, with an array of (rows, lanes) for each place in a block. XLA
    fuses the steps over such a list, where it would store those over one more axis. Its
    sums are matrix products, so each term must be finite, or it spoils its whole lane.
    """

    n: Integer[Array, ""]
    tile_of_row: Integer[Array, " rows"]
    ranks: Integer[Array, "block rows 1"]
    """From 0. Those from n on only fill a sample's last block."""
    own_rows: Float[Array, "tiles rows"]
    """1 for the rows of each tile."""
    earlier_rows: Float[Array, "rows rows"]
    """1 for the rows of the same tile that come before each."""

    @classmethod
    def of(cls, n: int, rows: int, tiles: int, dtype: np.dtype) -> Stack:
        """The tiles for which the rows lack room give nonsense."""
        blocks = ceiling_division(n, STACK_BLOCK)
        tile, block = np.divmod(np.arange(rows, dtype=np.int32), blocks)
        places = np.arange(STACK_BLOCK, dtype=np.int32)[:, None]
        is_own = np.arange(tiles)[:, None] == tile
        is_earlier = (tile[:, None] == tile) & (block[:, None] > block)
        return cls(
            np.array(n, np.int32),
            tile_of_row=np.minimum(tile, tiles - 1),
            ranks=(block * STACK_BLOCK + places)[..., None],
            own_rows=is_own.astype(dtype),
            earlier_rows=is_earlier.astype(dtype),
        )

    def laid_out(
        self, by_rank: Float[Array, " n"]
    ) -> Float[np.ndarray, "block rows 1"]:
        """On the host: a weight for each value, which is zero where there is none."""
        weights = np.append(by_rank, 0).take(np.asarray(self.ranks), mode="clip")
        return weights.astype(self.own_rows.dtype)

    def total(
        self, weights: Float[Array, "block rows 1"], terms: Iterable[Array]
    ) -> Float[Array, "tiles lanes"]:
        """The weighted sum over each sample."""
        products = (weight * term for weight, term in zip(weights, terms, strict=True))
        return matmul(self.own_rows, add_up(products))

    def running_sums(self, terms: Iterable[Array]) -> list[Float[Array, "rows lanes"]]:
        """Within each sample."""
        within_block = list(itertools.accumulate(terms))
        before_block = matmul(self.earlier_rows, within_block[-1])
        return [before_block + sums for sums in within_block]
