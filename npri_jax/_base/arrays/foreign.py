"""Arrays, columns and lists of any library as NumPy arrays, with nothing that is
missing in them lost."""

from __future__ import annotations

import collections
import itertools
import sys
from collections.abc import Callable, Iterator, ValuesView
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Shaped

from npri_jax._base.arrays.dask_rows import is_dask, loaded
from npri_jax._base.arrays.library import Array

_SCALARS = (int, float, str, bytes, np.generic, type(None))
_OWN_ARRAYS = np.ndarray, np.generic, jax.Array
_DLPACK_CPU = 1
EXACT_INTEGERS = 2**53
"""From here on, float64 does not hold every integer."""


def foreign_namespace(value: object) -> Any:
    """The library of an array that is neither NumPy's nor JAX's, if it can take results
    back."""
    if not hasattr(type(value), "__dlpack__") or isinstance(value, _OWN_ARRAYS):
        return None
    if is_tensor(value):  # also of a subclass that another module defines
        return sys.modules["torch"]
    if hasattr(value, "__array_namespace__"):
        return value.__array_namespace__()
    library = sys.modules.get(library_of(value))
    takes_arrays = hasattr(library, "from_dlpack") and hasattr(library, "asarray")
    return library if takes_arrays else None


def library_of(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def is_tensor(value: object) -> bool:
    """Whether it is PyTorch's. If PyTorch has not been imported, nothing is."""
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.Tensor)


def wants_gradient(value: Any) -> bool:
    """Whether PyTorch is recording what is done with this, or carrying a tangent."""
    if not is_tensor(value):
        return False
    torch = sys.modules["torch"]
    if value.requires_grad and torch.is_grad_enabled():
        return True
    return torch.autograd.forward_ad.unpack_dual(value).tangent is not None


def _narrow_float_type(array: Any) -> Any:
    """Of a foreign array, if it has fewer bits than float64."""
    library = foreign_namespace(array)
    names = "float32", "float16", "bfloat16"
    types = [getattr(library, name) for name in names if hasattr(library, name)]
    return array.dtype if array.dtype in types else None


def in_library_of(model: Any, values: Shaped[Array, "..."]) -> Any:
    """Host results in the library and float type of `model`, and on its device."""
    library = foreign_namespace(model)
    narrow_type = _narrow_float_type(model)
    # Some devices have no float64, so it is narrowed before it is sent.
    array = np.array(values, np.float64 if narrow_type is None else np.float32)
    is_half = narrow_type is not None and narrow_type != library.float32
    options = {"dtype": narrow_type} if is_half else {}
    try:
        return library.asarray(array, device=model.device, **options)
    except TypeError:  # CuPy takes its device from the context
        with model.device:
            return library.asarray(array, **options)


def require_no_gradient(value: object) -> None:
    if wants_gradient(value):
        raise TypeError(
            "This tensor requires a gradient, which would be lost here. Gradients "
            "reach a tensor that is itself an argument, such as x or weights, of "
            "estimate or another function of a sample. They do not reach one in a "
            "list, a design, an index or a population. If none is wanted, make the "
            "call under torch.no_grad()."
        )


def _from_torch(tensor: Any) -> Shaped[np.ndarray, "..."]:
    require_no_gradient(tensor)
    # NumPy has no bfloat16. Float32 holds every narrower float exactly.
    is_half = tensor.is_floating_point() and tensor.element_size() < 4
    return (tensor.float() if is_half else tensor).numpy(force=True)


def _from_arrow(value: Any) -> Shaped[np.ndarray, "..."]:
    """Arrow's own conversion of a chunked dictionary gives a null the last category's
    value."""
    arrow = sys.modules["pyarrow"]
    if isinstance(value, arrow.Table | arrow.RecordBatch):
        return np.column_stack([_from_arrow(column) for column in value.columns])
    is_column = isinstance(value, arrow.Array | arrow.ChunkedArray)
    if is_column and arrow.types.is_dictionary(value.type):
        value = value.cast(value.type.value_type)
    return np.asarray(value)


def _from_polars(value: Any) -> Shaped[np.ndarray, "..."]:
    """NumPy has no integers of 128 bits. Python's keep every digit, which a label
    needs."""
    is_frame = hasattr(type(value), "rows")
    types = value.dtypes if is_frame else [getattr(value, "dtype", None)]
    if not any("Int128" in str(one) for one in types):
        return np.asarray(value)
    return np.array(value.rows() if is_frame else value.to_list(), object)


