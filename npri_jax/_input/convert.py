"""Arrays of any library in, and results out in the same kind."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree, Shaped

from npri_jax._base.arrays.foreign import foreign_namespace, in_library_of, plain_array
from npri_jax._base.arrays.library import Array, is_traced
from npri_jax._base.arrays.parameters import float_type
from npri_jax._base.errors import InputError


def _is_missing(item: object) -> bool:
    """pandas is optional, so its marks are known by name."""
    return (
        item is None
        or type(item).__name__ in ("NAType", "NaTType", "MaskedConstant")
        or item != item
    )


def missing_labels(labels: Shaped[np.ndarray, "*shape"]) -> Bool[np.ndarray, "*shape"]:
    if labels.dtype == object:
        # A masked one is read as np.ma.masked.
        return np.fromiter(map(_is_missing, labels), bool, len(labels))
    if type(labels) is np.ndarray and labels.dtype.kind in "iubSU":
        return np.zeros(labels.shape, bool)
    return np.ma.getmaskarray(labels) | np.asarray(labels != labels)


def _refuse_container(name: str, value: object) -> None:
    if hasattr(value, "toarray"):
        way = (
            "its .toarray(), in which zeros count as observations. Only the x of "
            "estimate, standard_error, confidence_interval and lorenz may be sparse"
        )
    elif isinstance(value, Mapping):
        way = "its .values()"
    elif hasattr(type(value), "error_bound"):
        # That is a `Summary`, which lies in a higher layer and cannot be imported here.
        way = (
            "the raw data. Only the x of estimate, standard_error, confidence_interval "
            "and lorenz may be a summary"
        )
    else:
        return
    raise TypeError(
        f"{name} must be an array of real numbers, not a {type(value).__name__}: "
        f"pass {way}."
    )


def unconverted_array(name: str, value: object) -> Shaped[Array, "..."]:
    """An array whose elements are still of their own type, and have not been read."""
    _refuse_container(name, value)
    try:
        return plain_array(value)
    except ValueError as error:
        raise InputError(
            f"{name} must be a rectangular array of numbers: {error}"
        ) from None


def real_array(
    name: str, value: object, keeps_single: bool = False
) -> Shaped[Array, "..."]:
    """Real numbers, with NaN for what is masked or missing. The input is unchanged.

    Host numbers become float64, but for float32 if it `keeps_single`.
    """
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value
    array = unconverted_array(name, value)
    if array.dtype == object:
        return _from_objects(name, array, value)

    is_real = array.dtype.kind in "fiub" or any(
        jnp.issubdtype(array.dtype, kind)
        for kind in (jnp.floating, jnp.integer, jnp.bool_)
    )
    # NumPy counts a span of time among its integers.
    if not is_real or array.dtype.kind == "m":
        raise TypeError(
            f"{name} must hold real numbers, not {array.dtype}; got {_describe(value)}."
        )
    if isinstance(array, np.ma.MaskedArray):
        return np.ma.filled(array.astype(np.float64), np.nan)
    if isinstance(array, jax.Array):
        return array
    stays_single = keeps_single and array.dtype == np.float32
    return np.asarray(array, np.float32 if stays_single else np.float64)


def _from_objects(
    name: str, array: Shaped[Array, "*shape"], original: object
) -> Float[np.ndarray, "*shape"]:
    """From Python's own objects. `original` is what the user gave, for a message."""
    items = array.ravel()
    try:
        # `float` would read text such as "1.5", which is more likely a mistake.
        if any(isinstance(item, str | bytes) for item in items):
            raise TypeError
        numbers = [np.nan if _is_missing(item) else float(item) for item in items]
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must hold real numbers only; got {_describe(original)}."
        ) from None
    return np.array(numbers).reshape(array.shape)


def _describe(value: object) -> str:
    """On one short line."""
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else f"{text[:57]}..."


def is_local(array: object) -> bool:
    """Whether NumPy can read this without a transfer."""
    if not isinstance(array, jax.Array):
        return True
    if is_traced(array):
        return False
    return [device.platform for device in array.devices()] == ["cpu"]


@dataclasses.dataclass(frozen=True)
class Output:
    """Where a call is computed, and what it returns."""

    dtype: Any = None
    """The JAX float type of the results; None if they are not JAX arrays."""
    on_host: bool = True
    """Eager CPU arrays are read by NumPy, which compiles nothing, and put back."""
    beside: Any = None
    """The eager JAX input on whose device the results go."""
    foreign: Any = None
    """Another library's input, whose library and type the results take."""

    @classmethod
    def of(cls, data: list[Any], arrays: PyTree, context: PyTree = ()) -> Output:
        """For a call with these arguments.

        Args:
            data: The user's own main input, as it was given.
            arrays: Every numeric argument, converted.
            context: Keys and labels, which matter only if they are traced.
        """
        leaves = jax.tree.leaves(arrays)
        # Plain NumPy skips the tests below, which would slow a small sample down.
        everything = *data, *leaves, *jax.tree.leaves(context)
        if all(type(value) is np.ndarray for value in everything):
            return _NUMPY

        on_host = all(map(is_local, leaves)) and not is_traced(context)
        # The data's own float type comes first, then that of any other JAX argument.
        jax_data = [
            value
            for value in data
            if isinstance(value, jax.Array)
            and jnp.issubdtype(value.dtype, jnp.floating)
        ]
        dtype = float_type(jax_data) or float_type(leaves)
        if dtype is None and not on_host:
            dtype = jnp.result_type(float)

        if dtype is None:
            foreign = (value for value in data if foreign_namespace(value) is not None)
            return cls(foreign=next(foreign, None))
        # An array that the user has committed to a device decides where the results go.
        eager = [leaf for leaf in leaves if on_host and isinstance(leaf, jax.Array)]
        beside = max(eager, key=lambda leaf: leaf.committed, default=None)
        return cls(dtype, on_host, beside)

    def restore(self, result: PyTree) -> PyTree:
        if type(result) is np.ndarray:
            return self._restore(result)
        return jax.tree.map(self._restore, result)

    def _restore(self, value: Shaped[Array, "..."]) -> Any:
        if not self.on_host:
            return value.astype(self.dtype)
        if self.dtype is not None:
            (device,) = self.beside.devices()
            # The result is committed to that device only if the input was.
            target = device if self.beside.committed else None
            with jax.default_device(device):
                return jax.device_put(np.asarray(value).astype(self.dtype), target)
        if self.foreign is None:
            return np.asarray(value)[()]  # a number, if it has no axes
        return in_library_of(self.foreign, value)


_NUMPY = Output()
