"""One body of code for two array libraries.

Numerical routines take their library from their arguments, and call it `xp`. On NumPy
arrays they run at once in float64, with nothing to compile. The code calls that "on the
host". On JAX arrays and tracers they are pure JAX.
"""

from __future__ import annotations

from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree, Shaped
from numpy.typing import ArrayLike

Array: TypeAlias = np.ndarray | jax.Array
"""Of either library. A NumPy scalar stands for an array with no axes. jaxtyping needs
classes here, and `numpy.typing.NDArray` is none from NumPy 2.5 on. The stubs of NumPy
2.6 refuse this union in a ufunc, so code for the host calls `np.asarray` first."""
Real: TypeAlias = Array | float | np.number
"""An array, or a plain number that broadcasts against one."""
DType: TypeAlias = np.dtype | type[np.generic]

T = TypeVar("T")
U = TypeVar("U")
F = TypeVar("F", bound=Callable[..., Any])


def on_host(*trees: PyTree) -> bool:
    """Whether no leaf is a JAX array or tracer."""
    for leaf in jax.tree.leaves(trees):
        # The first test is several times quicker, which a small sample notices.
        if type(leaf) is not np.ndarray and isinstance(leaf, jax.Array):
            return False
    return True


def is_traced(*trees: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*arrays: object) -> ModuleType:
    """`jax.numpy` if any of these is a JAX array, and else `numpy`."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def is_double(x: Shaped[Array, "..."]) -> bool:
    """Whether its floats, or the parts of its complex numbers, have 64 bits."""
    return bool(np.finfo(x.dtype).bits == 64)


def cast_like(
    values: ArrayLike, reference: Shaped[Array, "..."]
) -> Shaped[Array, "..."]:
    """`values` in the library and float type of `reference`."""
    return namespace(reference).asarray(values, dtype=reference.dtype)


def stop_gradient(x: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    """`lax.stop_gradient`, but that a NumPy array stays one."""
    return lax.stop_gradient(x) if isinstance(x, jax.Array) else x


def known_all(flags: Shaped[Array, "..."] | bool) -> bool:
    """Whether all are seen to be set, which lets NumPy skip a mask. JAX never looks."""
    return not isinstance(flags, jax.Array) and bool(np.all(flags))


def known_none(flags: Shaped[Array, "..."] | bool) -> bool:
    """Whether none is seen to be set, in the same way."""
    return not isinstance(flags, jax.Array) and not np.any(flags)


def with_slope_of(
    value: Shaped[Array, "*#shape"], formula: Shaped[Array, "*#shape"]
) -> Shaped[Array, "*#shape"]:
    """`value`, with the gradient of a formula that equals it but for rounding."""
    if not isinstance(formula, jax.Array):
        return value
    return stop_gradient(value) + (formula - stop_gradient(formula))


def absolute(x: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    """|x|, with no slope at zero."""
    return x * stop_gradient(jnp.sign(x)) if isinstance(x, jax.Array) else np.abs(x)


def recomputed(function: F, xp: ModuleType) -> F:
    """The function, which a gradient runs again and keeps no room for."""
    return function if xp is np else cast(F, jax.checkpoint(function))


def scipy_special(x: Shaped[Array, "..."]) -> ModuleType:
    """The special functions for `x`'s library. Imported late: SciPy would double the
    start-up time."""
    if on_host(x):
        import scipy.special

        return scipy.special
    import jax.scipy.special as special

    return special
