"""JAX's loops and branches, for code that may lie inside `shard_map`.

There a value's type says over which axes of the mesh it varies. A loop's state must
keep one type, and two branches must give the same. Yet a loop that starts from zeros
varies only after its first step. So these find the widest type, and give it to all.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

T = TypeVar("T")


def _is_in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _axes(leaf: Any) -> frozenset[Any]:
    return jax.typeof(leaf).manual_axis_type.varying


def varies(*trees: Any) -> bool:
    """Whether any leaf is marked as varying between devices."""
    return _is_in_shard_map() and any(map(_axes, jax.tree.leaves(trees)))


def _widened(tree: T, *others: Any) -> T:
    """With each leaf varying wherever its match in another tree does."""

    def widen(leaf: Any, *matches: Any) -> Any:
        missing = frozenset().union(*map(_axes, matches)) - _axes(leaf)
        return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(widen, tree, *others)


def _settled(state: T, step: Callable[[T], T]) -> T:
    """The state, in a type that a step does not widen."""
    if not _is_in_shard_map():
        return state
    while True:
        wider = _widened(state, jax.eval_shape(step, state))
        if jax.tree.map(_axes, wider) == jax.tree.map(_axes, state):
            return state
        state = wider


def alike(*branches: Callable[[], T]) -> tuple[Callable[[], T], ...]:
    """The branches, with results of one type."""
    if not _is_in_shard_map():
        return branches
    results = [jax.eval_shape(branch) for branch in branches]

    def widened(branch: Callable[[], T]) -> T:
        return _widened(branch(), *results)

    return tuple(functools.partial(widened, branch) for branch in branches)


def fori_loop(times: Any, step: Callable[[Any, T], T], state: T) -> T:
    """`lax.fori_loop` from 0, in the type of `times`."""
    first = times * 0
    state = _settled(state, lambda current: step(first, current))
    return lax.fori_loop(first, times, step, state)


def scan(
    step: Callable[[T, Any], tuple[T, Any]], state: T, items: Any, unroll: bool = False
) -> tuple[T, Any]:
    def first_step(current: T) -> T:
        return step(current, jax.tree.map(lambda leaf: leaf[0], items))[0]

    return lax.scan(step, _settled(state, first_step), items, unroll=unroll)
