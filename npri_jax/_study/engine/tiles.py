"""Which of a study's replicates each tile of a call holds."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Integer, PyTree, UInt

from npri_jax._backends.runner.tiles import Tile, fill_tiles
from npri_jax._base.arrays.library import Array
from npri_jax._base.numerics import random
from npri_jax._base.rounding import ceiling_division, even_share

_NO_PLACE = 2**32 - 1
"""A coordinate that no rank has. The keys that it derives stay clear of the draws."""


_CALL_OPERATIONS = 2**28
"""The most in a call that has several tiles, so that it is soon interrupted."""


class Tiling(NamedTuple):
    """How a study cuts its replicates. Its compiled code depends on that."""

    width: int
    """Replicates in a tile."""
    tiles: int
    """The most tiles that one device takes in one call."""

    def shared_out(self, replicates: int, workers: int, cost: int) -> int:
        """The tiles in each of as few calls as keep all the workers equally busy."""
        most = min(self.tiles, _CALL_OPERATIONS // (cost * self.width))
        return even_share(ceiling_division(replicates, self.width), most, workers)


class Tiles(NamedTuple):
    """Where each tile lies. Each field has a row for each tile, or is one tile's."""

    key: UInt[Array, "*tiles 2"]
    first: UInt[Array, "*tiles"]
    """The number of its first replicate."""
    start: Integer[Array, "*tiles"]
    stop: Integer[Array, "*tiles"]
    """Its columns from `start` up to `stop` are wanted."""
    used: Integer[Array, "*tiles"]
    """How many of its device's tiles are not empty. They come first."""

    @classmethod
    def covering(
        cls,
        key: UInt[Array, "2"],
        tiling: Tiling,
        devices: int,
        used: int,
        first: int,
        wanted: range,
    ) -> "Tiles":
        """For each device, `used` consecutive tiles and then empty ones.

        They cover the replicates from number `first` on.
        """
        tile_numbers = np.arange(devices * tiling.tiles, dtype=np.int64)
        device, slot = np.divmod(tile_numbers, tiling.tiles)
        firsts = first + tiling.width * (device * used + slot)

        # A replicate's number is one 32-bit word. What overflows it goes into the key.
        overflow = (firsts >> 32).astype(np.uint32)
        keys = np.stack([np.full(len(firsts), key[0]), key[1] + overflow], axis=1)

        def column_of(replicate: int) -> Integer[np.ndarray, " tiles"]:
            column = (replicate - firsts).clip(0, tiling.width)
            return np.where(slot < used, column, 0).astype(np.int32)

        start = column_of(wanted.start)
        stop = column_of(wanted.stop)
        filled_by_device = (stop > start).reshape(devices, -1).sum(1, dtype=np.int32)
        return cls(
            keys,
            firsts.astype(np.uint32),
            start,
            stop,
            filled_by_device.repeat(tiling.tiles),
        )

    @classmethod
    def single(
        cls, key: UInt[Array, "2"], first: int | Integer[Array, ""], width: int
    ) -> Tiles:
        """One full tile. Its key and its first replicate may be traced."""
        one = np.ones(1, np.int32)
        firsts = jnp.uint32(first)[None]
        return cls(key[None], firsts, start=0 * one, stop=width * one, used=one)

    def numbers(self, width: int) -> UInt[Array, " width"]:
        """The numbers of one tile's replicates."""
        return self.first + jnp.arange(width, dtype=np.uint32)

    def replicate_keys(self, width: int) -> UInt[Array, "2 width"]:
        """The keys with which the replicates of one tile resample."""
        clear = np.full(width, _NO_PLACE, np.uint32)
        return random.derive_key(self.key, self.numbers(width), clear)

    def for_side(self, side: int) -> Tiles:
        """The same replicates. The draws of side 1 are independent of those of side
        0."""
        if side == 0:
            return self
        keys = random.derive_key(self.key.T, _NO_PLACE, random.Stream.VERSUS)
        return self._replace(key=keys.T)


def over_tiles(
    function: Callable[..., PyTree], initial: PyTree, tiles: Tiles, *data: PyTree
) -> PyTree:
    """`initial`, with `function(tile, *its_data)` in the row of each tile in use."""

    def of_one(row: Tile) -> PyTree:
        arguments = jax.tree.map(lambda array: row.of(array)[0], (tiles, *data))
        results = function(*arguments)
        return jax.tree.map(
            lambda result, slot: result[None].astype(slot.dtype), results, initial
        )

    return fill_tiles(of_one, initial, 1, tiles.used[0])
