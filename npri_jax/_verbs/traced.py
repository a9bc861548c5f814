"""A verb's core as pure JAX: in tiles on a CPU, in large steps on an accelerator, and
under `vmap` and `grad`."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from npri_jax import _schedule as schedule
from npri_jax._families.protocol import Functional
from npri_jax._input.checks import Rules
from npri_jax._input.clean import clean_traced
from npri_jax._numerics.arrays import dot
from npri_jax._numerics.backend import Array, numpy_rules
from npri_jax._samples.sample import Sample

Core: TypeAlias = Callable[[Any, Sample, PyTree], PyTree]
"""From a functional, a sample and arrays that all its rows share, to a pytree whose
leaves start with the sample's batch axes. The estimate comes first."""


class Work(NamedTuple):
    """A core, and what scheduling needs to know of it."""

    core: Core
    by_row: bool = False
    """Whether it takes one sample at a time."""
    terms: int = 0
    """For each sample, the operations that it takes beyond one estimate and its
    resamples."""
    resamples: int = 0
    gradient: Core | None = None
    """For a core that gives one number a row, a quicker way to its gradient in the
    values."""

    def extra_cost(self, length: int) -> int:
        return self.terms + self.resamples * length


def masked(result: PyTree, valid: Array, where: Callable[..., Array]) -> PyTree:
    return jax.tree.map(
        lambda a: where(valid[(..., *[None] * (a.ndim - valid.ndim))], a, np.nan),
        result,
    )


