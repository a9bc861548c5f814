"""Parameters and keys: checked once, kept in float64 until the working type is
known."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from npri_jax._errors import InputError
from npri_jax._numerics.backend import Array, is_traced, namespace
from npri_jax._numerics.foreign import plain_array, require_no_gradient

Key: TypeAlias = int | np.integer | Array
Data: TypeAlias = ArrayLike | Sequence[Any]
"""Numbers or labels: an array of any library, a list, or a column of a data frame."""
T = TypeVar("T")


class Parametrized(eqx.Module):
    """An Equinox module whose private methods are plain ones.

    Equinox turns each method access into a pytree, which takes longer than a small
    estimate does.
    """

    if not TYPE_CHECKING:  # a type checker would take it to supply every attribute

        def __getattribute__(self, name: str) -> Any:
            return (
                object.__getattribute__(self, name)
                if name[0] == "_"
                else super().__getattribute__(name)
            )


class _DefaultAxis(int): ...


class _DefaultLevel(float): ...


class _DefaultMethod(str): ...


LAST_AXIS = _DefaultAxis(-1)
USUAL_LEVEL = _DefaultLevel(0.95)
USUAL_METHOD: Any = _DefaultMethod("studentized")


def is_default(value: object) -> bool:
    """Whether the caller left out an argument whose default is one of those above."""
    return isinstance(value, _DefaultAxis | _DefaultLevel | _DefaultMethod)


def as_floats(name: str, value: Any) -> Array:
    """A JAX value stays one; anything else becomes a float64 NumPy scalar, or an array
    of its own.

    What is masked or missing becomes NaN.
    """
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        array = value if isinstance(value, jax.Array) else jnp.asarray(value)
        return (
            array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
        )
    require_no_gradient(value)
    try:
        given = np.asanyarray(plain_array(value))
        if given.dtype.kind in "USc" or value is None:
            raise TypeError
        floats = given.astype(np.float64)
        return (
            floats.filled(np.nan)
            if isinstance(floats, np.ma.MaskedArray)
            else np.asarray(floats)
        )[()]
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a real number, not {value!r}.") from None


def above(
    name: str, value: Any, floor: float = 0.0, *, scalar: bool = True, why: str = ""
) -> Array:
    """A parameter that must be finite and above `floor`. A traced value is checked
    where it is used."""
    array = as_floats(name, value)
    if scalar and array.ndim:
        raise InputError(
            f"{name} must be one number, not of shape {array.shape}. Use jax.vmap for "
            "several."
        )
    if not is_traced(array) and not np.all(is_above(np.asarray(array), floor)):
        limit = f" and greater than {floor:g}" if floor > -math.inf else ""
        raise InputError(f"{name} must be finite{limit}{why}; got {np.asarray(array)}.")
    return array


def is_above(value: Array, floor: float = 0.0) -> Array:
    return (value > floor) & (value < math.inf)


def whole_number(name: str, value: Any, minimum: int) -> int:
    try:
        number = (
            int(value)
            if isinstance(value, float) and value.is_integer()
            else operator.index(value)
        )
    except TypeError:
        number = None
    if number is None or isinstance(value, bool):
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    if number < minimum:
        raise InputError(f"{name} must be at least {minimum}; got {number}.")
    return number


def one_of(name: str, value: Any, choices: tuple[T, ...]) -> T:
    if not isinstance(value, str) or value not in choices:
        raise InputError(
            f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}."
        )
    return choices[choices.index(value)]  # type: ignore[arg-type]


def number_text(*values: Array) -> str:
    """The shortest text that reads back as the same numbers, separated by commas."""
    if is_traced(values):
        return "traced"
    return ",".join(
        str(number).removesuffix(".0")
        for value in values
        for number in np.ravel(np.asarray(value))
    )


def float_type(*trees: PyTree) -> np.dtype | None:
    """The float type that the JAX leaves call for, or None if there are no JAX
    leaves."""
    arrays = [leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array)]
    if not arrays:
        return None
    floats = [array.dtype for array in arrays if _is_float(array)]
    return (
        max(floats, key=lambda dtype: dtype.itemsize)
        if floats
        else jnp.result_type(float)
    )


def working_type(dtype: np.dtype) -> np.dtype:
    """Half precision is widened for the computation."""
    return dtype if dtype.itemsize >= 4 else np.dtype(np.float32)


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, float) or jnp.issubdtype(
        getattr(leaf, "dtype", int), jnp.floating
    )


def cast(tree: T, dtype: Any, convert: Callable[..., Any] = jnp.asarray) -> T:
    """Every float leaf in one type and library."""
    return jax.tree.map(
        lambda leaf: convert(leaf, dtype) if _is_float(leaf) else leaf, tree
    )


def to_host(tree: T, dtype: Any = np.float64) -> T:
    return cast(tree, dtype, lambda leaf, dtype: np.asarray(leaf, dtype)[()])


def key_words(key: Key) -> Array:
    """An integer seed or any JAX key as two 32-bit words. A seed and
    `jax.random.key(seed)` agree."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        return np.array(divmod(int(key) % 2**64, 2**32), np.uint32)
    if not isinstance(key, jax.Array | np.ndarray):
        raise TypeError(f"key must be an integer seed or a JAX key, not {key!r}.")
    words: Array = key
    if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.ndim == 0:
        with jax.ensure_compile_time_eval():
            words = jax.random.key_data(key)
    elif jnp.issubdtype(key.dtype, jnp.integer) and key.ndim == 0:
        return (
            jax.random.key_data(jax.random.key(key, impl="threefry2x32"))
            if is_traced(key)
            else key_words(int(key))
        )
    if words.dtype != np.uint32 or words.shape not in ((1,), (2,), (4,)):
        raise TypeError(
            f"key must be one integer seed or one JAX key, not {key.dtype} of shape "
            f"{key.shape}."
        )
    words = words if is_traced(words) else np.asarray(words)
    if len(words) == 4:
        return words[:2] ^ (words[2:] * np.uint32(0x9E3779B9))
    return namespace(words).resize(words, 2)
