"""The compiled steps of a study, for one sample size.

Drawing, estimating and summing are compiled apart. Indices then share their draws,
compiled code is reused across grids, and a cell's arithmetic cannot depend on what else
is in the grid.

A step is called as `step(static, shared, tiles, *arrays)`. The first argument is fixed
at compilation, every device gets all of the second, and the rest have a row for each
tile. Within a tile each replicate is a column, so XLA vectorizes across replicates.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Integer, PyTree, UInt

from npri_jax._backends.runner.tiles import Tile, fill_tiles
from npri_jax._base.arrays.compiling import from_a_user
from npri_jax._base.arrays.library import Array, DType, stop_gradient
from npri_jax._base.numerics import random
from npri_jax._core.samples.sample import Sample
from npri_jax._core.samples.sorting import sort
from npri_jax._input.clean import clean_traced
from npri_jax._input.rules import Rules
from npri_jax._populations.table import (
    AnyTable,
    InOwnUnit,
    StepTable,
    ordered_exponentials,
    raw_draws,
    sample_values,
)
from npri_jax._study.engine.procedures import Procedure, Samples
from npri_jax._study.engine.tiles import Tiles, Tiling
from npri_jax._study.plan import clusters
from npri_jax._study.plan.estimators import Rule
from npri_jax._study.plan.plan import Sampler
from npri_jax._study.plan.truth import user_draws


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


def sorted_draws(
    table: AnyTable, key: UInt[Array, "2"], numbers: UInt[Array, " width"], n: int
) -> Float[Array, "n width"]:
    """The samples with these numbers, each ascending.

    Unless they are to keep their unit, they are scaled to end near 1. That is done
    while they are still in logs, so that no population overflows.
    """
    exponentials = ordered_exponentials(key, numbers, n, table.dtype)
    # Any value near the top will do, and two terms of each polynomial give one.
    rough_table = table if isinstance(table, StepTable | InOwnUnit) else table[:2]
    top = stop_gradient(raw_draws(rough_table, exponentials[-1]))
    return sample_values(table, raw_draws(table, exponentials), top)


def _checked(
    x: Float[Array, "width n"], in_unit: bool
) -> tuple[Sample, Bool[Array, " width"]]:
    """A user's samples, and whether each has only values that it may have."""
    rescaled, valid, _ = clean_traced(Sample(x), Rules(2, ""))
    return Sample(x) if in_unit else rescaled, valid


def user_samples(
    population: Sampler,
    key: UInt[Array, "2"],
    numbers: UInt[Array, " width"],
    n: int,
    dtype: DType,
    in_unit: bool,
) -> Float[Array, "n width"]:
    """`sorted_draws` for a user's population.

    A sample that is all zero, or has a negative, infinite or NaN value, becomes NaN.
    """
    keys = jax.vmap(lambda number: random.derive_key(key, number))(numbers)
    x = jax.vmap(lambda key: user_draws(population, key, n))(keys)
    sample, is_valid = _checked(from_a_user(x.astype(dtype)), in_unit)
    return jnp.where(is_valid, sort(sample).x.T, np.nan)


def _drawn(
    tiling: Tiling, tiles: Tiles, dtype: DType, of_tile: Callable[..., Array]
) -> Float[Array, "tiles n width"]:
    """`of_tile(key, numbers, n)` for each tile."""
    n = tiling.n
    assert n is not None
    empty = lax.empty((tiling.tiles, n, tiling.width), dtype)
    return over_tiles(
        lambda tile: of_tile(tile.key, tile.numbers(tiling.width), n), empty, tiles
    )


def draw(
    tiling: Tiling, table: AnyTable, tiles: Tiles
) -> Float[Array, "tiles n width"]:
    """Independent observations, sorted."""
    return _drawn(tiling, tiles, table.dtype, functools.partial(sorted_draws, table))


