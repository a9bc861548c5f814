"""A user's kernel, traced when its index is made.

A Python function can read variables that change later, and JAX would find old compiled
code for it. What is traced once stays what it was, and two traces are the same kernel
only if they are the same program.
"""

from __future__ import annotations

import hashlib
import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Float, PyTree, Shaped

from npri_jax._base.arrays.closures import snapshot, with_own_arrays, with_own_constants
from npri_jax._base.arrays.library import Array, DType, is_traced
from npri_jax._base.arrays.parameters import cast
from npri_jax._base.arrays.scopes import own_function_rules
from npri_jax._base.arrays.varying import varies
from npri_jax._base.errors import InputError
from npri_jax._stored import stored

_JUMPING_STEP = re.compile(r"= (lt|le|gt|ge|eq|ne|sign|floor|ceil|round|rem)\b")
"""A line of a printed program whose result can jump as its arguments move."""


def _trace(
    g: Callable[..., Array], order: int, dtype: type[np.floating], x64: bool
) -> ClosedJaxpr:
    """The program of g, from its array parameters and `order` scalars of this type."""
    parameters, rest = eqx.partition(g, eqx.is_array)

    def kernel(parameters: PyTree, *x: Float[Array, ""]) -> Shaped[Array, "..."]:
        return with_own_arrays(eqx.combine(parameters, rest))(*x)

    def shape_alone(leaf: Shaped[Array, "..."], to: DType) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(leaf.shape, to)

    try:
        with jax.enable_x64(x64), own_function_rules():
            scalars = [jax.ShapeDtypeStruct((), dtype)] * order
            shapes = cast(parameters, dtype, shape_alone)
            traced, result = jax.make_jaxpr(kernel, return_shape=True)(shapes, *scalars)
    except TypeError as error:
        raise TypeError(
            f"The kernel must be a JAX function of {order} scalars (use jax.numpy, "
            "and jnp.where in place of if). Tracing it failed: "
            f"{str(error).splitlines()[0]}"
        ) from error

    is_number = getattr(result, "shape", None) == ()
    if not is_number or jnp.issubdtype(result.dtype, jnp.complexfloating):
        raise TypeError(
            "The kernel must return one real number for scalar arguments, not "
            f"{result}."
        )
    return with_own_constants(traced)


def constants_digest(program: ClosedJaxpr) -> bytes:
    """Of the arrays that a program closes over."""
    digest = hashlib.sha256()
    with jax.core.eval_context():
        for constant in program.consts:
            is_key = jnp.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
            numbers = jax.random.key_data(constant) if is_key else constant
            digest.update(np.asarray(numbers).tobytes())
    return digest.digest()


def program_digest(program: ClosedJaxpr) -> bytes:
    """Equal for two programs only if they compute the same."""
    # The context steps out of any trace that the caller is in.
    with jax.core.eval_context(), jax.enable_x64(True):
        shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in program.in_avals]
        traced = jax.jit(jaxpr_as_fun(program)).trace(*shapes)
        text = traced.lower(lowering_platforms=("cpu",)).as_text()
    return hashlib.sha256(text.encode() + constants_digest(program)).digest()


@stored
class FrozenKernel:
    """Of the kernel's array parameters and its arguments, in either float type."""

    def __init__(self, g: Callable[..., Array], order: int) -> None:
        self._source = g, order
        double = _trace(g, order, np.float64, x64=True)
        self.tracers = tuple(filter(is_traced, double.consts))
        """Those that it closes over."""
        # Tracers of 64 bits can be used only while such types are on.
        keeps_x64 = bool(self.tracers) and jax.enable_x64.value
        single = _trace(g, order, np.float32, x64=keeps_x64)
        self._programs = {8: double, 4: single}
        """By the bytes of a float."""
        self.can_jump = _JUMPING_STEP.search(str(double)) is not None

        self._identity: object
        if self.tracers:
            self._identity = object()  # it then equals no other
        else:
            # The digest has all the program's constants, but not its rules for
            # derivatives. The function itself stands for those.
            _, code = eqx.partition(g, eqx.is_array)
            self._identity = program_digest(double), code
        self._snapshot = snapshot(g)
        self._traced_anew = jax.jit(lambda *arguments: self._unless_changed(*arguments))

    def _unless_changed(
        self, parameters: PyTree, *x: Float[Array, ""]
    ) -> Shaped[Array, ""]:
        """The Python function itself, if it is still the program that was kept."""
        g = self._snapshot
        if isinstance(self._identity, tuple):
            again = _trace(g, len(x), np.float64, x64=True)
            if program_digest(again) != self._identity[0]:
                raise InputError(
                    "A variable that the kernel of a Custom index reads has changed "
                    "since the index was made. Make the index again."
                )
        rest = eqx.filter(g, eqx.is_array, inverse=True)
        with own_function_rules():
            return with_own_arrays(eqx.combine(parameters, rest))(*x)

    def __call__(self, parameters: PyTree, *x: Float[Array, ""]) -> Shaped[Array, ""]:
        # The types in the kept programs say that nothing varies between devices.
        if varies(parameters, x):
            return self._traced_anew(parameters, *x)
        program = self._programs[x[0].dtype.itemsize]
        given = zip([*jax.tree.leaves(parameters), *x], program.in_avals, strict=True)
        arguments = [jnp.asarray(value, expected.dtype) for value, expected in given]
        (result,) = jaxpr_as_fun(program)(*arguments)
        return result

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FrozenKernel) and self._identity == other._identity

    def __hash__(self) -> int:
        # The user's function need not be hashable, so the digest alone is hashed.
        identity = self._identity
        return hash(identity[0] if isinstance(identity, tuple) else identity)

    def __reduce__(self) -> tuple[Any, ...]:
        """A program cannot be pickled, so the function is, and is traced again."""
        return FrozenKernel, self._source

    def __deepcopy__(self, memo: dict[int, Any]) -> FrozenKernel:
        """It never changes, and a new trace might see changed variables."""
        return self
