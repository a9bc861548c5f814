"""A study's sorted samples on an accelerator, for code that serves every n.

The shapes of compiled code are fixed, so n cannot be one of them, and a loop up to n
would make the device wait for the host. So the samples are cut into blocks of ranks,
and those lie one below the other in the *rows* of one array. A tile of samples takes as
many rows as n needs, and has a *lane*, or column, for each sample.
"""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Integer, Shaped

from npri_jax._backends.accelerator.thresholds import STACK_BLOCK
from npri_jax._base.arrays.library import Array
from npri_jax._base.arrays.tree import STATIC, Tree


class Stack(Tree):
    """Where the samples of size n lie, in an array of (rows, block, lanes)."""

    n: Integer[Array, ""]
    rows: int = dataclasses.field(metadata=STATIC)
    tiles: int = dataclasses.field(metadata=STATIC)
    """The most that the rows can hold. Those for which they lack room give nonsense."""

    def _places(self) -> tuple[Integer[Array, " rows"], Integer[Array, " rows"]]:
        """By row: its tile, and which of that tile's blocks it holds."""
        blocks = (self.n + (STACK_BLOCK - 1)) // STACK_BLOCK
        return jnp.divmod(jnp.arange(self.rows, dtype=np.int32), blocks)

    @property
    def ranks(self) -> Integer[Array, "rows block 1"]:
        """From 0. Those from n on only fill a sample's last block."""
        _, block = self._places()
        within = jnp.arange(STACK_BLOCK, dtype=np.int32)
        return (block[:, None] * STACK_BLOCK + within)[..., None]

    def each(
        self, by_tile: Shaped[Array, " tiles *rest"]
    ) -> Shaped[Array, " rows 1 *rest"]:
        """What is known of each sample, for each of its values."""
        tile, _ = self._places()
        return jnp.take(by_tile, tile, axis=0, mode="clip")[:, None]

    def total(
        self, terms: Float[Array, "rows block lanes"]
    ) -> Float[Array, "tiles lanes"]:
        """The sum over each sample."""
        tile, _ = self._places()
        by_row = jnp.where(self.ranks < self.n, terms, 0).sum(1)
        is_its_row = jnp.arange(self.tiles, dtype=np.int32)[:, None] == tile
        return _chosen_sums(is_its_row, by_row)

    def running_sums(
        self, terms: Float[Array, "rows block lanes"]
    ) -> Float[Array, "rows block lanes"]:
        """Within each sample. Only the sums of whole blocks are stored for them."""
        tile, block = self._places()
        is_earlier = (tile[:, None] == tile) & (block[:, None] > block)
        sums = _chosen_sums(is_earlier, terms.sum(1))[:, None]
        # These few steps are written out, so that XLA fuses them with what follows.
        within = jnp.arange(STACK_BLOCK, dtype=np.int32)[:, None]
        for place in range(STACK_BLOCK):
            sums = sums + jnp.where(within >= place, terms[:, place, None], 0)
        return sums


def _chosen_sums(
    is_chosen: Bool[Array, "sums rows"], by_row: Float[Array, "rows lanes"]
) -> Float[Array, "sums lanes"]:
    """A matrix product would let one sample's NaN spoil the others in its lane."""
    return jnp.where(is_chosen[..., None], by_row, 0).sum(1)
