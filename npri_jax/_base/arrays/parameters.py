"""Parameters and keys: checked once, kept in float64 until the working type is
known."""

from __future__ import annotations

import contextlib
import math
import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree, Shaped, UInt
from numpy.typing import ArrayLike

from npri_jax._base.arrays.foreign import plain_array, require_no_gradient
from npri_jax._base.arrays.library import Array, DType, is_traced, namespace
from npri_jax._base.errors import InputError

Key: TypeAlias = int | np.integer | Array
Data: TypeAlias = ArrayLike | Sequence[Any]
"""Numbers or labels: an array of any library, a list, or a column of a data frame."""
T = TypeVar("T")
_GOLDEN_RATIO_BITS = np.uint32(0x9E3779B9)
"""2³² / φ, an odd multiplier that mixes a word's bits."""


class Parametrized(eqx.Module):
    """An Equinox module whose private methods are plain ones.

    Equinox turns each method access into a pytree, which takes longer than a small
    estimate does.
    """

    if not TYPE_CHECKING:  # a type checker would take it to supply every attribute

        def __getattribute__(self, name: str) -> Any:
            if name[0] == "_":
                return object.__getattribute__(self, name)
            return super().__getattribute__(name)


# These defaults act and print as plain values. Their types tell them from the same
# value given by the caller, which some options refuse.
class _DefaultAxis(int): ...


class _DefaultLevel(float): ...


LAST_AXIS = _DefaultAxis(-1)
USUAL_LEVEL = _DefaultLevel(0.95)


def is_default(value: object) -> bool:
    """Whether the caller left out an argument whose default is one of those above."""
    return isinstance(value, _DefaultAxis | _DefaultLevel)


def as_floats(name: str, value: object) -> Float[Array, "..."]:
    """A parameter as floats, with NaN for what is masked or missing.

    A JAX value stays one. Anything else is copied into a float64 NumPy array or scalar.
    """
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
        array = value if isinstance(value, jax.Array) else jnp.asarray(value)
        is_float = jnp.issubdtype(array.dtype, jnp.floating)
        return array if is_float else array.astype(float)

    require_no_gradient(value)
    try:
        given = np.asanyarray(plain_array(value))
        # NumPy would parse text, drop an imaginary part, and take None for NaN.
        if given.dtype.kind in "USc" or value is None:
            raise TypeError
        floats = given.astype(np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a real number, not {value!r}.") from None
    if isinstance(floats, np.ma.MaskedArray):
        floats = floats.filled(np.nan)
    return np.asarray(floats)[()]  # a scalar, if it has no axes


def checked_above(
    name: str, value: object, floor: float = 0.0, *, scalar: bool = True, why: str = ""
) -> Float[Array, "..."]:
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


def is_above(
    value: Float[Array, "*shape"], floor: float = 0.0
) -> Bool[Array, "*shape"]:
    """Where it is finite and greater than `floor`."""
    return (value > floor) & (value < math.inf)


def whole_number(
    name: str, value: Any, minimum: int, maximum: int | None = None
) -> int:
    """A parameter that must be an integer. A whole float, such as 1e6, will do."""
    number = None
    if isinstance(value, float) and value.is_integer():
        number = int(value)
    else:
        with contextlib.suppress(TypeError):
            number = operator.index(value)
    if number is None or isinstance(value, bool):
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    if number < minimum:
        raise InputError(f"{name} must be at least {minimum}; got {number}.")
    if maximum is not None and number > maximum:
        raise InputError(f"{name} is limited to {maximum:,}; got {value}.")
    return number


def one_of(name: str, value: object, choices: tuple[T, ...]) -> T:
    """The choice that `value` names, as a plain string and not a subclass of one."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise InputError(f"{name} must be one of {listed}; got {value!r}.")
    return choices[choices.index(value)]  # type: ignore[arg-type]


def number_text(*values: Shaped[Array, "..."]) -> str:
    """The shortest text that reads back as the same numbers, separated by commas."""
    if is_traced(values):
        return "traced"
    return ",".join(
        str(number).removesuffix(".0")
        for value in values
        for number in np.ravel(np.asarray(value))
    )


def float_type(*trees: PyTree) -> np.dtype | None:
    """The widest float type of the JAX leaves, or None if there are no JAX leaves."""
    arrays = [leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array)]
    if not arrays:
        return None
    float_types = [array.dtype for array in arrays if _is_float(array)]
    if not float_types:
        return jnp.result_type(float)
    return max(float_types, key=lambda dtype: dtype.itemsize)


def working_type(dtype: np.dtype) -> np.dtype:
    """Half precision is widened for the computation."""
    return dtype if dtype.itemsize >= 4 else np.dtype(np.float32)


def _is_float(leaf: object) -> bool:
    dtype = getattr(leaf, "dtype", int)
    return isinstance(leaf, float) or jnp.issubdtype(dtype, jnp.floating)


def cast(tree: T, dtype: DType, convert: Callable[..., object] = jnp.asarray) -> T:
    """Every float leaf in one type and library."""
    return jax.tree.map(
        lambda leaf: convert(leaf, dtype) if _is_float(leaf) else leaf, tree
    )


def to_host(tree: T, dtype: DType = np.float64) -> T:
    """Every float leaf as a NumPy array or scalar."""
    return cast(tree, dtype, lambda leaf, dtype: np.asarray(leaf, dtype)[()])


def key_words(key: Key) -> UInt[Array, "2"]:
    """An integer seed or any JAX key as two 32-bit words.

    A seed and `jax.random.key(seed)` give the same words.
    """
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        high, low = divmod(int(key) % 2**64, 2**32)
        return np.array([high, low], np.uint32)
    if not isinstance(key, jax.Array | np.ndarray):
        raise TypeError(f"key must be an integer seed or a JAX key, not {key!r}.")

    words: Array = key
    if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.ndim == 0:
        # A concrete key stays concrete inside the caller's `jit`.
        with jax.ensure_compile_time_eval():
            words = jax.random.key_data(key)
    elif jnp.issubdtype(key.dtype, jnp.integer) and key.ndim == 0:
        if not is_traced(key):
            return key_words(int(key))
        return jax.random.key_data(jax.random.key(key, impl="threefry2x32"))
    if words.dtype != np.uint32 or words.shape not in ((1,), (2,), (4,)):
        raise TypeError(
            f"key must be one integer seed or one JAX key, not {key.dtype} of shape "
            f"{key.shape}."
        )

    if not is_traced(words):
        words = np.asarray(words)
    if len(words) == 4:
        # An "rbg" key can have two equal halves, which a plain XOR would cancel.
        return words[:2] ^ (words[2:] * _GOLDEN_RATIO_BITS)
    return namespace(words).resize(words, 2)
