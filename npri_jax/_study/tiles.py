"""Which of a study's replicates each tile of a call holds."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from npri_jax._numerics import random
from npri_jax._numerics.backend import Array
from npri_jax._run.thresholds import Tiling

_NO_PLACE = 2**32 - 1
"""A coordinate that no rank has. The keys that it derives stay clear of the draws."""


class Tiles(NamedTuple):
    """Where each tile lies. Of its replicates, those from `start` up to `stop` are
    wanted."""

    key: Array
    first: Array
    start: Array
    stop: Array
    used: Array
    """How many of its device's tiles are not empty. They come first."""

    @classmethod
    def covering(
        cls,
        key: Array,
        tiling: Tiling,
        devices: int,
        used: int,
        first: int,
        wanted: range,
    ) -> "Tiles":
        """`used` consecutive tiles for each device, from replicate `first` on, then
        empty ones."""
        device, slot = np.divmod(
            np.arange(devices * tiling.tiles, dtype=np.int64), tiling.tiles
        )
        firsts = first + tiling.width * (device * used + slot)
        keys = np.stack(
            [np.full(len(firsts), key[0]), key[1] + (firsts >> 32).astype(np.uint32)],
            axis=1,
        )
        start, stop = (
            (end - firsts).clip(0, tiling.width) * (slot < used)
            for end in (wanted.start, wanted.stop)
        )
        filled = (stop > start).reshape(devices, -1).sum(1).repeat(tiling.tiles)
        return cls(
            keys,
            firsts.astype(np.uint32),
            *(a.astype(np.int32) for a in (start, stop, filled)),
        )

    def numbers(self, width: int) -> Array:
        return self.first + jnp.arange(width, dtype=np.uint32)

    def replicate_keys(self, width: int) -> Array:
        """For one tile, of shape (2, width). Intervals and tests resample with them."""
        clear = np.full(width, _NO_PLACE, np.uint32)
        return random.derive(self.key, self.numbers(width), clear)

    def for_second_sample(self) -> "Tiles":
        """The same replicates, with draws that are independent of the first ones."""
        keys = random.derive(self.key.T, _NO_PLACE, random.Stream.VERSUS)
        return self._replace(key=keys.T)
