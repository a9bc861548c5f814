"""The steps of a CPU's engine. It draws and estimates by code that serves every n.

Compiling the plain engine's steps for each n would take most of a short study's
time. Here n is an ordinary argument. All the tiles of a call lie one below the other in
a buffer of fixed shape, and loops run over as many of its rows as n needs. `Columns`
describes one tile's part of that buffer.
"""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Integer, UInt

from npri_jax._backends.cpu.thresholds import (
    RANK_BLOCK,
    RANK_ROWS,
    procedure_width,
    tile_rows,
)
from npri_jax._backends.jobs import OfColumns
from npri_jax._base.arrays.compiling import of_plain_loops, with_few_kernels
from npri_jax._base.arrays.control import unfused
from npri_jax._base.arrays.library import Array, cast_like
from npri_jax._base.numerics import random
from npri_jax._base.numerics.elementary import exp_nonpositive
from npri_jax._core.samples.columns import Columns
from npri_jax._populations.table import (
    AnyTable,
    InOwnUnit,
    exponential_spacing,
    raw_draws,
    sample_values,
)
from npri_jax._study.engine.procedures import Procedure, no_results
from npri_jax._study.engine.samples import Samples
from npri_jax._study.engine.tiles import Tiles, Tiling, over_tiles


def _columns(
    buffer: Float[Array, "rows width"],
    tile_number: Integer[Array, ""],
    n: Integer[Array, ""],
) -> Columns:
    return Columns(buffer, tile_number * tile_rows(n), n)


def _put(
    columns: Columns,
    buffer: Float[Array, "rows lanes"],
    rows: Float[Array, "some lanes"],
    rank: Integer[Array, ""],
) -> Float[Array, "rows lanes"]:
    """The buffer, with these rows in the tile of `columns`, from this rank on."""
    return lax.dynamic_update_slice_in_dim(
        buffer, rows, columns.start + rank, 0, allow_negative_indices=False
    )


def _uniforms(
    key: UInt[Array, "2"],
    ranks: Integer[Array, "block 1"],
    numbers: UInt[Array, " lanes"],
    dtype: np.dtype,
) -> Float[Array, "block lanes"]:
    """What `random.uniform` gives, in half the time for float64.

    A loop takes as many elements at once as a vector holds of its widest type. So the
    32-bit words are made in a loop of their own, which writes the two side by side.
    """
    if dtype != np.float64:
        return random.uniform(key, ranks, numbers, dtype)
    shape = len(ranks), len(numbers), 2

    def both_words() -> UInt[Array, "block lanes 2"]:
        # `stack` would make each word in a loop of its own, and so do the work twice.
        lanes = jnp.broadcast_to(numbers[:, None], shape)
        high, low = random.random_words(key, ranks[..., None], lanes)
        return jnp.where(lax.broadcasted_iota(np.int32, shape, 2) == 0, high, low)

    words = unfused(both_words, lambda: jnp.zeros(shape, np.uint32))
    return random.to_uniform(words[..., 0], words[..., 1], dtype)


def _draw_tile(
    table: AnyTable, tile: Tiles, columns: Columns
) -> Float[Array, "rows width"]:
    """The buffer, with this tile's samples in it, and their means in the row after.

    Each pass writes over the last one's results, so the tile stays in the cache.
    """
    width = columns.buffer.shape[1]
    numbers = tile.numbers(width)
    padded_length = columns.blocks * RANK_BLOCK
    put = functools.partial(_put, columns)

    def within(buffer: Float[Array, "rows lanes"]) -> Columns:
        return columns._replace(buffer=buffer)

    def put_uniforms(
        block: Integer[Array, ""], buffer: Float[Array, "rows lanes"]
    ) -> Float[Array, "rows lanes"]:
        uniforms = _uniforms(tile.key, columns.ranks(block), numbers, table.dtype)
        return put(buffer, uniforms, block * RANK_BLOCK)

    def put_draws(
        rank: Integer[Array, ""], state: tuple[Float[Array, "..."], Float[Array, "..."]]
    ) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """The running sum of the spacings is the next sorted exponential."""
        buffer, exponentials = state
        uniforms = within(buffer).rows(rank, 1)
        exponentials = exponentials + exponential_spacing(uniforms, rank, columns.n)
        return put(buffer, raw_draws(table, exponentials), rank), exponentials

    buffer = columns.fold(put_uniforms, columns.buffer)
    start = buffer, jnp.zeros((1, width), table.dtype)
    buffer, _ = lax.fori_loop(np.int32(0), padded_length, put_draws, start)
    top = within(buffer).rows(columns.n - 1, 1)

    def put_scaled(
        block: Integer[Array, ""], buffer: Float[Array, "rows lanes"]
    ) -> Float[Array, "rows lanes"]:
        draws = within(buffer).block(block)
        scaled = sample_values(table, draws, top, exp_nonpositive)
        return put(buffer, scaled, block * RANK_BLOCK)

    drawn = within(columns.fold(put_scaled, buffer))
    means = drawn.total(drawn.block)[None] / cast_like(columns.n, top)
    return put(drawn.buffer, means, padded_length)


