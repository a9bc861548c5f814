"""The compiled steps of a study. Each maps over tiles of replicates that are sized for
the cache.

Drawing, estimating and summing are compiled apart. Indices then share their draws,
compiled code is reused across grids, and a cell's arithmetic cannot depend on what else
is in the grid.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from npri_jax._input.clean import clean_traced
from npri_jax._input.rules import Rules
from npri_jax._numerics import random
from npri_jax._numerics.backend import Array, frozen, like
from npri_jax._numerics.elementary import exp_unit
from npri_jax._populations.table import (
    Steps,
    Table,
    exponential_spacing,
    levels,
    ordered_exponentials,
    scaled,
)
from npri_jax._protocol.functional import Functional
from npri_jax._run.thresholds import RANK_BLOCK, RANK_ROWS, Tiling, tile_rows
from npri_jax._run.tiles import Tile, fill_tiles
from npri_jax._run.traced import run_rows
from npri_jax._run.work import Work
from npri_jax._samples.columns import Columns
from npri_jax._samples.sample import Sample
from npri_jax._samples.sorting import sort
from npri_jax._study.estimators import Rule
from npri_jax._study.sums import INTERVAL_SUMS
from npri_jax._study.tiles import Tiles
from npri_jax._study.truth import user_draws


def _over_tiles(
    function: Callable[..., Array], initial: Array, tiles: Tiles, *data: Array
) -> Array:
    """Fill in the tiles that are not empty. Each is one row of every array here."""

    def of_one(row: Tile) -> Array:
        own = jax.tree.map(lambda a: row.of(a)[0], (tiles, *data))
        return function(*own)[None].astype(initial.dtype)

    return fill_tiles(of_one, initial, 1, tiles.used[0])


def sorted_draws(table: Table, key: Array, numbers: Array, n: int) -> Array:
    """Of shape (n, len(numbers)). Each sample is scaled to end near 1 while still in
    logs."""
    exponentials = ordered_exponentials(key, numbers, n, table.dtype)
    top = levels(table if isinstance(table, Steps) else table[:2], exponentials[-1])
    return scaled(table, levels(table, exponentials), frozen(top))


def user_samples(
    population: Any, key: Array, numbers: Array, n: int, dtype: Any
) -> Array:
    """The same for a user's population. A sample with a negative, infinite or NaN
    value, or all zero, is NaN."""
    keys = jax.vmap(lambda number: random.derive(key, number))(numbers)
    x = jax.vmap(lambda key: user_draws(population, key, n))(keys)
    sample, valid, _ = clean_traced(Sample(x.astype(dtype)), Rules(2, ""))
    return jnp.where(valid, sort(sample).x.T, np.nan)


def draw(tiling: Tiling, table: Table, tiles: Tiles) -> Array:
    """Of shape (tiles, n, width)."""
    n = tiling.n
    assert n is not None
    empty = lax.empty((tiling.tiles, n, tiling.width), table.dtype)
    return _over_tiles(
        lambda tile: sorted_draws(table, tile.key, tile.numbers(tiling.width), n),
        empty,
        tiles,
    )


def user_draw(population: Any, dtype: Any) -> Callable[..., Array]:
    def draw_from(tiling: Tiling, nothing: None, tiles: Tiles) -> Array:
        n = tiling.n
        width = tiling.width
        assert n is not None
        empty = lax.empty((tiling.tiles, n, width), dtype)
        return _over_tiles(
            lambda tile: user_samples(
                population, tile.key, tile.numbers(width), n, dtype
            ),
            empty,
            tiles,
        )

    return draw_from


def evaluate(tiling: Tiling, rule: Rule, tiles: Tiles, x: Array) -> Array:
    zeros = jnp.zeros((tiling.tiles, tiling.width), x.dtype)
    return _over_tiles(lambda _, x: rule(x.T, tiling.budget), zeros, tiles, x)


def draw_any_n(
    tiling: Tiling,
    shared: tuple[Table, Array],
    tiles: Tiles,
    spare: Array | None = None,
) -> Array:
    """The same samples as `draw`, as one buffer of `Columns`, which may be `spare`."""
    table, n = shared

    def fill(t: Array, buffer: Array) -> Array:
        tile = jax.tree.map(lambda a: a[t], tiles)
        columns = _columns(buffer, t, n)
        numbers = tile.numbers(tiling.width)

        def put(buffer: Array, rows: Array, at: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(
                buffer, rows, columns.start + at, 0, allow_negative_indices=False
            )

        def generate(i: Array, buffer: Array) -> Array:
            return put(
                buffer,
                random.uniform(tile.key, columns.ranks(i), numbers, table.dtype),
                i * RANK_BLOCK,
            )

        def accumulate(rank: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            running = state[1] + exponential_spacing(
                columns._replace(buffer=state[0]).rows(rank, 1), rank, n
            )
            return put(state[0], levels(table, running), rank), running

        state = (
            columns.fold(generate, buffer),
            jnp.zeros((1, tiling.width), table.dtype),
        )
        buffer = lax.fori_loop(
            np.int32(0), columns.blocks * RANK_BLOCK, accumulate, state
        )[0]
        top = columns._replace(buffer=buffer).rows(n - 1, 1)

        def scale(i: Array, buffer: Array) -> Array:
            return put(
                buffer,
                scaled(table, columns._replace(buffer=buffer).block(i), top, exp_unit),
                i * RANK_BLOCK,
            )

        columns = columns._replace(buffer=columns.fold(scale, buffer))
        return put(
            columns.buffer,
            columns.total(columns.block)[None] / like(n, top),
            columns.blocks * RANK_BLOCK,
        )

    buffer = (
        lax.empty((RANK_ROWS, tiling.width), table.dtype) if spare is None else spare
    )
    return lax.fori_loop(np.int32(0), tiles.used[0], fill, buffer)


def _columns(buffer: Array, tile_number: Array, n: Array) -> Columns:
    return Columns(buffer, tile_number * tile_rows(n), n)


def evaluate_any_n(
    tiling: Tiling,
    shared: tuple[Callable[[Columns], Array], Array],
    tiles: Tiles,
    x: Array,
) -> Array:
    estimator, n = shared
    numbers = jnp.arange(tiling.tiles, dtype=np.int32)
    zeros = jnp.zeros((tiling.tiles, tiling.width), x.dtype)
    return _over_tiles(lambda _, t: estimator(_columns(x, t, n)), zeros, tiles, numbers)


def cover(
    static: tuple[Tiling, Work, Rules, bool],
    shared: tuple[Functional, Array],
    tiles: Tiles,
    x: Array,
) -> Array:
    """INTERVAL_SUMS for each tile. Every replicate resamples with a key of its own."""
    tiling, work, rules, unbiased = static
    functional, truth = shared

    def limits(x: Array, key: Array, budget: int | None) -> tuple[Array, Array]:
        result = run_rows(
            work,
            rules,
            functional,
            Sample(x, unbiased=unbiased, budget=budget),
            (key, None),
        )[0]
        return result.low, result.high

    def one(tile: Tiles, x: Array) -> Array:
        keys = random.derive(
            tile.key,
            tile.numbers(tiling.width),
            np.full(tiling.width, 2**32 - 1, np.uint32),
        )
        if not work.by_row:
            low, high = limits(x.T, tile.key, tiling.budget)
        elif tiling.budget is None:
            low, high = lax.map(lambda row: limits(row[0], row[1], None), (x.T, keys.T))
        else:
            low, high = jax.vmap(
                functools.partial(limits, budget=max(1, tiling.budget // tiling.width)),
                1,
            )(x, keys)
        # An infinite limit is a result.
        finite = tile.wanted(tiling.width) & ~jnp.isnan(high - low)
        rounding = 8 * float(np.finfo(x.dtype).eps) * jnp.abs(truth)
        covers = (low <= truth + rounding) & (truth - rounding <= high)
        return jnp.where(
            finite,
            jnp.stack([jnp.ones_like(low), covers.astype(x.dtype), high - low]),
            0,
        ).sum(-1)

    return _over_tiles(one, jnp.zeros((tiling.tiles, INTERVAL_SUMS), x.dtype), tiles, x)
