"""Running a core on NumPy input: in NumPy itself, or in XLA where that repays."""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax
import numpy as np
from jax import lax
from jaxtyping import Bool, Integer, PyTree

from npri_jax._backends import catalogue as shortcuts
from npri_jax._backends.numpy import thresholds
from npri_jax._backends.runner.resamples import progress_title
from npri_jax._backends.runner.surveys import sizes_by_row, with_sizes
from npri_jax._backends.runner.tiles import Tile, on_threads
from npri_jax._backends.runner.work import Core, Work, failed_rows, masked
from npri_jax._base.arrays.closures import with_own_views
from npri_jax._base.arrays.compiling import tile_jit
from npri_jax._base.arrays.control import stack_trees
from npri_jax._base.arrays.library import Array, T
from npri_jax._base.arrays.scopes import can_compile, host_scope, require_xla
from npri_jax._base.arrays.threads import core_count
from npri_jax._base.errors import InputError
from npri_jax._base.target import Target
from npri_jax._core.protocol.functional import Functional
from npri_jax._core.samples.sample import Sample, padded
from npri_jax._input.request import Request


def _rows(tree: T, selection: int | slice | Integer[Array, " rows"]) -> T:
    """Of a sample, or of results."""
    return jax.tree.map(lambda a: a[selection], tree)


@functools.partial(tile_jit, static_argnums=0)
def _compiled_tiles(
    core: Core, functional: Functional, tiles: Sample, shared: PyTree
) -> PyTree:
    return lax.map(lambda tile: core(functional, tile, shared), tiles)


def _run_compiled(
    work: Work, functional: Functional, sample: Sample, shared: PyTree
) -> PyTree:
    """Each thread makes calls that loop over tiles, in one of few shapes."""
    require_xla()
    shared = with_own_views(shared)
    rows = len(sample.x)
    length = thresholds.padded_length(sample.length, rows, functional.facts.least_n)
    if length > sample.length:
        sample = padded(sample, length)
    tiles, height = thresholds.host_tiles(rows, length, work.by_row, core_count())
    per_call = tiles * height
    shape = (tiles,) if height == 1 else (tiles, height)
    if rows < per_call:
        # Rows are repeated to fill the call, and their results are dropped below.
        sample = _rows(sample, np.arange(per_call) % rows)

    def call(part: Tile) -> PyTree:
        tiled = jax.tree.map(lambda a: part.of(a).reshape(*shape, -1), sample)
        result = _compiled_tiles(work.core, functional, tiled, shared)
        return jax.tree.map(
            lambda a: np.asarray(a).reshape(per_call, *a.shape[len(shape) :]), result
        )

    progress = progress_title(work.resamples, sample)
    results = on_threads(
        call, len(sample.x), per_call, same_height=True, progress=progress
    )
    return _rows(results, slice(rows))


def _run_numpy(
    work: Work, functional: Functional | None, sample: Sample, shared: PyTree
) -> PyTree:
    rows = len(sample.x)
    height = 1
    if rows > 1 and not work.by_row:
        height = (
            shortcuts.NUMPY_TILES.find(Target.NUMPY, functional, rows, sample.length)
            or rows
        )

    def run(tile: Tile) -> PyTree:
        if height > 1:
            return work.core(functional, jax.tree.map(tile.of, sample), shared)
        result = work.core(functional, _rows(sample, tile.start), shared)
        return jax.tree.map(lambda a: np.asarray(a)[None], result)

    progress = progress_title(work.resamples, sample)
    return on_threads(run, rows, height, progress=progress)


def uses_xla(
    functional: Functional | None, rows: int, length: int, by_row: bool
) -> bool:
    if functional is None:
        return False
    if functional.needs.jax:
        return True
    # Where XLA cannot run, NumPy does what it can.
    return can_compile() and shortcuts.compiles_batch(functional, rows, length, by_row)


def _cause(request: Request) -> str:
    causes = []
    if request.functional and request.functional.facts.failure:
        causes.append(request.functional.facts.failure)
    if request.rules.signed:
        causes.append(
            "With debts, deleting an observation or a cluster can leave no positive "
            "mean, and so no standard error."
        )
    return " ".join(causes) or (
        "Either the index is not finite on these data or under their gamma fit, or "
        "their values span more than 300 decades, or a linear-time sum failed its "
        "error test and the sample is too large to sum directly, which "
        'estimate(..., method="incomplete") avoids.'
    )


def require_finite(
    request: Request, result: PyTree, valid: Bool[Array, "*batch"]
) -> None:
    """Refuse a host result that has failed in one of the valid rows."""
    if not request.rules.is_lenient and np.any(valid & failed_rows(result, valid)):
        raise InputError(
            f"No finite result for {request.label} on {request.name.rstrip(',')}. "
            f"{_cause(request)}"
        )


def _run_each_survey(
    run: Callable[[Sample, PyTree], PyTree],
    flat: Sample,
    shared: PyTree,
    sizes: Integer[Array, "rows strata"],
) -> PyTree:
    """Rows whose strata have the same sizes run together."""
    distinct, survey_of_row = np.unique(sizes, axis=0, return_inverse=True)
    members = [
        np.flatnonzero(survey_of_row.ravel() == number)
        for number in range(len(distinct))
    ]
    results = [
        run(_rows(flat, rows), with_sizes(shared, own))
        for rows, own in zip(members, distinct, strict=True)
    ]
    input_order = np.argsort(np.concatenate(members))
    return _rows(stack_trees(results, np.concatenate), input_order)


def run_on_host(
    work: Work, request: Request, shared: PyTree, needs_jax: bool
) -> PyTree:
    """The core's result, with NaN in the invalid rows.

    Unless the rules are lenient, any other NaN is an error.
    """
    sample = request.sample
    valid = request.valid
    rows = valid.size
    flat = jax.tree.map(lambda a: a.reshape(rows, sample.length), sample)
    if rows == 0:
        # One made-up row gives an empty batch the shape of its results.
        covariates = jax.tree.map(
            lambda a: np.zeros((1, sample.length), a.dtype), sample.covariates
        )
        x = np.arange(1.0, sample.length + 1)[None]
        flat = Sample(x, unbiased=sample.unbiased, covariates=covariates)
    compiles = needs_jax or uses_xla(
        request.functional, rows, sample.length, work.by_row
    )
    run = functools.partial(
        _run_compiled if compiles else _run_numpy, work, request.functional
    )
    sizes = sizes_by_row(request)
    with host_scope():
        if sizes is None:
            result = run(flat, shared)
        else:
            result = _run_each_survey(run, flat, shared, sizes)
    result = jax.tree.map(lambda a: a[:rows].reshape(valid.shape + a.shape[1:]), result)
    require_finite(request, result, valid)
    if request.rules.is_lenient:
        valid = np.asarray(valid & ~failed_rows(result, valid))
    return result if valid.all() else masked(result, valid, np.where)
