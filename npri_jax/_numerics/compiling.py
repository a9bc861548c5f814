"""`jax.jit`, for programs that work through small tiles while threads keep the cores
busy.

XLA would split each small loop over threads, which costs more than the loop, and would
stop at 256-bit vectors. JAX accepts options against that on an outermost jit only. They
have no effect on accelerators.
"""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import Jaxpr, subjaxprs

T = TypeVar("T")

_ONE_THREAD: dict[str, Any] = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
_WRONG_WHEN_WIDE = {"atan", "atan2"}
"""With 512-bit vectors, XLA 0.10 gives wrong arctangents and no error."""
_MOST_KEPT = 1024


def _is_wrong_when_wide(program: Jaxpr) -> bool:
    waiting = [program]
    seen = {id(program)}
    while waiting:
        current = waiting.pop()
        if any(step.primitive.name in _WRONG_WHEN_WIDE for step in current.eqns):
            return True
        inner = {id(one): one for one in subjaxprs(current) if id(one) not in seen}
        seen.update(inner)
        waiting.extend(inner.values())
    return False


def _kind(leaf: Any) -> Hashable:
    """What a program can depend on: a static argument, but not an array's values."""
    if isinstance(leaf, np.ndarray | np.generic | jax.Array):
        return leaf.shape, leaf.dtype
    return float if isinstance(leaf, float) else leaf


def tile_jit(function: Callable[..., T], **options: Any) -> Callable[..., T]:
    """With wide vectors, unless the program, which may be a user's, is wrong with
    them."""
    narrow = jax.jit(function, compiler_options=_ONE_THREAD, **options)
    wide = jax.jit(function, compiler_options=_ONE_THREAD | _WIDE_VECTORS, **options)
    chosen: dict[Hashable, Callable[..., T]] = {}

    def call(*args: Any, **kwargs: Any) -> T:
        leaves, structure = jax.tree.flatten((args, kwargs))
        key = structure, *map(_kind, leaves)
        compiled = chosen.get(key)
        if compiled is None:
            # JAX keeps this trace, and compiles from it.
            program = wide.trace(*args, **kwargs).jaxpr.jaxpr
            compiled = narrow if _is_wrong_when_wide(program) else wide
            if len(chosen) >= _MOST_KEPT:
                chosen.clear()
            chosen[key] = compiled
        return compiled(*args, **kwargs)

    return call