def run_rows(
    work: Work, rules: Rules, functional: Functional | None, raw: Sample, shared: PyTree
) -> PyTree:
    """All rows at once: the result, with NaN for invalid rows; which are valid; and
    what each was divided by."""
    sample, valid, scale = clean_traced(
        raw, rules, functional is None or functional.takes_zeros
    )
    core = work.core
    if work.by_row and valid.ndim:
        sample = dataclasses.replace(
            sample, budget=raw.budget and max(1, raw.budget // valid.size)
        )
        for _ in valid.shape:
            core = jax.vmap(core, (None, 0, None))
    result = core(functional, sample, shared)
    return (
        masked(result, valid & (functional is None or functional.is_valid), jnp.where),
        valid,
        scale,
    )


def _gradient_rows(
    work: Work, rules: Rules, functional: Functional, raw: Sample, shared: PyTree
) -> Array:
    assert work.gradient is not None
    sample, valid, scale = clean_traced(raw, rules, functional.takes_zeros)
    factor = jnp.where(valid & functional.is_valid, 1 / scale, 0)[..., None]
    slopes = jnp.where(
        factor > 0, work.gradient(functional, sample, shared) * factor, 0
    )[..., : raw.length]
    return jnp.where(valid[..., None], slopes, np.nan)


def _in_tiles(function: Callable[[Sample], PyTree], raw: Sample, height: int) -> PyTree:
    """Counts and weights that are vectors serve every tile. The last tile overlaps the
    one before."""
    batch, rows = raw.x.shape[:-1], math.prod(raw.x.shape[:-1])
    if rows <= height:
        return function(raw)
    flat = jax.tree.map(lambda a: a if a.ndim == 1 else a.reshape(rows, -1), raw)

    @jax.jit
    @jax.checkpoint
    def tile(flat: Sample, start: Array) -> PyTree:
        return function(
            jax.tree.map(
                lambda a: (
                    a if a.ndim == 1 else lax.dynamic_slice_in_dim(a, start, height)
                ),
                flat,
            )
        )

    def fill(results: PyTree, start: Array) -> tuple[PyTree, None]:
        return jax.tree.map(
            lambda a, b: lax.dynamic_update_slice_in_dim(a, b, start, 0),
            results,
            tile(flat, start),
        ), None

    starts = np.minimum(np.arange(0, rows, height), rows - height).astype(np.int32)
    empty = jax.tree.map(
        lambda a: jnp.zeros((rows, *a.shape[1:]), a.dtype),
        tile.eval_shape(flat, jnp.int32(0)),
    )
    return jax.tree.map(
        lambda a: a.reshape(batch + a.shape[1:]), lax.scan(fill, empty, starts)[0]
    )


def _may_be_sharded() -> bool:
    """A loop over rows would gather them. Inside `shard_map`, the rows are one device's
    own."""
    return jax.device_count() > 1 and not jax.sharding.get_abstract_mesh().manual_axes


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _scheduled(
    run: Callable[..., PyTree],
    work: Work,
    rules: Rules,
    lanes: int | None,
    functional: Any,
    raw: Sample,
    shared: PyTree,
) -> PyTree:
    """`lanes` is how many such calls an enclosing `vmap` makes side by side, or None if
    that is unknown."""
    rows = math.prod(raw.x.shape[:-1])
    cost = work.extra_cost(raw.length) + (
        functional.cost(raw.length) if functional else raw.length
    )

    def tiled(sample: Sample, height: int) -> PyTree:
        whole = _may_be_sharded() and not work.by_row
        return _in_tiles(
            lambda tile: run(work, rules, functional, tile, shared),
            sample,
            rows if whole else height,
        )

    def on_cpu() -> PyTree:
        return tiled(raw, schedule.traced_rows(rows, raw.length, work.by_row))

    def on_accelerator() -> PyTree:
        stepped = dataclasses.replace(
            raw, budget=max(1, schedule.ACCELERATOR_STEP // (lanes or 1))
        )
        return tiled(
            stepped, schedule.accelerator_rows(rows, raw.length, work.resamples)
        )

    with numpy_rules():
        if lanes and schedule.fits_one_step(lanes * rows * cost):
            return on_accelerator()
        return lax.platform_dependent(cpu=on_cpu, default=on_accelerator)


def _reached_by_vmap(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`function(lanes, functional, raw, shared)`, for which `vmap` over the sample only
    adds rows."""
    call = jax.custom_batching.custom_vmap(functools.partial(function, 1))

    @call.def_vmap
    def batched(
        size: int, is_mapped: list[PyTree], *arguments: Any
    ) -> tuple[PyTree, PyTree]:
        functional, raw, shared = arguments
        if any(jax.tree.leaves(is_mapped[::2])):
            axes = jax.tree.map(lambda mapped: 0 if mapped else None, tuple(is_mapped))
            result = jax.vmap(functools.partial(function, size), axes)(*arguments)
        else:
            shape = (size, *raw.x.shape[is_mapped[1].x :])

            def full(a: Array, mapped: bool) -> Array:
                return jnp.broadcast_to(
                    jnp.expand_dims(a, range(1, 1 + len(shape) - a.ndim))
                    if mapped
                    else a,
                    shape,
                )

            rows = jax.tree.map(
                lambda a, mapped: full(a, mapped) if mapped or a.ndim > 1 else a,
                raw,
                is_mapped[1],
            )
            result = call(
                functional,
                dataclasses.replace(rows, x=full(raw.x, is_mapped[1].x)),
                shared,
            )
        return result, jax.tree.map(lambda _: True, result)

    return call


@jax.custom_jvp
def _spoiled(result: Array, x: Array, valid: Array) -> Array:
    """`result`, whose derivative in the values of an invalid row is NaN. With zero, an
    optimizer would just stall."""
    return result


def _spoil(moved: Array, _: Array, result: Array, x: Array, valid: Array) -> Array:
    with numpy_rules():
        by_row = (moved * jnp.where(valid, 0, np.nan).astype(x.dtype)[..., None]).sum(
            -1
        )
    return jnp.broadcast_to(
        by_row[(..., *[None] * (result.ndim - valid.ndim))], result.shape
    )


_spoiled.defjvps(lambda moved, *_: moved, _spoil, None)


def _plainly(
    run: Callable[..., PyTree],
    work: Work,
    rules: Rules,
    functional: Any,
    raw: Sample,
    shared: PyTree,
) -> PyTree:
    """For JAX to differentiate by itself."""
    results = _scheduled(
        run,
        work,
        rules._replace(keeps_weightless=work.gradient is not None),
        None,
        functional,
        raw,
        shared,
    )
    if run is not run_rows:
        return results
    with numpy_rules():
        return jax.tree.map(
            lambda a: _spoiled(a, raw.x, results[1]), results[0]
        ), *results[1:]


def _partial_jvp(
    function: Callable[..., PyTree], primals: PyTree, tangents: PyTree
) -> tuple[PyTree, PyTree]:
    """`jax.jvp` in those leaves whose tangents are not known to be zero."""
    leaves, structure = jax.tree.flatten(primals)
    moving = {
        i: t
        for i, t in enumerate(jax.tree.leaves(tangents))
        if not isinstance(t, SymbolicZero)
    }

    def of_moving(values: dict[int, Array]) -> PyTree:
        return function(
            *jax.tree.unflatten(
                structure, [values.get(i, leaf) for i, leaf in enumerate(leaves)]
            )
        )

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))


@functools.lru_cache(maxsize=256)
def _transformable(
    run: Callable[..., PyTree], work: Work, rules: Rules
) -> Callable[..., PyTree]:
    """Reverse mode cannot pass through a custom `vmap`, so derivatives go round it."""
    scheduled = functools.partial(_scheduled, run, work, rules)
    reached = _reached_by_vmap(scheduled)
    function = jax.custom_jvp(lambda *arguments: reached(*arguments))

    def derivative(
        primals: tuple[Any, ...], tangents: tuple[Any, ...]
    ) -> tuple[PyTree, PyTree]:
        moved = tangents[1].x
        if (
            run is not run_rows
            or work.gradient is None
            or isinstance(moved, SymbolicZero)
        ):
            return _partial_jvp(
                functools.partial(_plainly, run, work, rules), primals, tangents
            )
        still = SymbolicZero(jax.typeof(moved))
        tangents = tangents[0], dataclasses.replace(tangents[1], x=still), tangents[2]
        results = function(*primals)
        with numpy_rules():
            change = dot(_transformable(_gradient_rows, work, rules)(*primals), moved)
            if not all(
                isinstance(tangent, SymbolicZero)
                for tangent in jax.tree.leaves(tangents)
            ):
                change += _partial_jvp(
                    functools.partial(_plainly, run, work, rules), primals, tangents
                )[1][0]
        return results, (
            change,
            *(SymbolicZero(jax.typeof(a).to_tangent_aval()) for a in results[1:]),
        )

    function.defjvp(derivative, symbolic_zeros=True)
    return function


def run_traced(
    work: Work, rules: Rules, functional: Functional | None, raw: Sample, shared: PyTree
) -> PyTree:
    """As `run_rows`, scheduled for whichever platform it is compiled for."""
    # Custom rules would not see them.
    if functional is not None and functional.hides_tracers:
        return _plainly(run_rows, work, rules, functional, raw, shared)
    return _transformable(run_rows, work, rules)(functional, raw, shared)