@of_plain_loops
def draw_any_n(
    tiling: Tiling,
    shared: tuple[AnyTable, Integer[Array, ""]],
    tiles: Tiles,
    spare: Float[Array, "rows width"] | None = None,
) -> Float[Array, "rows width"]:
    """The same samples as the plain engine's, in one buffer. `spare` is one to write
    over."""
    table, n = shared

    def add_tile(
        number: Integer[Array, ""], buffer: Float[Array, "rows lanes"]
    ) -> Float[Array, "rows lanes"]:
        tile = jax.tree.map(lambda field: field[number], tiles)
        return _draw_tile(table, tile, _columns(buffer, number, n))

    buffer = (
        lax.empty((RANK_ROWS, tiling.width), table.dtype) if spare is None else spare
    )
    return lax.fori_loop(np.int32(0), tiles.used[0], add_tile, buffer)


@of_plain_loops
def restore_unit(
    tiling: Tiling,
    shared: tuple[InOwnUnit, Integer[Array, ""]],
    tiles: Tiles,
    scaled: Float[Array, "rows width"],
    spare: Float[Array, "rows width"] | None = None,
) -> Float[Array, "rows width"]:
    """What `draw_any_n` would give in the population's unit, from its scaled draws.

    A sample's least value takes only one random number. Drawing that again shows by
    what factor the sample was scaled.
    """
    table, n = shared

    def add_tile(
        number: Integer[Array, ""], buffer: Float[Array, "rows lanes"]
    ) -> Float[Array, "rows lanes"]:
        tile = jax.tree.map(lambda field: field[number], tiles)
        columns = _columns(scaled, number, n)
        first = jnp.zeros((1, 1), np.int32)
        numbers = tile.numbers(tiling.width)
        uniforms = random.uniform(tile.key, first, numbers, table.dtype)
        least = jnp.exp(raw_draws(table, exponential_spacing(uniforms, first, n)))
        factors = least / columns.rows(0, 1)

        def put(
            buffer: Float[Array, "rows lanes"], rank: Integer[Array, ""], count: int
        ) -> Float[Array, "rows lanes"]:
            return _put(columns, buffer, columns.rows(rank, count) * factors, rank)

        buffer = columns.fold(
            lambda i, own: put(own, i * RANK_BLOCK, RANK_BLOCK), buffer
        )
        return put(buffer, columns.blocks * RANK_BLOCK, 1)  # the means

    buffer = lax.empty(scaled.shape, scaled.dtype) if spare is None else spare
    return lax.fori_loop(np.int32(0), tiles.used[0], add_tile, buffer)


def evaluate_any_n(
    tiling: Tiling,
    shared: tuple[OfColumns, Integer[Array, ""]],
    tiles: Tiles,
    buffer: Float[Array, "rows width"],
) -> Float[Array, "tiles width"]:
    """Each replicate's estimate, from the draws of `draw_any_n`."""
    estimator, n = shared

    def of_tile(_: Tiles, number: Integer[Array, ""]) -> Float[Array, " lanes"]:
        return estimator(_columns(buffer, number, n))

    tile_numbers = jnp.arange(tiling.tiles, dtype=np.int32)
    zeros = jnp.zeros((tiling.tiles, tiling.width), buffer.dtype)
    return over_tiles(of_tile, zeros, tiles, tile_numbers)


def apply_to_columns(
    tiling: Tiling,
    shared: tuple[Procedure, Integer[Array, " sides"]],
    tiles: Tiles,
    *buffers: Float[Array, "rows width"],
) -> Float[Array, "tiles results width"]:
    """An interval or a test on the draws of `draw_any_n`, which have these sizes.

    Those tiles are wide, so it takes each in strips that fit the cache.
    """
    procedure, sizes = shared
    strip = min(tiling.width, procedure_width(max(procedure.lengths)))

    def of_tile(
        tile: Tiles, number: Integer[Array, ""]
    ) -> Float[Array, "outcomes lanes"]:
        keys = tile.replicate_keys(tiling.width)

        def of_strip(first: Integer[Array, ""]) -> Float[Array, "outcomes lanes"]:
            samples = [
                Samples(_columns(buffer, number, n).padded(length, (first, strip)))
                for buffer, n, length in zip(
                    buffers, sizes, procedure.lengths, strict=True
                )
            ]
            return procedure(lax.dynamic_slice_in_dim(keys, first, strip, 1), samples)

        first_lanes = jnp.arange(0, tiling.width, strip, dtype=np.int32)
        by_strip = lax.map(of_strip, first_lanes)
        return by_strip.swapaxes(0, 1).reshape(-1, tiling.width)

    tile_numbers = jnp.arange(tiling.tiles, dtype=np.int32)
    zeros = no_results(procedure, tiling, buffers[0].dtype)
    return over_tiles(of_tile, zeros, tiles, tile_numbers)


@with_few_kernels
def apply_built_in(*arguments: Any) -> Float[Array, "tiles results width"]:
    """The same for a procedure that is known to need none of XLA's slow passes."""
    return apply_to_columns(*arguments)
