"""Another library's arrays to JAX and back, on the device that holds them."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import Shaped

from npri_jax._base.arrays.foreign import (
    foreign_namespace,
    in_library_of,
    is_tensor,
    plain_array,
)
from npri_jax._base.arrays.library import Array

_GPU_PLATFORMS = {2: "cuda", 10: "rocm"}
"""By DLPack's number for the kind of device."""


@functools.cache
def _jax_sees(kind: int, number: int) -> bool:
    if kind not in _GPU_PLATFORMS:
        return False
    try:
        devices = jax.local_devices(backend=_GPU_PLATFORMS[kind])
    except RuntimeError:  # JAX was installed or started without that platform
        return False
    return any(device.local_hardware_id == number for device in devices)


def is_on_shared_gpu(value: Any) -> bool:
    """Whether it is another library's array, on a GPU that JAX can use too."""
    if foreign_namespace(value) is None:
        return False
    kind, number = value.__dlpack_device__()
    return _jax_sees(int(kind), int(number))


def is_float(array: Any) -> bool:
    """Of another library's array. Their types have little but their names in common."""
    return "float" in str(array.dtype)


def widths_kept(arrays: Iterable[Any]) -> contextlib.AbstractContextManager[Any]:
    """A scope in which JAX does not cut any of these down to 32 bits."""
    has_wide = any(str(array.dtype).endswith("64") for array in arrays)
    return jax.enable_x64(True) if has_wide else contextlib.nullcontext()


def imported(array: Any) -> Shaped[Array, "..."]:
    """A JAX array on the same GPU if there can be one, and else a NumPy array."""
    if is_tensor(array):
        # Gradients are the caller's business. DLPack takes no broadcast strides.
        array = array.detach().contiguous()
    if is_on_shared_gpu(array):
        return jax.dlpack.from_dlpack(array)
    return plain_array(array)


def exported(values: Shaped[Array, "..."], model: Any) -> Any:
    """In the library and float type of `model`, and on its device."""
    if not (isinstance(values, jax.Array) and is_on_shared_gpu(model)):
        return in_library_of(model, np.asarray(values))
    library = foreign_namespace(model)
    shared = library.from_dlpack(values)
    dtype = model.dtype if is_float(model) else shared.dtype
    # The user may write to the result, and JAX takes its own buffers to be constant.
    return library.asarray(shared, dtype=dtype, copy=True)
