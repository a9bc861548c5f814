"""A core as pure JAX: in tiles on a CPU, and all at once on an accelerator."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from npri_jax._backends import catalogue as shortcuts
from npri_jax._backends.accelerator import thresholds as accelerator_thresholds
from npri_jax._backends.common.thresholds import is_tiny
from npri_jax._backends.jobs import RawRows
from npri_jax._backends.runner.tiles import Tile, in_a_loop
from npri_jax._backends.runner.work import Work, failed_rows, masked
from npri_jax._base.arrays.library import Array
from npri_jax._base.arrays.scopes import numpy_rules
from npri_jax._base.target import (
    Target,
    chosen_target,
    compiled_target,
    compiling_for,
    for_each_platform,
)
from npri_jax._core.protocol.functional import Facts, Functional
from npri_jax._core.samples.sample import Sample
from npri_jax._input.clean import clean_traced
from npri_jax._input.rules import Rules


def run_rows(
    work: Work, rules: Rules, functional: Functional | None, raw: Sample, shared: PyTree
) -> PyTree:
    """All rows at once.

    Returns:
        The result, with NaN for invalid rows; which rows are valid; and what each was
        divided by.
    """
    facts = Facts(takes_zeros=True) if functional is None else functional.facts
    cleaned = clean_traced(raw, rules, facts.takes_zeros)
    sample, valid, scale = cleaned
    sample = shortcuts.FIRST_PASS.find(raw.target, functional, raw, cleaned) or sample
    core = work.core
    if work.by_row and valid.ndim:
        for _ in valid.shape:
            core = jax.vmap(core, (None, 0, None))
    with accelerator_thresholds.side_by_side(valid.size if work.by_row else 1):
        result = core(functional, sample, shared)
    if rules.is_lenient:
        valid = valid & ~failed_rows(result, valid)
    return masked(result, valid & facts.is_valid, jnp.where), valid, scale


def gradient_rows(
    work: Work, rules: Rules, functional: Functional, raw: Sample, shared: PyTree
) -> Float[Array, "*batch length"]:
    """The gradient of each row's result in its raw values; NaN for an invalid row."""
    assert work.gradient is not None
    sample, valid, scale = clean_traced(raw, rules, functional.facts.takes_zeros)
    factor = jnp.where(valid & functional.facts.is_valid, 1 / scale, 0)[..., None]
    slopes = jnp.where(
        factor > 0, work.gradient.slopes(functional, sample, shared) * factor, 0
    )
    return jnp.where(valid[..., None], slopes[..., : raw.length], np.nan)


def _over_rows(
    function: Callable[[Sample], PyTree], raw: Sample, height: int
) -> PyTree:
    batch = raw.x.shape[:-1]
    rows = math.prod(batch)
    if rows <= height:
        return function(raw)
    flat = jax.tree.map(lambda a: a if a.ndim == 1 else a.reshape(rows, -1), raw)

    def of_tile(tile: Tile) -> PyTree:
        # Counts, weights and covariates that are vectors serve every tile.
        return function(jax.tree.map(lambda a: a if a.ndim == 1 else tile.of(a), flat))

    results = in_a_loop(of_tile, rows, height)
    return jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]), results)


def _from_raw_values(
    run: Callable[..., PyTree],
    work: Work,
    rules: Rules,
    functional: Functional | None,
    raw: Sample,
) -> RawRows | None:
    """A shortcut that takes the place of `run`, for estimates from values alone."""
    has_only_values = len(jax.tree.leaves(raw)) == 1
    takes_every_value = rules.nan_policy != "omit" and not rules.signed
    is_bare = has_only_values and takes_every_value and raw.length >= 2
    if not (work.is_estimate and is_bare):
        return None
    job = shortcuts.RAW_ESTIMATES if run is run_rows else shortcuts.RAW_GRADIENTS
    return job.find(raw.target, functional, raw)


def _by_rows_of_values(quick: RawRows) -> Callable[[Sample], PyTree]:
    def of_sample(raw: Sample) -> PyTree:
        batch = raw.x.shape[:-1]
        results = quick.of_tile(raw.x.reshape(-1, raw.length))
        return jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]), results)

    return of_sample


def _may_be_sharded() -> bool:
    """A loop over rows would gather them, unless `shard_map` has parted them."""
    return jax.device_count() > 1 and not jax.sharding.get_abstract_mesh().manual_axes


def tile_height(
    functional: Functional | None,
    rows: int,
    length: int,
    by_row: bool = False,
    resamples: int = 0,
) -> int:
    """The rows that one step takes: for a CPU's cache, or an accelerator's memory."""
    target = compiled_target()
    if target is Target.ACCELERATOR:
        return accelerator_thresholds.traced_rows(rows, length, resamples)
    return shortcuts.TRACED_TILES.find(target, functional, rows, length, by_row) or rows


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def scheduled(
    run: Callable[..., PyTree],
    work: Work,
    rules: Rules,
    lanes: int | None,
    functional: Functional | None,
    raw: Sample,
    shared: PyTree,
) -> PyTree:
    """`run`, which is one of the two above, laid out for the platform that compiles it.

    `lanes` is how many such calls an enclosing `vmap` makes side by side, or None if
    that is unknown.
    """
    rows = math.prod(raw.x.shape[:-1])
    cost = work.extra_cost(raw.length) + (
        raw.length if functional is None else functional.cost(raw.length)
    )

    def of_rows(sample: Sample) -> PyTree:
        return run(work, rules, functional, sample, shared)

    def program() -> PyTree:
        if _may_be_sharded() and not work.by_row:
            return of_rows(raw)
        if quick := _from_raw_values(run, work, rules, functional, raw):
            return _over_rows(_by_rows_of_values(quick), raw, quick.height)
        height = tile_height(functional, rows, raw.length, work.by_row, work.resamples)
        return _over_rows(of_rows, raw, height)

    with numpy_rules(), accelerator_thresholds.side_by_side(lanes or 1):
        if (
            chosen_target() is None
            and lanes
            and is_tiny(lanes * raw.x.size, lanes * rows * cost)
        ):
            with compiling_for(Target.ACCELERATOR):
                return program()
        return for_each_platform(program)
