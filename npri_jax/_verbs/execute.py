"""Running a verb's core: in NumPy, compiled for host input, or as pure JAX."""

import functools
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, Protocol, cast, overload

import jax
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import PyTree
from numpy.typing import NDArray

from npri_jax import _schedule as schedule
from npri_jax._errors import InputError
from npri_jax._families.protocol import Functional
from npri_jax._indices import Index
from npri_jax._input.checks import Rules
from npri_jax._input.clean import padded
from npri_jax._input.request import Request, raise_for
from npri_jax._numerics.backend import (
    Array,
    can_compile,
    host_scope,
    is_traced,
    require_xla,
    stack_trees,
    threaded,
)
from npri_jax._numerics.closures import with_own_views
from npri_jax._numerics.parameters import Data
from npri_jax._output.progress import tracked
from npri_jax._samples.designs import Units
from npri_jax._samples.sample import Sample
from npri_jax._verbs.traced import Core, Work, masked, run_traced

P = ParamSpec("P")
_RESAMPLED = [
    (jax.tree_util.GetAttrKey(name),)
    for name in ("replicates", "moves", "variances", "values")
]
"""Fields in which a NaN is one resample's, and no failure unless it reaches a standard
error."""
_LIMITS = [(jax.tree_util.GetAttrKey(name),) for name in ("low", "high")]
"""Fields that may be infinite, as an interval's limit is for an unbounded index."""


class _ArrayVerb(Protocol[P]):
    @overload
    def __call__(
        self, index: Index, x: jax.Array, *_: P.args, **__: P.kwargs
    ) -> jax.Array: ...  # type: ignore[overload-overlap]
    @overload
    def __call__(
        self, index: Index, x: Data, *_: P.args, **__: P.kwargs
    ) -> NDArray[np.float64]: ...


def array_verb(verb: Callable[Concatenate[Index, Data, P], Array]) -> _ArrayVerb[P]:
    """Tells a type checker that JAX data give a JAX array."""
    return cast(_ArrayVerb[P], verb)


@functools.lru_cache(maxsize=256)
def with_options(core: Callable[..., PyTree], *options: Any) -> Core:
    """The same function for the same options, so that JAX finds its compiled code
    again."""
    return lambda functional, sample, shared: core(functional, sample, shared, *options)


def _rows(sample: Sample, selection: Any) -> Sample:
    return jax.tree.map(lambda a: a[selection], sample)


def _on_threads(
    function: Callable[[int], PyTree], starts: range, work: Work, sample: Sample
) -> list[PyTree]:
    return tracked(
        "Resampling",
        schedule.is_long(work.resamples * sample.x.size),
        threaded(function, starts),
        len(starts),
    )


@functools.partial(jax.jit, static_argnums=0, compiler_options=schedule.TILE_OPTIONS)
def _compiled_tiles(
    core: Core, functional: Functional, tiles: Sample, shared: PyTree
) -> PyTree:
    return lax.map(lambda tile: core(functional, tile, shared), tiles)


def _run_compiled(
    work: Work, functional: Functional, sample: Sample, shared: PyTree
) -> PyTree:
    """Pad to one of a few shapes, so that new sizes rarely compile, and give each
    thread whole blocks."""
    require_xla()
    shared = with_own_views(shared)
    rows = len(sample.x)
    length = schedule.padded_length(sample.length, rows, functional.least_n)
    sample = padded(sample, length) if length > sample.length else sample
    tiles, tile = schedule.host_tiles(rows, length, work.by_row)
    block, shape = tiles * tile, (tiles,) if tile == 1 else (tiles, tile)

    def run(start: int) -> PyTree:
        # The last block overlaps the one before.
        first = max(0, min(start, rows - block))
        chosen = _rows(
            sample,
            slice(first, first + block) if block <= rows else np.arange(block) % rows,
        )
        result = _compiled_tiles(
            work.core,
            functional,
            jax.tree.map(lambda a: a.reshape(*shape, -1), chosen),
            shared,
        )
        flat = jax.tree.map(
            lambda a: np.asarray(a).reshape(block, *a.shape[len(shape) :]), result
        )
        return jax.tree.map(lambda a: a[start - first : rows - first], flat)

    return stack_trees(
        _on_threads(run, range(0, rows, block), work, sample), np.concatenate
    )


