"""What the class of an index declares, and how the rest of the library asks it."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Shaped

from npri_jax._base.arrays.library import Array, DType, Real, is_traced, namespace
from npri_jax._base.arrays.parameters import (
    Data,
    Parametrized,
    as_floats,
    cast,
    float_type,
    number_text,
    to_host,
    working_type,
)
from npri_jax._base.arrays.scopes import host_scope, numpy_rules
from npri_jax._base.errors import InputError
from npri_jax._core.protocol.functional import Functional
from npri_jax._indices.kernels import Kernel

RISES = "0 is equality, and it rises with inequality."
FALLS = "It falls as inequality rises."
"""Sentences that many an index's `_reading` ends in."""

BUILT_IN: dict[str, Callable[..., Index]] = {}
"""By name, what makes each index from the numbers in its text form."""


class Index(Parametrized):
    """A measure of inequality that does not change with the scale of the data.

    Most are kernel indices, I = E g(X₁, .., X_m) / (m C μ), whose `order` is m and
    `bound` is C. Use `Custom` for a kernel of your own, and `CustomFunctional` for any
    other index. The private members here may change.

    Examples:
        >>> import npri_jax as npri
        >>> gini = npri.Gini()
        >>> isinstance(gini, npri.Index), str(gini), gini.order
        (True, 'gini', 2)

    References:
        Vila, Saulo and Quintino, *Unbiased estimation of normalized scale-invariant
        indices under the gamma distribution*.
    """

    if TYPE_CHECKING:  # a constant, a field or a property may supply these

        def __init__(self) -> None: ...
        @property
        def order(self) -> int: ...
        @property
        def bound(self) -> Real: ...

    _name: ClassVar[str]
    """Its text form, before the colon. A class that has one joins `BUILT_IN`."""
    _reading: ClassVar[str]
    """A sentence or two that tell the reader of a report what its figure means."""
    _vectors: ClassVar[tuple[str, ...]] = ()
    """The fields that are not single numbers."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "_name" in vars(cls):
            # A constructor that takes a vector has a stand-in that takes its numbers.
            BUILT_IN[cls._name] = getattr(cls, "_of_numbers", cls)

    def __str__(self) -> str:
        """Its name and its fields, as in `share:0.9,1`."""
        fields = [getattr(self, field.name) for field in dataclasses.fields(self)]
        return f"{self._name}:{number_text(*fields)}" if fields else self._name

    @abc.abstractmethod
    def _functional(self) -> Functional:
        """Its mathematics, for these values of its fields."""

    def kernel(self, *x: Data) -> Float[Array, "*#shape"]:
        """g, averaged over the permutations of its m arguments, elementwise.

        Args:
            *x: The m arguments, which broadcast.

        Returns:
            The kernel's values.

        Examples:
            >>> import npri_jax as npri
            >>> float(npri.Gini().kernel(1, 4))
            3.0
        """
        arrays = [as_floats("A kernel's argument", value) for value in x]
        dtype = float_type(arrays, arrays_of(self))
        kernel = functional_of(self, dtype)
        if not isinstance(kernel, Kernel):
            raise TypeError(f"{self} has no kernel: it is no U-statistic.")
        if len(x) != kernel.order:
            raise TypeError(
                f"The kernel of {self} takes {kernel.order} arguments; got {len(x)}."
            )
        with host_scope() if dtype is None else numpy_rules():
            given = [*arrays, self.bound]
            if dtype is not None:
                given = cast(given, working_type(dtype))
            *arguments, bound = given
            # A family's kernel is g over its bound C.
            values = kernel(*namespace(*given).broadcast_arrays(*arguments)) * bound
            return values.astype(dtype or float)[()]


class OwnIndex(Index):
    """An index from a user's function, which its text form does not tell."""

    name: eqx.AbstractVar[str]
    _vectors = ("parameters",)

    def __str__(self) -> str:
        return f"custom:{self.name}"

    @abc.abstractmethod
    def _closure(self) -> tuple[Shaped[Array, "..."], ...]:
        """Tracers that the function closes over, and so are not the index's leaves."""

    @abc.abstractmethod
    def _signature(self) -> list[float]:
        """Its values at fixed points. Checkpoints hold them, so the points must
        last."""


def reading_of(index: Index) -> str:
    return index._reading


def signature_of(index: Index) -> list[float]:
    """What a checkpoint knows it by, beside its text form."""
    return index._signature() if isinstance(index, OwnIndex) else []


def require_index(index: object) -> Index:
    if not isinstance(index, Index):
        hint = ", such as npri.Gini()"
        if isinstance(index, type):
            hint = f"; call it: {index.__name__}()"
        raise TypeError(
            f"The first argument must be an index{hint}. Got {type(index).__name__}."
        )
    for name, value in vars(index).items():
        is_stack = isinstance(value, np.ndarray | jax.Array) and value.ndim > 0
        if is_stack and name not in index._vectors:
            raise InputError(
                f"{type(index).__name__}'s {name} has shape {value.shape}. Map over a "
                "stack with jax.vmap."
            )
    return index


def arrays_of(index: Index | None) -> list[Shaped[Array, "..."]]:
    """Its parameters, which have a say in where a call is computed."""
    # An index with no fields skips the walk over its tree, which a small call notices.
    if index is None or not vars(require_index(index)):
        return []
    closure = index._closure() if isinstance(index, OwnIndex) else ()
    return [*jax.tree.leaves(index), *closure]


def functional_of(index: Index, dtype: np.dtype | None = None) -> Functional:
    """For JAX data of this type or, with None, for NumPy.

    What is known now stays in NumPy until it is used, so a family can still read it.
    """
    if dtype is None:
        return (to_host(index) if vars(index) else index)._functional()

    def if_in_jax(leaf: Shaped[Array, "..."], to: DType) -> Shaped[Array, "..."]:
        return leaf.astype(to) if isinstance(leaf, jax.Array) else leaf

    def in_own_library(leaf: Shaped[Array, "..."], to: DType) -> Shaped[Array, "..."]:
        return namespace(leaf).asarray(leaf, to)

    dtype = working_type(dtype)
    index = cast(index, dtype, if_in_jax)
    with numpy_rules():
        return cast(index._functional(), dtype, in_own_library)


def functional_to_inspect(index: Index) -> Functional:
    """For its facts and its limits, where no data say which library to use."""
    # NumPy cannot hold a traced parameter.
    parameters = arrays_of(index)
    dtype = float_type(parameters) if is_traced(parameters) else None
    return functional_of(index, dtype)
