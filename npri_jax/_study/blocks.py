"""The compiled steps of a study. Each maps over tiles of replicates that are sized for
the cache.

Drawing, estimating and summing are compiled apart. Indices then share their draws,
compiled code is reused across grids, and a cell's arithmetic cannot depend on what else
is in the grid.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from npri_jax._input.clean import clean_traced
from npri_jax._input.rules import Rules
from npri_jax._numerics import random
from npri_jax._numerics.backend import Array, frozen, like
from npri_jax._numerics.compiling import with_few_kernels
from npri_jax._numerics.elementary import exp_unit
from npri_jax._populations.table import (
    Steps,
    Table,
    exponential_spacing,
    levels,
    ordered_exponentials,
    scaled,
)
from npri_jax._run.thresholds import (
    RANK_BLOCK,
    RANK_ROWS,
    Tiling,
    procedure_width,
    tile_rows,
)
from npri_jax._run.tiles import Tile, fill_tiles
from npri_jax._samples.columns import Columns
from npri_jax._samples.sample import Sample
from npri_jax._samples.sorting import sort
from npri_jax._study import clusters
from npri_jax._study.estimators import Rule
from npri_jax._study.procedures import Procedure, Samples
from npri_jax._study.tiles import Tiles
from npri_jax._study.truth import user_draws


def _over_tiles(
    function: Callable[..., PyTree], initial: PyTree, tiles: Tiles, *data: PyTree
) -> PyTree:
    """Fill in the tiles that are not empty. Each is one row of every array here."""

    def of_one(row: Tile) -> PyTree:
        own = jax.tree.map(lambda a: row.of(a)[0], (tiles, *data))
        results = function(*own)
        return jax.tree.map(lambda a, b: a[None].astype(b.dtype), results, initial)

    return fill_tiles(of_one, initial, 1, tiles.used[0])


def sorted_draws(table: Table, key: Array, numbers: Array, n: int) -> Array:
    """Of shape (n, len(numbers)). Each sample is scaled to end near 1 while still in
    logs."""
    exponentials = ordered_exponentials(key, numbers, n, table.dtype)
    top = levels(table if isinstance(table, Steps) else table[:2], exponentials[-1])
    return scaled(table, levels(table, exponentials), frozen(top))


def _checked(x: Array) -> tuple[Sample, Array]:
    """A user's samples rescaled, and whether each has only values that it may have."""
    sample, valid, _ = clean_traced(Sample(x), Rules(2, ""))
    return sample, valid


def user_samples(
    population: Any, key: Array, numbers: Array, n: int, dtype: Any
) -> Array:
    """The same for a user's population. A sample with a negative, infinite or NaN
    value, or all zero, is NaN."""
    keys = jax.vmap(lambda number: random.derive(key, number))(numbers)
    x = jax.vmap(lambda key: user_draws(population, key, n))(keys)
    sample, valid = _checked(x.astype(dtype))
    return jnp.where(valid, sort(sample).x.T, np.nan)


def _drawn(
    tiling: Tiling, tiles: Tiles, dtype: Any, of_tile: Callable[..., Array]
) -> Array:
    """`of_tile(key, numbers, n)` for each tile, in the shape (tiles, n, width)."""
    n = tiling.n
    assert n is not None
    empty = lax.empty((tiling.tiles, n, tiling.width), dtype)
    return _over_tiles(
        lambda tile: of_tile(tile.key, tile.numbers(tiling.width), n), empty, tiles
    )


def draw(tiling: Tiling, table: Table, tiles: Tiles) -> Array:
    """Independent observations, sorted."""
    return _drawn(tiling, tiles, table.dtype, functools.partial(sorted_draws, table))


def user_draw(population: Any, dtype: Any) -> Callable[..., Array]:
    """The same step for a user's population."""

    def draw_from(tiling: Tiling, nothing: None, tiles: Tiles) -> Array:
        of_tile = functools.partial(user_samples, population, dtype=dtype)
        return _drawn(tiling, tiles, dtype, of_tile)

    return draw_from


def draw_clusters(
    static: tuple[Tiling, int], shared: tuple[Table, Array], tiles: Tiles
) -> Array:
    """Clusters of this size and correlation, one after the other."""
    tiling, size = static
    table, correlation = shared

    def of_tile(key: Array, numbers: Array, n: int) -> Array:
        scores = clusters.normal_scores(key, numbers, n, size, correlation)
        return clusters.from_table(table, scores)

    return _drawn(tiling, tiles, table.dtype, of_tile)


