"""The one tiler: a function of some rows, applied to all of them a tile at a time.

A row may be a sample of a batch, a resample, or a replicate of a study. On the host the
tiles go to threads; under tracing they are the steps of a loop. Where all tiles must
have one height, the last one overlaps the one before.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Integer, PyTree, Shaped

from npri_jax._base.arrays.control import stack_trees
from npri_jax._base.arrays.library import Array
from npri_jax._base.arrays.threads import threaded
from npri_jax._base.arrays.varying import fori_loop
from npri_jax._base.output.progress import tracked
from npri_jax._base.rounding import ceiling_division


class Tile(NamedTuple):
    """Consecutive rows."""

    start: int | Integer[Array, ""]
    height: int

    def of(self, array: Shaped[Array, " rows *rest"]) -> Shaped[Array, " height *rest"]:
        """Those rows of an array."""
        if isinstance(self.start, int):
            return array[self.start : self.start + self.height]
        return lax.dynamic_slice_in_dim(
            array, self.start, self.height, allow_negative_indices=False
        )


OfTile: TypeAlias = Callable[[Tile], PyTree]
"""The leaves of its result have a row for each of the tile's."""


def on_threads(
    function: OfTile,
    rows: int,
    height: int,
    same_height: bool = False,
    progress: str | None = None,
) -> PyTree:
    """On threads. `same_height` spares XLA a second compilation for the last tile.

    `progress` is the title of a bar, for a job long enough to show one on a terminal.
    """
    if rows <= height:
        return function(Tile(0, rows))

    def run(start: int) -> PyTree:
        if not same_height:
            return function(Tile(start, min(height, rows - start)))
        earlier = min(start, rows - height)
        results = function(Tile(earlier, height))
        return jax.tree.map(lambda a: a[start - earlier :], results)

    starts = range(0, rows, height)
    results = tracked(progress, threaded(run, starts), len(starts))
    return stack_trees(results, np.concatenate)


def fill_tiles(
    function: OfTile, results: PyTree, height: int, tiles: int | Integer[Array, ""]
) -> PyTree:
    """`results`, with its first tiles written over. Their number may be traced."""
    rows = len(jax.tree.leaves(results)[0])
    # A loop whose length is known only at run time would make an accelerator wait.
    if rows == height:
        return function(Tile(0, height))

    def fill(number: Integer[Array, ""], filled: PyTree) -> PyTree:
        start = jnp.minimum(number * height, rows - height)

        def put(
            whole: Shaped[Array, " rows *rest"], part: Shaped[Array, " height *rest"]
        ) -> Shaped[Array, " rows *rest"]:
            return lax.dynamic_update_slice_in_dim(
                whole, part, start, 0, allow_negative_indices=False
            )

        return jax.tree.map(put, filled, function(Tile(start, height)))

    count = np.int32(tiles) if isinstance(tiles, int) else tiles
    return fori_loop(count, fill, results)


def in_a_loop(function: OfTile, rows: int, height: int) -> PyTree:
    """In a loop. A gradient computes each tile again, and so keeps only one's work."""
    if rows <= height:
        return function(Tile(0, rows))

    # The jit lets the shapes and the loop share one trace.
    @jax.jit
    @jax.checkpoint
    def at(start: Integer[Array, ""]) -> PyTree:
        return function(Tile(start, height))

    shapes = at.eval_shape(jnp.int32(0))
    empty = jax.tree.map(lambda a: jnp.zeros((rows, *a.shape[1:]), a.dtype), shapes)
    tiles = ceiling_division(rows, height)
    return fill_tiles(lambda tile: at(tile.start), empty, height, tiles)