def _run_numpy(
    work: Work, functional: Functional | None, sample: Sample, shared: PyTree
) -> PyTree:
    core, rows, block = work.core, len(sample.x), schedule.numpy_rows(sample.length)
    if rows == 1:
        return jax.tree.map(
            lambda a: np.asarray(a)[None], core(functional, _rows(sample, 0), shared)
        )
    if work.by_row or block < 2:
        return stack_trees(
            _on_threads(
                lambda i: core(functional, _rows(sample, i), shared),
                range(rows),
                work,
                sample,
            )
        )
    parts = threaded(
        lambda i: core(functional, _rows(sample, slice(i, i + block)), shared),
        range(0, rows, block),
    )
    return stack_trees(parts, np.concatenate)


def _cause(request: Request) -> str:
    debts = (
        "With debts, deleting an observation or a cluster can leave no positive mean, "
        "and so no standard error."
    )
    return " ".join(
        filter(
            None,
            [
                request.functional and request.functional.failure,
                debts * request.rules.signed,
            ],
        )
    ) or (
        "Either the index is not finite on these data or under their gamma fit, or "
        "their values span more than 300 decades, or a linear-time sum failed its "
        "error test and the sample is too large to sum directly, which "
        'estimate(..., method="incomplete") avoids.'
    )


def require_finite(request: Request, result: PyTree, valid: Array) -> None:
    """Refuse a host result that has failed in one of the valid rows."""
    for path, leaf in jax.tree.leaves_with_path(result):
        if path[-1:] in _RESAMPLED or not valid.size:
            continue
        failed = np.isnan(leaf) if path[-1:] in _LIMITS else ~np.isfinite(leaf)
        if (valid & failed.reshape(*valid.shape, -1).any(-1)).any():
            raise InputError(
                f"No finite result for {request.label} on {request.name.rstrip(',')}. "
                f"{_cause(request)}"
            )


def _sizes_by_row(request: Request) -> Array | None:
    """The strata's sizes in each row of the batch, of shape (rows, strata), if the rows
    are different surveys."""
    design = request.design
    if not isinstance(design, Units) or design.sizes.ndim == 1:
        return None
    return design.sizes.reshape(-1, design.stratum_count)


def _with_sizes(shared: PyTree, sizes: Array) -> PyTree:
    """`shared`, with these sizes in the design that it holds."""

    def is_design(node: Any) -> bool:
        return isinstance(node, Units)

    def resized(node: Any) -> Any:
        return node.with_sizes(sizes) if is_design(node) else node

    return jax.tree.map(resized, shared, is_leaf=is_design)


def _run_each_survey(
    run: Callable[[Sample, PyTree], PyTree], flat: Sample, shared: PyTree, sizes: Array
) -> PyTree:
    """Rows whose strata have the same sizes run together."""
    distinct, survey_of_row = np.unique(sizes, axis=0, return_inverse=True)
    members = [
        np.flatnonzero(survey_of_row.ravel() == number)
        for number in range(len(distinct))
    ]
    results = [
        run(_rows(flat, rows), _with_sizes(shared, own))
        for rows, own in zip(members, distinct, strict=True)
    ]
    input_order = np.argsort(np.concatenate(members))
    return jax.tree.map(lambda a: a[input_order], stack_trees(results, np.concatenate))