def user_draw_clusters(quantile: Callable[[Array], Any]) -> Callable[..., Array]:
    """The same step for a user's population, which has this quantile function."""

    def draw_from(
        static: tuple[Tiling, int], correlation: Array, tiles: Tiles
    ) -> Array:
        tiling, size = static

        def of_tile(key: Array, numbers: Array, n: int) -> Array:
            scores = clusters.normal_scores(key, numbers, n, size, correlation)
            sample, valid = _checked(clusters.from_quantiles(quantile, scores).T)
            return jnp.where(valid, sample.x.T, np.nan)

        return _drawn(tiling, tiles, correlation.dtype, of_tile)

    return draw_from


def sort_clusters(
    size: int | None, nothing: None, tiles: Tiles, x: Array
) -> tuple[Array, Array | None]:
    """The draws sorted. Given the clusters' size, also the cluster of each value."""

    def of_tile(_: Tiles, own: Array) -> tuple[Array, Array | None]:
        if size is None:
            return sort(Sample(own.T)).x.T, None
        return clusters.sorted_with_clusters(own, size)

    labels = None if size is None else lax.empty(x.shape, np.int32)
    return _over_tiles(of_tile, (lax.empty(x.shape, x.dtype), labels), tiles, x)


def evaluate(tiling: Tiling, rule: Rule, tiles: Tiles, samples: Samples) -> Array:
    """The estimates, of shape (tiles, width)."""

    def of_tile(_: Tiles, own: Samples) -> Array:
        labels = None if own.clusters is None else own.clusters.T
        return rule(own.ascending.T, tiling.budget, labels)

    zeros = jnp.zeros((tiling.tiles, tiling.width), samples.ascending.dtype)
    return _over_tiles(of_tile, zeros, tiles, samples)


@with_few_kernels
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
    samples: Samples,
) -> Array:
    estimator, n = shared
    x = samples.ascending
    numbers = jnp.arange(tiling.tiles, dtype=np.int32)
    zeros = jnp.zeros((tiling.tiles, tiling.width), x.dtype)
    return _over_tiles(lambda _, t: estimator(_columns(x, t, n)), zeros, tiles, numbers)


def apply(
    tiling: Tiling, procedure: Procedure, tiles: Tiles, *samples: Samples
) -> Array:
    """An interval's limits or a test's p-values, of shape (tiles, results, width)."""

    def of_tile(tile: Tiles, *own: Samples) -> Array:
        return procedure(tile.replicate_keys(tiling.width), own, tiling.budget)

    return _over_tiles(of_tile, _no_results(tiling, samples), tiles, *samples)


def _no_results(tiling: Tiling, samples: Sequence[Samples]) -> Array:
    # An interval has one sample and two results, and a test has two samples and one.
    results = 2 if len(samples) == 1 else 1
    return jnp.zeros((tiling.tiles, results, tiling.width), samples[0].ascending.dtype)


def apply_to_columns(
    static: tuple[Tiling, tuple[int, ...]],
    procedure: Procedure,
    tiles: Tiles,
    *samples: Samples,
) -> Array:
    """The same on the draws of `draw_any_n`, though compiled for these sizes.

    Those tiles are wide, so it takes each in strips that fit the cache.
    """
    tiling, sizes = static
    strip = min(tiling.width, procedure_width(max(sizes)))

    def of_tile(tile: Tiles, t: Array) -> Array:
        keys = tile.replicate_keys(tiling.width)

        def of_strip(start: Array) -> Array:
            own = [
                lax.dynamic_slice(one.ascending, (t * tile_rows(n), start), (n, strip))
                for one, n in zip(samples, sizes, strict=True)
            ]
            own_keys = lax.dynamic_slice_in_dim(keys, start, strip, axis=1)
            return procedure(own_keys, list(map(Samples, own)), None)

        starts = jnp.arange(0, tiling.width, strip, dtype=np.int32)
        by_strip = lax.map(of_strip, starts)
        return by_strip.swapaxes(0, 1).reshape(-1, tiling.width)

    numbers = jnp.arange(tiling.tiles, dtype=np.int32)
    return _over_tiles(of_tile, _no_results(tiling, samples), tiles, numbers)
