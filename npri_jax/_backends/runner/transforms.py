"""How the caller's `vmap` and `grad` reach a traced core.

Left to itself, `vmap` would put each sample in a loop of its own, and `grad` would keep
every tile's work. So mapped samples become rows of the same tiles, and a gradient in
the values is a job of its own, which is tiled like any other.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Bool, Float, PyTree, Shaped

from npri_jax._backends.runner.traced import gradient_rows, run_rows, scheduled
from npri_jax._backends.runner.work import Work
from npri_jax._base.arrays.control import partial_jvp
from npri_jax._base.arrays.last_axis import dot
from npri_jax._base.arrays.library import Array, stop_gradient
from npri_jax._base.arrays.scopes import numpy_rules
from npri_jax._core.protocol.functional import Functional
from npri_jax._core.samples.sample import Sample
from npri_jax._input.rules import Rules


def _mapped_as_rows(raw: Sample, is_mapped: Sample, size: int) -> Sample:
    """The sample whose first axis is the one that `vmap` maps over."""
    shape = (size, *(raw.x.shape[1:] if is_mapped.x else raw.x.shape))

    def full(
        values: Shaped[Array, "... length"], mapped: Any
    ) -> Shaped[Array, "... length"]:
        if mapped:
            # The batch axes that it lacks go after the mapped one.
            values = jnp.expand_dims(values, range(1, 1 + len(shape) - values.ndim))
        return jnp.broadcast_to(values, shape)

    def unless_shared(
        values: Shaped[Array, "... length"], mapped: bool
    ) -> Shaped[Array, "... length"]:
        return full(values, mapped) if mapped or values.ndim > 1 else values

    rows = jax.tree.map(unless_shared, raw, is_mapped)
    return dataclasses.replace(rows, x=full(raw.x, is_mapped.x))


def _reached_by_vmap(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`function(lanes, functional, raw, shared)`, whose rows a `vmap` adds to."""
    call = jax.custom_batching.custom_vmap(functools.partial(function, 1))

    @call.def_vmap
    def batched(
        size: int, is_mapped: list[PyTree], *arguments: Any
    ) -> tuple[PyTree, PyTree]:
        functional, raw, shared = arguments
        of_functional, of_raw, of_shared = is_mapped
        if any(jax.tree.leaves([of_functional, of_shared])):
            # Rows share their functional and their design, so these need a true vmap.
            axes = jax.tree.map(lambda mapped: 0 if mapped else None, tuple(is_mapped))
            result = jax.vmap(functools.partial(function, size), axes)(*arguments)
        else:
            result = call(functional, _mapped_as_rows(raw, of_raw, size), shared)
        return result, jax.tree.map(lambda _: True, result)

    return call


@jax.custom_jvp
def _spoiled(
    result: Float[Array, "*shape"],
    x: Float[Array, "*batch length"],
    valid: Bool[Array, "*batch"],
) -> Float[Array, "*shape"]:
    """`result`, whose derivative in the values of an invalid row is NaN.

    With zero, an optimizer would just stall.
    """
    return result


def _spoil(
    moved: Float[Array, "*batch length"],
    _: Float[Array, "*shape"],
    result: Float[Array, "*shape"],
    x: Float[Array, "*batch length"],
    valid: Bool[Array, "*batch"],
) -> Float[Array, "*shape"]:
    with numpy_rules():
        slope = jnp.where(valid, 0, np.nan).astype(x.dtype)
        by_row = (moved * slope[..., None]).sum(-1)
    more_axes = (1,) * (result.ndim - valid.ndim)
    return jnp.broadcast_to(by_row.reshape(by_row.shape + more_axes), result.shape)


_spoiled.defjvps(lambda moved, *_: moved, _spoil, None)


