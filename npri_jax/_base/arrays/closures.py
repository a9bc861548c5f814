"""Running a user's function in float64 without touching what JAX remembers of the
user's arrays.

JAX converts a NumPy array once, to the precision in force at that moment, and remembers
the result by the array's identity for as long as any traced program holds it. It does
not remember the precision. So an array that the user's float32 `jit` and our float64
trace both read gets the wrong type in whichever comes second, and that one fails or
loses digits. Our traces therefore read the same data through views of their own.
"""

import contextlib
import copy
import functools
import inspect
import sys
import types
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from npri_jax._base.arrays.library import T

_LIBRARIES = {
    "equinox",
    "jax",
    "jaxlib",
    "npri_jax",
    "numpy",
    "scipy",
    *sys.stdlib_module_names,
} - {"test", "types"}
"""Their functions and objects hold no arrays of the user's, and are not searched."""
_DEPTH = 8
"""How many references are followed from the user's function."""
_JITTED: Any = type(jax.jit(abs))


def with_own_views(tree: PyTree) -> PyTree:
    """The same NumPy data under new identities."""
    return jax.tree.map(
        lambda leaf: leaf.view() if isinstance(leaf, np.ndarray) else leaf, tree
    )


def with_own_arrays(function: Callable[..., T]) -> Callable[..., T]:
    """The same function, but that it reads its NumPy arrays under new identities;
    itself, if it reads none.

    They are sought in closures, globals, defaults, containers and attributes, and in
    the functions found there.
    """
    # Each original is kept beside its twin, so that its id is not used again.
    seen: dict[int, tuple[Any, Any]] = {}

    def own(value: object, depth: int = _DEPTH) -> Any:
        if depth == 0 or isinstance(value, int | float | str):
            return value
        if id(value) not in seen:
            seen[id(value)] = value, value  # what a cycle finds
            twin = _copied(value, functools.partial(own, depth=depth - 1))
            seen[id(value)] = value, twin
        _, twin = seen[id(value)]
        return twin

    # A callable object has arrays in its attributes, and maybe in its `__call__` too.
    # As a bound method, both are searched.
    call: Any = inspect.getattr_static(type(function), "__call__", None)
    if isinstance(call, types.FunctionType) and not _is_of_library(call):
        return own(types.MethodType(call, function))
    return own(function)


def _copied(value: Any, own: Callable[[Any], Any]) -> Any:
    """The value's twin, or the value itself if it leads to no NumPy array.

    `own` does the same for something that the value refers to.
    """
    if type(value) is np.ndarray:
        return value.view()
    if type(value) in (tuple, list):
        changed = _changed(dict(enumerate(value)), own)
        if not changed:
            return value
        return type(value)(changed.get(i, item) for i, item in enumerate(value))
    if type(value) is dict:
        changed = _changed(value, own)
        return value | changed if changed else value
    if type(value) is functools.partial:
        parts = value.func, value.args, value.keywords
        own_parts = own(parts)
        if own_parts is parts:
            return value
        function, arguments, keywords = own_parts
        return functools.partial(function, *arguments, **keywords)
    if isinstance(value, types.MethodType):
        bound = value.__func__, value.__self__
        found = own(bound)
        return value if found is bound else types.MethodType(*found)
    # Its own cache would keep the array, and inside a trace it adds nothing.
    if isinstance(value, _JITTED):
        inner = own(value.__wrapped__)
        return value if inner is value.__wrapped__ else inner
    if isinstance(value, types.FunctionType):
        return value if _is_of_library(value) else _copied_function(value, own)
    is_definition = isinstance(value, type | types.ModuleType)
    if is_definition or _is_of_library(type(value)) or not hasattr(value, "__dict__"):
        return value
    changed = _changed(vars(value), own)
    if not changed:
        return value
    twin = copy.copy(value)
    vars(twin).update(changed)
    return twin


def _is_of_library(definition: object) -> bool:
    return str(definition.__module__).partition(".")[0] in _LIBRARIES


def _changed(items: dict[Any, Any], own: Callable[[Any], Any]) -> dict[Any, Any]:
    """The copies of those items that need one."""
    copies = {name: own(item) for name, item in items.items()}
    return {name: item for name, item in copies.items() if item is not items[name]}


def _names_read(code: types.CodeType) -> set[str]:
    """The globals and attributes that it names, also in the functions and
    comprehensions within it."""
    inner = [
        _names_read(constant)
        for constant in code.co_consts
        if isinstance(constant, types.CodeType)
    ]
    return set(code.co_names).union(*inner)


def _variables(function: types.FunctionType) -> dict[int, Any]:
    """Those that it closes over, by position, but for any that have no value yet."""
    found = {}
    for position, cell in enumerate(function.__closure__ or ()):
        with contextlib.suppress(ValueError):
            found[position] = cell.cell_contents
    return found


def _twin(
    function: types.FunctionType, own_globals: dict[str, Any], variables: dict[int, Any]
) -> types.FunctionType:
    """The same code, which reads these globals and variables in place of its own."""
    closure = tuple(
        types.CellType(variables[position]) if position in variables else cell
        for position, cell in enumerate(function.__closure__ or ())
    )
    twin = types.FunctionType(
        function.__code__,
        function.__globals__ | own_globals,
        function.__name__,
        function.__defaults__,
        closure,
    )
    twin.__kwdefaults__ = function.__kwdefaults__
    return twin


def snapshot(function: object) -> Any:
    """A plain function that no later assignment reaches; anything else as it is."""
    if not isinstance(function, types.FunctionType):
        return function
    return _twin(function, {}, _variables(function))


def _copied_function(
    function: types.FunctionType, own: Callable[[Any], Any]
) -> types.FunctionType:
    read = _names_read(function.__code__) & function.__globals__.keys()
    own_globals = _changed({name: function.__globals__[name] for name in read}, own)
    own_variables = _changed(_variables(function), own)
    defaults = {
        "__defaults__": function.__defaults__,
        "__kwdefaults__": function.__kwdefaults__,
    }
    own_defaults = _changed(defaults, own)
    if not (own_globals or own_variables or own_defaults):
        return function
    twin = _twin(function, own_globals, own_variables)
    for name, values in own_defaults.items():
        setattr(twin, name, values)
    return twin
