"""Running a verb's core: in NumPy, compiled for host input, or as pure JAX.

A core is `core(index, sample, shared, *options)`. `shared` is a pytree of arrays common to all rows and
`options` are static. It returns a pytree whose leaves start with the sample's batch axes.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import PyTree

from npri_jax._indices.base import Index, Job
from npri_jax._input.checks import Rules
from npri_jax._input.clean import clean_traced, padded
from npri_jax._input.request import Request, raise_for
from npri_jax._numerics.arrays import CACHE_BLOCK, coarse, even_share, power_of_two
from npri_jax._numerics.backend import (
    TILE_OPTIONS,
    Array,
    core_count,
    host_scope,
    is_traced,
    numpy_rules,
    stack_trees,
    threaded,
)
from npri_jax._numerics.parameters import cast, working_type
from npri_jax._sums.sample import Sample

_MAX_PADDED_ORDER = 4
_BATCH = 16
"""From this many rows on, a batch repays a compilation for its own length."""


class Task(NamedTuple):
    core: Callable[..., PyTree]
    options: tuple[Any, ...] = ()
    by_row: bool = False
    """Whether the core takes one sample at a time."""

    def __call__(self, index: Index | None, sample: Sample, shared: PyTree) -> PyTree:
        with numpy_rules():
            return self.core(index, sample, shared, *self.options)


def require_index(index: Any) -> Index:
    if not isinstance(index, Index):
        hint = f"; call it: {index.__name__}()" if isinstance(index, type) else ", such as npri.Gini()"
        raise TypeError(f"The first argument must be an index{hint}. Got {type(index).__name__}.")
    return index


def job_for(request: Request, resamples: int = 0, deleting: bool = False) -> Job:
    sample = request.sample
    repeats = sample.repeats if request.cleaned is not None else sample.counts is not None
    return Job(
        rows=math.prod(sample.x.shape[:-1]),
        n=sample.n,
        repeated=repeats or resamples > 0 or not sample.unbiased,
        resamples=resamples,
        weighted=sample.weights is not None if sample.unbiased else deleting,
        dtype=sample.x.dtype,
    )


def _masked(result: PyTree, valid: Array, where: Callable[..., Array]) -> PyTree:
    return jax.tree.map(lambda a: where(valid[(..., *[None] * (a.ndim - valid.ndim))], a, np.nan), result)


def _rows(sample: Sample, selection: Any) -> Sample:
    return jax.tree.map(lambda a: a[selection], sample)


@functools.partial(jax.jit, static_argnums=0, compiler_options=TILE_OPTIONS)
def _compiled_tiles(task: Task, index: Index, tiles: Sample, shared: PyTree) -> PyTree:
    return lax.map(lambda tile: task(index, tile, shared), tiles)


def _run_compiled(task: Task, index: Index, sample: Sample, shared: PyTree) -> PyTree:
    """Pad to one of a few shapes, so that new sizes rarely compile, and give each core whole blocks."""
    rows = len(sample.x)
    if rows < _BATCH and index.order <= _MAX_PADDED_ORDER:
        sample = padded(sample, max(32, power_of_two(sample.n)))
    tile = 1 if task.by_row else min(power_of_two(rows), power_of_two(max(1, 2**13 // sample.n)))
    most = _BATCH if task.by_row else max(1, 2**20 // (tile * sample.n))
    tiles = coarse(even_share(-(-rows // tile), core_count(), most))
    block, shape = tiles * tile, (tiles,) if tile == 1 else (tiles, tile)

    def run(start: int) -> PyTree:
        first = max(0, min(start, rows - block))  # the last block overlaps the one before
        chosen = _rows(sample, slice(first, first + block) if block <= rows else np.arange(block) % rows)
        result = _compiled_tiles(task, index, jax.tree.map(lambda a: a.reshape(*shape, -1), chosen), shared)
        by_row = jax.tree.map(lambda a: np.asarray(a).reshape(block, *a.shape[len(shape) :]), result)
        return jax.tree.map(lambda a: a[start - first : rows - first], by_row)

    return stack_trees(threaded(run, range(0, rows, block)), np.concatenate)


def _run_numpy(task: Task, index: Index | None, sample: Sample, shared: PyTree) -> PyTree:
    rows, block = len(sample.x), 2 * CACHE_BLOCK // sample.n
    if rows == 1:
        return jax.tree.map(lambda a: np.asarray(a)[None], task(index, _rows(sample, 0), shared))
    if task.by_row or block < 2:
        return stack_trees(threaded(lambda i: task(index, _rows(sample, i), shared), range(rows)))
    parts = threaded(lambda i: task(index, _rows(sample, slice(i, i + block)), shared), range(0, rows, block))
    return stack_trees(parts, np.concatenate)


def _run_on_host(task: Task, index: Index | None, request: Request, shared: PyTree, compiled: bool) -> PyTree:
    assert request.cleaned is not None
    sample, valid, _ = request.cleaned
    batch, rows = valid.shape, valid.size
    flat = jax.tree.map(lambda a: a.reshape(rows, sample.n), sample)
    if rows == 0:
        flat = Sample(np.arange(1.0, sample.n + 1)[None], unbiased=sample.unbiased)
    with host_scope():
        index = cast(index, np.float64, lambda leaf, dtype: np.asarray(leaf, dtype)[()])
        if compiled and index is not None:
            result = _run_compiled(task, index, flat, shared)
        else:
            result = _run_numpy(task, index, flat, shared)
    result = jax.tree.map(lambda a: a[:rows].reshape(batch + a.shape[1:]), result)
    if any((valid & ~np.isfinite(a).reshape(*batch, -1).all(-1)).any() for a in jax.tree.leaves(result) if rows):
        raise ValueError(
            f"No finite result for {index or 'the gamma fit'} on {request.name}. Either the kernel is not finite "
            "on these data, or their values span more than 300 decades, or a linear-time sum failed its error "
            'test and the sample is too large to sum directly; estimate(..., method="incomplete") needs neither.'
        )
    return result if valid.all() else _masked(result, valid, np.where)


def run_traced(
    task: Task, rules: Rules, index: Index | None, raw: Sample, shared: PyTree
) -> tuple[PyTree, Array, Array]:
    with numpy_rules():
        sample, valid, scale = clean_traced(raw, rules)
        if task.by_row and valid.ndim:
            flat = jax.tree.map(lambda a: a.reshape(-1, sample.n), sample)
            result = lax.map(lambda row: task(index, row, shared), flat, batch_size=_BATCH)
            result = jax.tree.map(lambda a: a.reshape(valid.shape + a.shape[1:]), result)
        else:
            result = task(index, sample, shared)
        return _masked(result, valid if index is None else valid & index._is_valid(), jnp.where), valid, scale


_jitted = jax.jit(run_traced, static_argnums=(0, 1))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _by_shard(
    sharding: NamedSharding, task: Task, rules: Rules, index: Index | None, raw: Sample, shared: PyTree
) -> PyTree:
    """Each device works on the rows it holds."""
    mesh, rows = sharding.mesh, PartitionSpec(*sharding.spec[: raw.x.ndim - 1])
    specs = jax.tree.map(lambda a: rows if a.ndim > 1 else PartitionSpec(), raw)
    if mesh.explicit_axes:
        raw = jax.tree.map(lambda a, spec: jax.reshard(a, NamedSharding(mesh, spec)), raw, specs)
    return jax.shard_map(
        functools.partial(run_traced, task, rules),
        mesh=mesh,
        in_specs=(PartitionSpec(), specs, PartitionSpec()),
        out_specs=rows,
        check_vma=False,
    )(index, raw, shared)


def _known_sharding(x: Array) -> NamedSharding | None:
    """Under `jit`, only explicit shardings are known; XLA then propagates the others itself."""
    sharding = jax.typeof(x).sharding if is_traced(x) else getattr(x, "sharding", None)
    return sharding if isinstance(sharding, NamedSharding) and any(sharding.spec) else None


def execute(
    task: Task, index: Index | None, request: Request, shared: PyTree = None, compiled: bool = False
) -> tuple[PyTree, Array]:
    """The core's result with NaN for invalid rows, and the factor by which each row was scaled down.

    `compiled` sends host input through XLA. Pass results to `request.output.restore` last.
    """
    if request.cleaned is not None:
        return _run_on_host(task, index, request, shared, compiled), request.cleaned.scale
    index = cast(index, working_type(request.output.dtype))
    sharding = _known_sharding(request.raw.x)
    run = _jitted if sharding is None else functools.partial(_by_shard, sharding)
    result, valid, scale = run(task, request.rules, index, request.raw, shared)
    if not is_traced(valid, request.raw) and not valid.all() and valid.is_fully_addressable:
        raise_for(request)
    return result, scale * request.scale
