"""`jax.jit`, for programs that work through small tiles while threads keep the cores
busy.

XLA would split each small loop over threads, which costs more than the loop, and would
stop at 256-bit vectors. JAX accepts options against that on an outermost jit only. They
have no effect on accelerators.
"""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import ClosedJaxpr, JaxprEqn, subjaxprs

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

_SPLITTING_PASS = "cpu-parallel-task-assigner"
_MULTIPLYING_PASSES = [
    "while-loop-invariant-code-motion",  # gives each scalar of a loop its own kernel
    "tree_reduction_rewriter",  # makes three kernels of a sum
    "dot-library-rewriter",  # hands a short sum to a library, apart from its terms
]
"""They split a program into more kernels, at about 10 ms of compilation apiece."""
_WRAPPING_PASSES = ["fusion-wrapper"] if jax.__version_info__ < (0, 11) else []
"""Only XLA 0.10 has been seen to do without it, and only for elementwise steps."""
_SKIPPED_PASSES: dict[Callable[..., Any], list[str]] = {}
"""By the function that is compiled without them."""
_WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
_WRONG_WHEN_WIDE = {"atan", "atan2"}
"""With 512-bit vectors, XLA 0.10 gives wrong arctangents and no error. Every other
operation that the library itself uses is tested with them."""
_USERS_RESULT = "the result of a user's function"
_MOST_KEPT = 1024
"""The kinds of call whose choice of vectors is remembered. It bounds the memory."""


def from_a_user(result: T) -> T:
    """Marks what a user's function gave. It compiles to nothing.

    That function may use any operation, so its program keeps XLA's usual vectors.
    """
    return checkpoint_name(result, _USERS_RESULT)


def _may_be_wrong_when_wide(step: JaxprEqn) -> bool:
    is_users = step.params.get("name") == _USERS_RESULT
    return is_users or step.primitive.name in _WRONG_WHEN_WIDE


def _keeps_usual_width(program: ClosedJaxpr) -> bool:
    """Whether it, or any program within it, has such a step."""
    waiting: list[Any] = [program]
    seen = {id(program)}
    while waiting:
        current = waiting.pop()
        if any(map(_may_be_wrong_when_wide, current.eqns)):
            return True
        inner = {id(one): one for one in subjaxprs(current) if id(one) not in seen}
        seen.update(inner)
        waiting.extend(inner.values())
    return False


def _kind(leaf: object) -> Hashable:
    """What a program can depend on: a static argument, but not an array's values."""
    if isinstance(leaf, np.ndarray | np.generic | jax.Array):
        return leaf.shape, leaf.dtype
    return float if isinstance(leaf, float) else leaf


def with_few_kernels(function: F) -> F:
    """Mark a program for `tile_jit` to compile sooner.

    Its loops must hold no costly work that is the same at every step. Its sums must be
    short, since their terms are then added one after another.
    """
    _SKIPPED_PASSES[function] = _MULTIPLYING_PASSES
    return function


def of_plain_loops(function: F) -> F:
    """The same for loops of elementwise steps, which then take half the time."""
    _SKIPPED_PASSES[function] = _MULTIPLYING_PASSES + _WRAPPING_PASSES
    return function


def tile_jit(function: Callable[..., T], **options: Any) -> Callable[..., T]:
    """`jax.jit` for a program that works on one core.

    It uses wide vectors, unless the program may be wrong with them.
    """
    skipped = [_SPLITTING_PASS, *_SKIPPED_PASSES.get(function, [])]
    settings: dict[str, Any] = {"xla_disable_hlo_passes": ",".join(skipped)}
    narrow = jax.jit(function, compiler_options=settings, **options)
    wide = jax.jit(function, compiler_options=settings | _WIDE_VECTORS, **options)
    chosen: dict[Hashable, Callable[..., T]] = {}
    tracing = threading.RLock()

    def call(*args: Any, **kwargs: Any) -> T:
        leaves, structure = jax.tree.flatten((args, kwargs))
        key = structure, *map(_kind, leaves)
        compiled = chosen.get(key)
        if compiled is None:
            # JAX keeps this trace, and compiles from it. A second thread that waits
            # for it finds it kept, where it would otherwise make its own.
            with tracing:
                program = wide.trace(*args, **kwargs).jaxpr
            compiled = narrow if _keeps_usual_width(program) else wide
            if len(chosen) >= _MOST_KEPT:
                chosen.clear()
            chosen[key] = compiled
        return compiled(*args, **kwargs)

    return call