def user_draw(population: Sampler, dtype: DType, in_unit: bool) -> Callable[..., Array]:
    """The same step for a user's population."""

    def draw_from(
        tiling: Tiling, nothing: None, tiles: Tiles
    ) -> Float[Array, "tiles n lanes"]:
        of_tile = functools.partial(
            user_samples, population, dtype=dtype, in_unit=in_unit
        )
        return _drawn(tiling, tiles, dtype, of_tile)

    return draw_from


def draw_clusters(
    static: tuple[Tiling, int], shared: tuple[AnyTable, Float[Array, ""]], tiles: Tiles
) -> Float[Array, "tiles n width"]:
    """Clusters of this size and correlation, one after the other."""
    tiling, size = static
    table, correlation = shared

    def of_tile(
        key: UInt[Array, "2"], numbers: UInt[Array, " lanes"], n: int
    ) -> Float[Array, "n lanes"]:
        scores = clusters.normal_scores(key, numbers, n, size, correlation)
        return clusters.from_table(table, scores)

    return _drawn(tiling, tiles, table.dtype, of_tile)


def user_draw_clusters(
    quantile: Callable[[Array], Array], in_unit: bool
) -> Callable[..., Array]:
    """The same step for a user's population, which has this quantile function."""

    def draw_from(
        static: tuple[Tiling, int], correlation: Float[Array, ""], tiles: Tiles
    ) -> Float[Array, "tiles n lanes"]:
        tiling, size = static

        def of_tile(
            key: UInt[Array, "2"], numbers: UInt[Array, " lanes"], n: int
        ) -> Float[Array, "n lanes"]:
            scores = clusters.normal_scores(key, numbers, n, size, correlation)
            x = from_a_user(clusters.from_quantiles(quantile, scores).T)
            sample, valid = _checked(x, in_unit)
            return jnp.where(valid, sample.x.T, np.nan)

        return _drawn(tiling, tiles, correlation.dtype, of_tile)

    return draw_from


def sort_clusters(
    size: int | None, nothing: None, tiles: Tiles, x: Float[Array, "tiles n width"]
) -> tuple[Float[Array, "tiles n width"], Integer[Array, "tiles n width"] | None]:
    """The draws sorted. Given the clusters' size, also the cluster of each value."""

    def of_tile(
        _: Tiles, own: Float[Array, "n lanes"]
    ) -> tuple[Float[Array, "n lanes"], Integer[Array, "n lanes"] | None]:
        if size is None:
            return sort(Sample(own.T)).x.T, None
        return clusters.sorted_with_clusters(own, size)

    labels = None if size is None else lax.empty(x.shape, np.int32)
    return over_tiles(of_tile, (lax.empty(x.shape, x.dtype), labels), tiles, x)


def evaluate(
    tiling: Tiling, rule: Rule, tiles: Tiles, samples: Samples
) -> Float[Array, "tiles width"]:
    """Each replicate's estimate."""

    def of_tile(_: Tiles, own: Samples) -> Float[Array, " lanes"]:
        labels = None if own.clusters is None else own.clusters.T
        return rule(own.ascending.T, labels)

    zeros = jnp.zeros((tiling.tiles, tiling.width), samples.ascending.dtype)
    return over_tiles(of_tile, zeros, tiles, samples)


def apply_procedure(
    tiling: Tiling, procedure: Procedure, tiles: Tiles, *samples: Samples
) -> Float[Array, "tiles results width"]:
    """Each replicate's limits of an interval, or p-value of a test."""

    def of_tile(tile: Tiles, *own: Samples) -> Float[Array, "outcomes lanes"]:
        return procedure(tile.replicate_keys(tiling.width), own)

    return over_tiles(of_tile, no_results(tiling, samples), tiles, *samples)


def no_results(
    tiling: Tiling, samples: Sequence[Samples]
) -> Float[Array, "tiles results width"]:
    """Zeros in the shape of a procedure's results."""
    # An interval has one sample and two results, and a test has two samples and one.
    results = 2 if len(samples) == 1 else 1
    return jnp.zeros((tiling.tiles, results, tiling.width), samples[0].ascending.dtype)