def _run_on_host(
    work: Work, request: Request, shared: PyTree, needs_jax: bool
) -> PyTree:
    functional, sample, valid = request.functional, request.sample, request.valid
    batch, rows = valid.shape, valid.size
    flat = jax.tree.map(lambda a: a.reshape(rows, sample.length), sample)
    if rows == 0:
        flat = Sample(np.arange(1.0, sample.length + 1)[None], unbiased=sample.unbiased)
    compiled = functional and (
        needs_jax
        or schedule.host_uses_xla(
            functional.structure, rows, sample.length, work.by_row
        )
    )
    # Without XLA, NumPy does what it can.
    compiled = compiled and (
        can_compile() or needs_jax or "function" in functional.structure
    )
    run = functools.partial(_run_compiled if compiled else _run_numpy, work, functional)
    sizes = _sizes_by_row(request)
    with host_scope():
        result = (
            run(flat, shared)
            if sizes is None
            else _run_each_survey(run, flat, shared, sizes)
        )
    result = jax.tree.map(lambda a: a[:rows].reshape(batch + a.shape[1:]), result)
    require_finite(request, result, valid)
    return result if valid.all() else masked(result, valid, np.where)


_jitted = jax.jit(run_traced, static_argnums=(0, 1))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _by_survey(
    work: Work,
    rules: Rules,
    functional: Functional,
    raw: Sample,
    shared: PyTree,
    sizes: Array,
) -> PyTree:
    """Each row under its own sizes of the strata."""
    batch = raw.x.shape[:-1]
    flat = jax.tree.map(
        lambda a: jax.numpy.broadcast_to(a, raw.x.shape).reshape(-1, raw.length), raw
    )

    def one(row: Sample, own: Array) -> PyTree:
        return run_traced(work, rules, functional, row, _with_sizes(shared, own))

    return jax.tree.map(
        lambda a: a.reshape(batch + a.shape[1:]), jax.vmap(one)(flat, sizes)
    )


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _by_shard(
    sharding: NamedSharding,
    work: Work,
    rules: Rules,
    functional: Functional,
    raw: Sample,
    shared: PyTree,
) -> PyTree:
    """Each device works on the rows it holds."""
    mesh, rows = sharding.mesh, PartitionSpec(*sharding.spec[: raw.x.ndim - 1])
    specs = jax.tree.map(lambda a: rows if a.ndim > 1 else PartitionSpec(), raw)
    if mesh.explicit_axes:
        raw = jax.tree.map(
            lambda a, spec: jax.reshard(a, NamedSharding(mesh, spec)), raw, specs
        )
    return jax.shard_map(
        functools.partial(run_traced, work, rules),
        mesh=mesh,
        in_specs=(PartitionSpec(), specs, PartitionSpec()),
        out_specs=rows,
        check_vma=False,
    )(functional, raw, shared)


def _known_sharding(x: Array) -> NamedSharding | None:
    """Under `jit`, only explicit shardings are known; XLA then propagates the others
    itself."""
    sharding = jax.typeof(x).sharding if is_traced(x) else getattr(x, "sharding", None)
    return (
        sharding if isinstance(sharding, NamedSharding) and any(sharding.spec) else None
    )


def execute(
    work: Work, request: Request, shared: PyTree = None, needs_jax: bool = False
) -> tuple[PyTree, Array]:
    """The core's result with NaN for invalid rows, and the factor by which each row was
    scaled down.

    Pass results to `request.output.restore` last.
    """
    if request.output.on_host:
        return _run_on_host(work, request, shared, needs_jax), request.scale
    require_xla()
    sharding = _known_sharding(request.raw.x)
    run: Callable[..., PyTree] = (
        _jitted if sharding is None else functools.partial(_by_shard, sharding)
    )
    if (sizes := _sizes_by_row(request)) is not None:
        run = functools.partial(_by_survey, sizes=sizes)
    # A message must not recompile.
    rules = request.rules._replace(purpose="", zeros=request.rules.zeros[:1])
    result, valid, scale = run(work, rules, request.functional, request.raw, shared)
    if (
        not is_traced(valid, request.raw)
        and not valid.all()
        and valid.is_fully_addressable
    ):
        raise_for(request)
    return result, scale * request.scale