def _without_failures(
    work: Work, rules: Rules, functional: Functional | None, raw: Sample, shared: PyTree
) -> Sample:
    """The sample, with NaN in each row whose result would not be finite.

    Masking such a result afterwards is too late, as zero times an infinite slope is
    NaN. A row of NaN is replaced by harmless values before anything is computed.
    """
    arguments = jax.tree.map(stop_gradient, (functional, raw, shared))
    _, valid, _ = scheduled(run_rows, work, rules, None, *arguments)
    with numpy_rules():
        return dataclasses.replace(raw, x=jnp.where(valid[..., None], raw.x, np.nan))


def _plainly(
    run: Callable[..., PyTree],
    work: Work,
    rules: Rules,
    functional: Functional | None,
    raw: Sample,
    shared: PyTree,
) -> PyTree:
    """For JAX to differentiate by itself."""
    if work.gradient is not None:
        work = work._replace(core=work.gradient.differentiable)
        rules = rules._replace(keeps_weightless=True)
    if rules.is_lenient:
        raw = _without_failures(work, rules, functional, raw, shared)
    results = scheduled(run, work, rules, None, functional, raw, shared)
    if run is not run_rows or rules.is_lenient:
        return results
    result, valid, scale = results
    with numpy_rules():
        return jax.tree.map(lambda a: _spoiled(a, raw.x, valid), result), valid, scale


def _change_where_valid(
    slopes: Float[Array, "*batch length"],
    moves: Float[Array, "*batch length"],
    valid: Bool[Array, "*batch"],
) -> Float[Array, "*batch"]:
    """Of each row's result as its values move, and zero for a row that is not valid."""
    change = dot(jnp.where(valid[..., None], slopes, 0), moves)
    # In reverse, this stops the NaN that the user's loss may send back for such a row.
    return jnp.where(valid, change, 0)


@functools.lru_cache(maxsize=256)
def _transformable(
    run: Callable[..., PyTree], work: Work, rules: Rules
) -> Callable[..., PyTree]:
    """Reverse mode cannot pass through a custom `vmap`, so derivatives go round it."""
    reached = _reached_by_vmap(functools.partial(scheduled, run, work, rules))
    function = jax.custom_jvp(lambda *arguments: reached(*arguments))
    plainly = functools.partial(_plainly, run, work, rules)
    gradient = work.gradient if run is run_rows else None

    def derivative(
        primals: tuple[Any, ...], tangents: tuple[Any, ...]
    ) -> tuple[PyTree, PyTree]:
        on_functional, on_raw, on_shared = tangents
        if gradient is None or isinstance(on_raw.x, SymbolicZero):
            return partial_jvp(plainly, primals, tangents)
        still = dataclasses.replace(on_raw, x=SymbolicZero(jax.typeof(on_raw.x)))
        others = on_functional, still, on_shared
        results = _transformable(run, work._replace(core=gradient.beside), rules)(
            *primals
        )
        with numpy_rules():
            slopes = _transformable(gradient_rows, work, rules)(*primals)
            if rules.is_lenient:
                change = _change_where_valid(slopes, on_raw.x, results[1])
            else:
                change = dot(slopes, on_raw.x)
            if not all(isinstance(a, SymbolicZero) for a in jax.tree.leaves(others)):
                change += partial_jvp(plainly, primals, others)[1][0]
        # A row's validity and its scale have no derivative.
        zeros = [SymbolicZero(jax.typeof(a).to_tangent_aval()) for a in results[1:]]
        return results, (change, *zeros)

    function.defjvp(derivative, symbolic_zeros=True)
    return function


def run_traced(
    work: Work, rules: Rules, functional: Functional | None, raw: Sample, shared: PyTree
) -> PyTree:
    """As `run_rows`, but scheduled, and fit for the caller's transformations."""
    # Custom rules would not see the tracers that it closes over.
    if functional is not None and functional.needs.callers_trace:
        return _plainly(run_rows, work, rules, functional, raw, shared)
    return _transformable(run_rows, work, rules)(functional, raw, shared)
