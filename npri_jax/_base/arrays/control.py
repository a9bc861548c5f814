"""Branches, loops and maps that run at once in NumPy, and are traced in JAX."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Bool, PyTree, Shaped

from npri_jax._base.arrays.library import Array, T, on_host
from npri_jax._base.arrays.threads import threaded
from npri_jax._base.arrays.varying import alike, fori_loop
from npri_jax._base.target import (
    Target,
    compiled_target,
)


@jax.custom_batching.custom_vmap
def _any_row(flag: Bool[Array, "..."]) -> Bool[Array, ""]:
    return jnp.any(flag)


@_any_row.def_vmap
def _any_row_batched(
    axis_size: int, in_batched: list[bool], flag: Bool[Array, "..."]
) -> tuple[Bool[Array, ""], bool]:
    # The answer is declared to be unbatched, so a branch on it stays a branch.
    return _any_row(flag), False


def if_any(
    flag: Bool[Array, "..."], then: Callable[[], T], otherwise: Callable[[], T]
) -> T:
    """Branch on whether any element of `flag` is set, in any row of an enclosing
    `vmap`.

    A plain `lax.cond` under `vmap` runs both branches, so a rare slow branch would
    always be paid.
    """
    if on_host(flag):
        return then() if np.any(flag) else otherwise()
    return lax.cond(_any_row(flag), *alike(then, otherwise))


def unfused(function: Callable[[], T], blank: Callable[[], T]) -> T:
    """`function()`, in loops of its own on a CPU. `blank` gives anything of the same
    shape.

    XLA would fuse it with its neighbours, and then read it across the grain or compute
    it twice. It drops an optimization barrier too early to stop that, but keeps a
    branch on one.
    """
    if compiled_target() is not Target.CPU:
        return function()
    return lax.cond(lax.optimization_barrier(np.True_), *alike(function, blank))


def iterate(step: Callable[[T], T], state: T, times: int) -> T:
    """Apply `step` so many times. JAX traces a loop, unless the steps are very few."""
    if not on_host(state) and times > 2:
        return fori_loop(times, lambda _, current: step(current), state)
    for _ in range(times):
        state = step(state)
    return state


def stack_trees(
    trees: Iterable[PyTree], join: Callable[..., Array] = np.stack
) -> PyTree:
    """One tree, in which each leaf joins those of all the trees."""
    return jax.tree.map(lambda *leaves: join(leaves), *trees)


def map_leading(
    function: Callable[[PyTree], PyTree], stacked: PyTree, batch_size: int | None = None
) -> PyTree:
    """`lax.map` for either library. NumPy shares the items among threads."""
    if not on_host(stacked):
        return lax.map(function, stacked, batch_size=batch_size)

    def of_item(number: int) -> PyTree:
        return function(jax.tree.map(lambda leaf: leaf[number], stacked))

    count = len(jax.tree.leaves(stacked)[0])
    return stack_trees(threaded(of_item, range(count)))


def map_over(
    function: Callable[[Array], PyTree], arrays: list[Shaped[Array, "*shape"]]
) -> PyTree:
    """The same over a list, which NumPy need not stack. A gradient keeps no steps."""
    if on_host(arrays):
        return stack_trees(threaded(function, arrays))
    return lax.map(jax.checkpoint(function), jnp.stack(arrays))


def rowwise(
    function: Callable[..., PyTree], *arrays: Shaped[Array, "... _"] | None
) -> PyTree:
    """Apply a JAX function of vectors over leading axes, which broadcast.

    Each call maps over the first axis. An array that only broadcasts along it is not
    repeated, so the work on a vector that all the rows share is done once.
    """
    given = [array for array in arrays if array is not None]
    ndim = max(array.ndim for array in given)
    if ndim == 1:
        return function(*arrays)
    rows = max(array.shape[0] for array in given if array.ndim == ndim)

    in_axes: list[int | None] = []
    operands = []
    for array in arrays:
        if array is None or array.ndim < ndim:
            in_axes.append(None)
            operands.append(array)
        elif array.shape[0] == rows:
            in_axes.append(0)
            operands.append(array)
        else:  # its first axis has length 1
            in_axes.append(None)
            operands.append(array[0])
    on_other_axes = functools.partial(rowwise, function)
    return jax.vmap(on_other_axes, in_axes=tuple(in_axes))(*operands)


def partial_jvp(
    function: Callable[..., PyTree], primals: PyTree, tangents: PyTree
) -> tuple[PyTree, PyTree]:
    """`jax.jvp` in those leaves whose tangents are not known to be zero."""
    leaves, structure = jax.tree.flatten(primals)
    moving = {
        i: t
        for i, t in enumerate(jax.tree.leaves(tangents))
        if not isinstance(t, SymbolicZero)
    }

    def of_moving(values: dict[int, Shaped[Array, "..."]]) -> PyTree:
        merged = [values.get(i, leaf) for i, leaf in enumerate(leaves)]
        return function(*jax.tree.unflatten(structure, merged))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))
