"""A user's function of values and masses, held to what it was when its index was made.

It must be traced anew for each length of sample, and a Python function can read
variables that change in between. So its own variables are copied at once. Whatever lies
deeper is watched: before each new trace, the function must still be the same program.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Float, PyTree, Shaped

from npri_jax._base.arrays.closures import snapshot, with_own_arrays
from npri_jax._base.arrays.library import Array, is_traced
from npri_jax._base.arrays.scopes import own_function_rules
from npri_jax._base.errors import InputError
from npri_jax._indices.own.frozen import program_digest
from npri_jax._stored import stored

_LENGTH = 32
"""Of the sample at which it is traced to be known again."""


@stored
class FrozenFunction:
    """Of the function's array parameters, the sorted values and their masses."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._source = function
        self._code = eqx.filter(function, eqx.is_array, inverse=True)
        parameters, self._rest = eqx.partition(snapshot(function), eqx.is_array)
        self._shapes = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), parameters
        )
        program = self._program()
        self.tracers = tuple(filter(is_traced, program.consts))
        """Those that it closes over."""
        self._digest = None if self.tracers else program_digest(program)
        # Each index has its own jit, which traces once for each length and float type.
        self._checked = jax.jit(lambda *arguments: self._unless_changed(*arguments))

    def _evaluate(
        self,
        parameters: PyTree,
        x: Float[Array, " length"],
        masses: Float[Array, " length"],
    ) -> Shaped[Array, "..."]:
        function = with_own_arrays(eqx.combine(parameters, self._rest))
        with own_function_rules():
            return function(x, masses)

    def _program(self) -> ClosedJaxpr:
        vector = jax.ShapeDtypeStruct((_LENGTH,), np.float64)
        # A new function each time, or JAX would give the trace that it remembers.
        trace = jax.make_jaxpr(lambda *a: self._evaluate(*a), return_shape=True)
        try:
            with jax.enable_x64(True):
                program, result = trace(self._shapes, vector, vector)
        except (TypeError, jax.errors.JAXIndexError) as error:
            raise TypeError(
                "The function must be a JAX function of two vectors, the values and "
                "their masses (use jax.numpy, and jnp.where in place of if and of "
                f"masks). Tracing it failed: {str(error).splitlines()[0]}"
            ) from error
        is_number = getattr(result, "shape", None) == ()
        if not is_number or jnp.issubdtype(result.dtype, jnp.complexfloating):
            raise TypeError(f"The function must return one real number, not {result}.")
        return program

    def _unless_changed(
        self,
        parameters: PyTree,
        x: Float[Array, " length"],
        masses: Float[Array, " length"],
    ) -> Shaped[Array, "..."]:
        if program_digest(self._program()) != self._digest:
            raise InputError(
                "A variable that the function of a CustomFunctional reads has changed "
                "since the index was made. Make the index again."
            )
        return self._evaluate(parameters, x, masses)

    def __call__(
        self,
        parameters: PyTree,
        x: Float[Array, " length"],
        masses: Float[Array, " length"],
    ) -> Float[Array, ""]:
        # Tracers live no longer than one call of the user's, in which nothing changes.
        evaluate = self._evaluate if self.tracers else self._checked
        return jnp.asarray(evaluate(parameters, x, masses), x.dtype)

    def __eq__(self, other: object) -> bool:
        if self is other or self.tracers or not isinstance(other, FrozenFunction):
            return self is other
        # One length's program need not tell the others', nor any rule for derivatives.
        # The Python function stands for those.
        return (self._digest, self._code) == (other._digest, other._code)

    def __hash__(self) -> int:
        return hash(self._digest)

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenFunction, (self._source,)

    def __deepcopy__(self, memo: dict[int, Any]) -> "FrozenFunction":
        return self
