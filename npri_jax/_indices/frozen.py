"""A user's kernel, traced when its index is made.

A Python function can read variables that change later, and JAX would find old compiled
code for it. What is traced once stays what it was, and two traces are the same kernel
only if they are the same program.
"""

import hashlib
import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import PyTree

from npri_jax._numerics.backend import Array, is_traced
from npri_jax._numerics.closures import with_own_arrays, with_own_constants
from npri_jax._numerics.parameters import cast
from npri_jax._numerics.scopes import numpy_rules


def _trace(
    g: Callable[..., Array], order: int, dtype: type[np.floating], x64: bool
) -> ClosedJaxpr:
    parameters, rest = eqx.partition(g, eqx.is_array)

    def kernel(parameters: PyTree, *x: Array) -> Array:
        return with_own_arrays(eqx.combine(parameters, rest))(*x)

    try:
        with jax.enable_x64(x64), numpy_rules():
            scalars = [jax.ShapeDtypeStruct((), dtype)] * order
            shapes = cast(
                parameters,
                dtype,
                lambda leaf, dtype: jax.ShapeDtypeStruct(leaf.shape, dtype),
            )
            traced, result = jax.make_jaxpr(kernel, return_shape=True)(shapes, *scalars)
    except TypeError as error:
        raise TypeError(
            f"The kernel must be a JAX function of {order} scalars (use jax.numpy, "
            "and jnp.where in place of if). Tracing it failed: "
            f"{str(error).splitlines()[0]}"
        ) from error
    if getattr(result, "shape", None) != () or jnp.issubdtype(
        result.dtype, jnp.complexfloating
    ):
        raise TypeError(
            "The kernel must return one real number for scalar arguments, not "
            f"{result}."
        )
    return with_own_constants(traced)


def constants_digest(program: ClosedJaxpr) -> bytes:
    digest = hashlib.sha256()
    with jax.core.eval_context():
        for constant in program.consts:
            is_key = jnp.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
            numbers = jax.random.key_data(constant) if is_key else constant
            digest.update(np.asarray(numbers).tobytes())
    return digest.digest()


def program_digest(program: ClosedJaxpr) -> bytes:
    with jax.core.eval_context(), jax.enable_x64(True):
        shapes = [
            jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in program.in_avals
        ]
        text = (
            jax.jit(jaxpr_as_fun(program))
            .trace(*shapes)
            .lower(lowering_platforms=("cpu",))
            .as_text()
        )
    return hashlib.sha256(text.encode() + constants_digest(program)).digest()


class FrozenKernel:
    """Of the kernel's array parameters and its arguments, in either float type."""

    def __init__(self, g: Callable[..., Array], order: int) -> None:
        self._source = g, order
        double = _trace(g, order, np.float64, x64=True)
        self.tracers = tuple(
            constant for constant in double.consts if is_traced(constant)
        )
        """Those that it closes over."""
        single = _trace(
            g, order, np.float32, x64=bool(self.tracers) and jax.enable_x64.value
        )
        self._programs = {8: double, 4: single}
        self.can_jump = (
            re.search(r"= (lt|le|gt|ge|eq|ne|sign|floor|ceil|round|rem)\b", str(double))
            is not None
        )
        # The program's text has all its constants, but not its rules for derivatives:
        # the function stands for those.
        self._identity = (
            object()
            if self.tracers
            else (program_digest(double), eqx.partition(g, eqx.is_array)[1])
        )

    def __call__(self, parameters: PyTree, *x: Array) -> Array:
        program = self._programs[x[0].dtype.itemsize]
        given = zip([*jax.tree.leaves(parameters), *x], program.in_avals, strict=True)
        return jaxpr_as_fun(program)(
            *(jnp.asarray(value, aval.dtype) for value, aval in given)
        )[0]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FrozenKernel) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(
            self._identity[0] if isinstance(self._identity, tuple) else self._identity
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenKernel, self._source

    def __deepcopy__(self, memo: dict[int, Any]) -> "FrozenKernel":
        return self
