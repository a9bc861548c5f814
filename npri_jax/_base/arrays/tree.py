"""The base class of the library's own pytrees, and a cache for their arrays."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any, Generic, cast, dataclass_transform

import jax
from jax.extend.core import get_opaque_trace_state

from npri_jax._base.arrays.library import T

STATIC = {"static": True}
"""The metadata of a field that belongs to the pytree's structure, and is not a leaf."""


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
class Tree:
    """Subclasses are frozen dataclasses and pytrees, and far quicker to make than
    Equinox modules."""

    # A dataclass would compile these three methods for each subclass, at every import.
    # Here they are written once.

    def _named_fields(self) -> list[tuple[str, Any]]:
        fields = dataclasses.fields(cast(Any, self))
        return [(field.name, getattr(self, field.name)) for field in fields]

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={value!r}" for name, value in self._named_fields())
        return f"{type(self).__qualname__}({shown})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Tree) or type(other) is not type(self):
            return NotImplemented
        return self._named_fields() == other._named_fields()

    def __hash__(self) -> int:
        return hash(tuple(self._named_fields()))

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, repr=False, eq=False)(cls)
        # Not register_dataclass: JAX 0.10 finds the structures of two such classes
        # equal if their fields are, and now and then runs the code that it compiled for
        # one on the other.
        fields = dataclasses.fields(cast(Any, cls))
        static = [field.name for field in fields if field.metadata.get("static")]
        dynamic = [field.name for field in fields if field.name not in static]
        keys = list(map(jax.tree_util.GetAttrKey, dynamic))

        def flatten(tree: Tree) -> tuple[list[Any], tuple[Any, ...]]:
            children = [getattr(tree, name) for name in dynamic]
            return children, tuple(getattr(tree, name) for name in static)

        def with_keys(tree: Tree) -> tuple[list[Any], tuple[Any, ...]]:
            children, static_values = flatten(tree)
            return list(zip(keys, children, strict=True)), static_values

        def unflatten(static_values: Iterable[Any], children: Iterable[Any]) -> Tree:
            # Without `__init__`, which is slow in a frozen dataclass.
            tree = object.__new__(cls)
            values = [*static_values, *children]
            vars(tree).update(zip(static + dynamic, values, strict=True))
            return tree

        jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)


class cached_array(Generic[T]):
    """`functools.cached_property`, for a value that may be a tracer.

    A tracer belongs to the trace that made it. One that was first asked for in a branch
    or in a loop's body would be dead outside it, so a tracer is reused in its own trace
    only.
    """

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute = compute
        self._name = compute.__name__
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return cast(T, self)
        trace, value = vars(instance).get(f"_traced_{self._name}", (None, None))
        if trace is not None and trace == get_opaque_trace_state():
            return cast(T, value)
        value = self._compute(instance)
        remember(instance, self._name, value)
        return value


def remember(instance: object, name: str, value: object) -> None:
    """Fill the `cached_array` of this name. A changed copy will compute its own."""
    if isinstance(value, jax.core.Tracer):
        vars(instance)[f"_traced_{name}"] = get_opaque_trace_state(), value
    else:
        # Which Python finds before the descriptor from now on.
        vars(instance)[name] = value
