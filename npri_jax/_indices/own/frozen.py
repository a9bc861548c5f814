"""A user's function, held to what it was when its index was made.

A Python function can read variables that change later, and JAX would find old compiled
code for it. So its own variables are copied at once, and whatever lies deeper is
watched: before each new trace, it must still be the same program. Two functions are
equal only if their programs are.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Float, PyTree, Shaped

from npri_jax._base.arrays.closures import snapshot, with_own_arrays
from npri_jax._base.arrays.compiling import from_a_user
from npri_jax._base.arrays.library import Array, DType, is_traced
from npri_jax._base.arrays.parameters import cast
from npri_jax._base.arrays.programs import program_digest, trace_own
from npri_jax._base.arrays.scopes import own_function_rules
from npri_jax._base.arrays.varying import varies
from npri_jax._base.errors import InputError
from npri_jax._stored import stored

_JUMPING_STEP = re.compile(r"= (lt|le|gt|ge|eq|ne|sign|floor|ceil|round|rem)\b")
"""A line of a printed program whose result can jump as its arguments move."""
_LENGTH = 32
"""Of the sample at which a function of vectors is traced, to be known again."""


class Frozen:
    """Called with the function's array parameters, and then with its arguments."""

    title: ClassVar[str]
    """What messages call the function."""
    of_index: ClassVar[str]

    def __init__(
        self, function: Callable[..., Any], shapes: list[tuple[int, ...]], takes: str
    ) -> None:
        """It is known by its program for arguments of these `shapes`."""
        self._shapes = shapes
        self._takes = takes
        self._code = eqx.filter(function, eqx.is_array, inverse=True)
        self._parameters, self._rest = eqx.partition(snapshot(function), eqx.is_array)
        self._program = self._trace(np.float64, x64=True)
        self.tracers = tuple(filter(is_traced, self._program.consts))
        """Those that it closes over."""
        self._digest = None if self.tracers else program_digest(self._program)
        # Each index has its own jit, which traces once for each shape and float type.
        self._checked = jax.jit(lambda *arguments: self._unless_changed(*arguments))

    def _evaluate(self, parameters: PyTree, *x: Float[Array, "..."]) -> Any:
        function = with_own_arrays(eqx.combine(parameters, self._rest))
        with own_function_rules():
            return function(*x)

    def _trace(self, dtype: type[np.floating], x64: bool) -> ClosedJaxpr:
        def shape_alone(leaf: Shaped[Array, "..."], to: DType) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(leaf.shape, to)

        parameters = cast(self._parameters, dtype, shape_alone)
        arguments = [jax.ShapeDtypeStruct(shape, dtype) for shape in self._shapes]
        try:
            program, result = trace_own(self._evaluate, parameters, *arguments, x64=x64)
        except (TypeError, jax.errors.JAXIndexError) as error:
            raise TypeError(
                f"The {self.title} must be a JAX function of {self._takes} (use "
                "jax.numpy, and jnp.where in place of if and of masks). Tracing it "
                f"failed: {str(error).splitlines()[0]}"
            ) from error
        is_number = getattr(result, "shape", None) == ()
        if not is_number or jnp.issubdtype(result.dtype, jnp.complexfloating):
            raise TypeError(
                f"The {self.title} must return one real number, not {result}."
            )
        return program

    def _unless_changed(self, parameters: PyTree, *x: Float[Array, "..."]) -> Any:
        if program_digest(self._trace(np.float64, x64=True)) != self._digest:
            raise InputError(
                f"A variable that the {self.title} of a {self.of_index} reads has "
                "changed since the index was made. Make the index again."
            )
        return self._evaluate(parameters, *x)

    def __call__(
        self, parameters: PyTree, *x: Float[Array, "..."]
    ) -> Shaped[Array, ""]:
        # Tracers live no longer than one call of the user's, in which nothing changes.
        evaluate = self._evaluate if self.tracers else self._checked
        return from_a_user(jnp.asarray(evaluate(parameters, *x), x[0].dtype))

    def __eq__(self, other: object) -> bool:
        if self is other or self.tracers or not isinstance(other, Frozen):
            return self is other
        # One shape's program need not tell the others', nor any rule for derivatives.
        # The Python function stands for those.
        return (self._digest, self._code) == (other._digest, other._code)

    def __hash__(self) -> int:
        # The user's function need not be hashable.
        return hash(self._digest)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """It never changes, and a new trace might see changed variables."""
        return self


@stored
class FrozenFunction(Frozen):
    """Of the sorted values and their masses. It is traced anew for each length."""

    title = "function"
    of_index = "CustomFunctional"

    def __init__(self, function: Callable[..., Any]) -> None:
        self._source = function
        takes = "two vectors, the values and their masses"
        super().__init__(function, [(_LENGTH,)] * 2, takes)

    def __reduce__(self) -> tuple[Any, ...]:
        """A program cannot be pickled, so the function is, and is traced again."""
        return FrozenFunction, (self._source,)


@stored
class FrozenKernel(Frozen):
    """Of scalars. One program for each float type serves for good, whatever changes."""

    title = "kernel"
    of_index = "Custom index"

    def __init__(self, g: Callable[..., Array], order: int) -> None:
        self._source = g, order
        super().__init__(g, [()] * order, f"{order} scalars")
        # Tracers of 64 bits can be used only while such types are on.
        keeps_x64 = bool(self.tracers) and jax.enable_x64.value
        self._programs = {8: self._program, 4: self._trace(np.float32, keeps_x64)}
        """By the bytes of a float."""
        self.can_jump = _JUMPING_STEP.search(str(self._program)) is not None

    def __call__(
        self, parameters: PyTree, *x: Float[Array, "..."]
    ) -> Shaped[Array, ""]:
        # The types in the kept programs say that nothing varies between devices.
        if varies(parameters, x):
            return super().__call__(parameters, *x)
        program = self._programs[x[0].dtype.itemsize]
        given = zip([*jax.tree.leaves(parameters), *x], program.in_avals, strict=True)
        arguments = [jnp.asarray(value, expected.dtype) for value, expected in given]
        (result,) = jaxpr_as_fun(program)(*arguments)
        return from_a_user(result)

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenKernel, self._source