def _from_pandas(value: Any) -> Shaped[np.ndarray, "..."]:
    """A column that Arrow backs may be such a dictionary."""
    is_frame = getattr(value, "ndim", 1) == 2
    types = value.dtypes if is_frame else [getattr(value, "dtype", None)]
    arrow_types = [str(getattr(one, "pyarrow_dtype", "")) for one in types]
    if not any(name.startswith("dictionary") for name in arrow_types):
        return np.asarray(value)
    if is_frame:
        return np.column_stack([_from_pandas(column) for _, column in value.items()])
    return _from_arrow(sys.modules["pyarrow"].array(value))


def _from_dask(value: Any) -> Shaped[Array, "..."]:
    """`np.asarray` would lose what is masked or missing in its chunks."""
    return plain_array(*loaded(value)) if is_dask(value) else np.asarray(value)


_CONVERTERS: dict[str, Callable[[Any], Array]] = {
    "pyarrow": _from_arrow,
    "polars": _from_polars,
    "pandas": _from_pandas,
    "dask": _from_dask,
}


def _nan_where_masked(part: object) -> Any:
    """JAX has no masks."""
    if not np.ma.isMaskedArray(part):
        return part
    return np.ma.filled(part.astype(float), np.nan)


def _may_have_rounded(array: Shaped[Array, "..."]) -> bool:
    """Whether integers that have become these floats may have lost digits."""
    return array.dtype == np.float64 and bool((np.abs(array) >= EXACT_INTEGERS).any())


def _from_scalars(
    items: list[Any] | tuple[Any, ...], kinds: set[type]
) -> Shaped[np.ndarray, "..."]:
    """They stay Python's objects if NumPy's common type would change a label."""
    array = np.asarray(items)
    has_integers = any(issubclass(kind, int | np.integer) for kind in kinds)
    has_floats = any(issubclass(kind, float | np.floating) for kind in kinds)
    if has_integers and _may_have_rounded(array):
        return np.array(items, object)
    if has_floats and array.dtype.kind in "SU":
        objects = np.array(items, object)
        has_nan = (objects != objects).any()  # which has become the text "nan"
        return objects if has_nan else array
    return array


def _from_column(value: Any) -> Shaped[Array, "..."]:
    """Of a table's library, which turns integers into floats to mark a gap."""
    array = _CONVERTERS[library_of(value)](value)
    own_type = str(getattr(value, "dtype", getattr(value, "type", "float"))).lower()
    was_float = "float" in own_type or "double" in own_type
    if was_float or is_dask(value) or not _may_have_rounded(array):
        return array
    if hasattr(value, "to_pylist"):
        return np.array(value.to_pylist(), object)
    return np.array(list(value), object)


def _with_its_mask(value: Any) -> Shaped[np.ndarray, "..."]:
    """NumPy keeps only its own masks, and not those of astropy's arrays, say."""
    mask = getattr(value, "mask", None)
    array = np.asarray(value)
    if not isinstance(mask, np.ndarray | np.bool_ | bool):
        return value if isinstance(value, np.ndarray) else array
    return np.ma.MaskedArray(array, np.broadcast_to(mask, array.shape))


def _from_sequence(items: list[Any] | tuple[Any, ...]) -> Shaped[Array, "..."]:
    """NumPy would drop the masks of the items, and leave their conversion to their own
    libraries."""
    kinds = set(map(type, items))
    are_rows = kinds <= {list, tuple}
    innermost = kinds
    if are_rows:
        innermost = set(map(type, itertools.chain.from_iterable(items)))
    if all(issubclass(kind, _SCALARS) or kind is np.ndarray for kind in innermost):
        return _from_scalars(items, innermost)

    parts: list[Any] = [
        item if isinstance(item, _SCALARS) else plain_array(item) for item in items
    ]
    if any(issubclass(kind, jax.Array) for kind in kinds):
        return jnp.asarray([_nan_where_masked(part) for part in parts])
    is_masked = any(isinstance(part, np.ma.MaskedArray) for part in parts)
    return np.ma.stack(parts) if is_masked else np.asarray(parts)


def plain_array(value: Any) -> Shaped[Array, "..."]:
    """A JAX array as it is, anything else as a NumPy array of whatever type it holds.
    It may be masked."""
    if type(value) is np.ndarray or isinstance(value, jax.Array | np.ma.MaskedArray):
        return value
    if is_tensor(value):
        return _from_torch(value)
    if foreign_namespace(value) is not None:
        device_kind, _ = value.__dlpack_device__()
        on_cpu = device_kind == _DLPACK_CPU
        return np.from_dlpack(value) if on_cpu else np.from_dlpack(value, device="cpu")
    if isinstance(
        value, Iterator | ValuesView | collections.deque | collections.UserList
    ):
        value = list(value)
    if isinstance(value, list | tuple):
        return _from_sequence(value)
    if library_of(value) in _CONVERTERS:
        return _from_column(value)
    return _with_its_mask(value)
