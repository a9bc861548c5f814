"""The compiled steps of a study. Each maps over tiles of replicates that are sized for the cache.

Drawing, estimating and tallying are compiled apart. Indices then share their draws, compiled code is
reused across grids, and a cell's arithmetic cannot depend on what else is in the grid.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from npri_jax._indices.base import Index
from npri_jax._input.checks import Rules
from npri_jax._input.clean import clean_traced
from npri_jax._numerics import random
from npri_jax._numerics.arrays import power_of_two, total_down
from npri_jax._numerics.backend import Array
from npri_jax._populations.table import look_up, ordered_exponentials
from npri_jax._study.truth import user_draws
from npri_jax._sums.ordering import sort
from npri_jax._sums.sample import Sample
from npri_jax._verbs.execute import Task, run_traced
from npri_jax._verbs.intervals import interval_rules

ESTIMATE_SUMS = 4
"""The number of finite errors, and the sums of their first, second and fourth powers."""
INTERVAL_SUMS = 3
"""The number of finite intervals, how many of them cover, and the sum of their widths."""


class Shape(NamedTuple):
    n: int
    width: int
    """Replicates in a tile."""
    tiles: int
    """The most tiles that one device takes in one call."""
    lanes: int
    """Replicates whose resampling intervals are computed side by side."""

    @classmethod
    def suited_to(cls, platform: str, n: int, with_intervals: bool) -> "Shape":
        """A CPU wants tiles that stay in its cache, an accelerator one tile that fills it."""
        if platform != "cpu":
            return cls(n, power_of_two(max(1, (2**16 if with_intervals else 2**22) // n)), 1, 256)
        if with_intervals:
            return cls(n, min(128, power_of_two(max(1, 2**13 // n))), 1, 1)
        width = power_of_two(max(1, 2**13 // n))
        return cls(n, width, min(128, power_of_two(max(1, 2**20 // (n * width)))), 1)


class Tiles(NamedTuple):
    """Where each tile lies. Of its replicates, those from `start` up to `stop` are wanted."""

    key: Array
    first: Array
    start: Array
    stop: Array

    @classmethod
    def covering(cls, key: np.ndarray, shape: Shape, devices: int, used: int, first: int, wanted: range) -> "Tiles":
        """`used` consecutive tiles for each device, from replicate `first` on, then empty ones."""
        device, slot = np.divmod(np.arange(devices * shape.tiles, dtype=np.int64), shape.tiles)
        firsts = first + shape.width * (device * used + slot)
        keys = np.stack([np.full(len(firsts), key[0]), key[1] + (firsts >> 32).astype(np.uint32)], axis=1)
        start, stop = ((end - firsts).clip(0, shape.width) * (slot < used) for end in (wanted.start, wanted.stop))
        return cls(keys, firsts.astype(np.uint32), start.astype(np.int32), stop.astype(np.int32))

    def numbers(self, width: int) -> Array:
        return self.first + jnp.arange(width, dtype=np.uint32)

    def wanted(self, width: int) -> Array:
        places = jnp.arange(width, dtype=np.int32)
        return (places >= self.start) & (places < self.stop)


def _over_tiles(function: Callable[..., Array], initial: Array, tiles: Tiles, *data: Array) -> Array:
    """Fill in the tiles that are not empty. They come first."""

    def fill(i: Array, results: Array) -> Array:
        return results.at[i].set(function(*jax.tree.map(lambda a: a[i], (tiles, *data))), mode="promise_in_bounds")

    return lax.fori_loop(0, (tiles.stop > tiles.start).sum(), fill, initial)


def draw(shape: Shape, table: Array, tiles: Tiles) -> Array:
    """Sorted samples, of shape (tiles, n, width). Each is scaled to end near 1 while still in logs."""

    def one(tile: Tiles) -> Array:
        exponentials = ordered_exponentials(tile.key, tile.numbers(shape.width), shape.n, table.dtype)
        return jnp.exp(look_up(table, exponentials) - look_up(table[:2], exponentials[-1]))

    return _over_tiles(one, lax.empty((shape.tiles, shape.n, shape.width), table.dtype), tiles)


def user_draw(population: Any, dtype: Any) -> Callable[..., Array]:
    """`draw` for a user's population. A sample with a negative, infinite or NaN value, or all zero, is NaN."""

    def draw_from(shape: Shape, nothing: None, tiles: Tiles) -> Array:
        def one(tile: Tiles) -> Array:
            x = jax.vmap(lambda r: user_draws(population, random.derive(tile.key, r), shape.n))(
                tile.numbers(shape.width)
            )
            sample, valid, _ = clean_traced(Sample(x.astype(dtype)), Rules(2, ""))
            return jnp.where(valid, sort(sample).x.T, np.nan)

        return _over_tiles(one, lax.empty((shape.tiles, shape.n, shape.width), dtype), tiles)

    return draw_from


def evaluate(shape: Shape, index: Index, tiles: Tiles, x: Array) -> Array:
    def one(tile: Tiles, x: Array) -> Array:
        return index._sorted_averages(x) / total_down(x) * (shape.n / index.order)

    return _over_tiles(one, jnp.zeros((shape.tiles, shape.width), x.dtype), tiles, x)


def tally(shape: Shape, line: Array, tiles: Tiles, estimates: Array) -> Array:
    """ESTIMATE_SUMS for each tile, where an error is line[0] × estimate + line[1].

    Errors are summed, not estimates, and only within a tile: the host adds tiles up in float64.
    """
    errors = line[0] * estimates + line[1]
    finite = jax.vmap(lambda tile: tile.wanted(shape.width))(tiles) & jnp.isfinite(errors)
    errors = jnp.where(finite, errors, 0)
    return jnp.stack([finite.astype(errors.dtype), errors, errors**2, errors**4], axis=1).sum(-1)


def cover(static: tuple[Shape, str, Task], shared: tuple[Index, Array], tiles: Tiles, x: Array) -> Array:
    """INTERVAL_SUMS for each tile. Every replicate resamples with a key of its own."""
    (shape, method, task), (index, truth) = static, shared

    def limits(x: Array, key: Array) -> tuple[Array, Array]:
        result = run_traced(task, interval_rules(index, method), index, Sample(x), (key, None))[0]
        return result.low, result.high

    def one(tile: Tiles, x: Array) -> Array:
        if task.by_row:
            keys = random.derive(tile.key, tile.numbers(shape.width), np.full(shape.width, 2**32 - 1, np.uint32))
            low, high = lax.map(
                lambda row: limits(*row), (x.T, keys.T), batch_size=shape.lanes if shape.lanes > 1 else None
            )
        else:
            low, high = limits(x.T, tile.key)
        finite = tile.wanted(shape.width) & jnp.isfinite(high - low)
        rounding = 8 * float(np.finfo(x.dtype).eps) * abs(truth)
        covers = (low <= truth + rounding) & (truth - rounding <= high)
        return jnp.where(finite, jnp.stack([jnp.ones_like(low), covers.astype(x.dtype), high - low]), 0).sum(-1)

    return _over_tiles(one, jnp.zeros((shape.tiles, INTERVAL_SUMS), x.dtype), tiles, x)
