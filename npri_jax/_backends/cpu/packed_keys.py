"""The order of a long traced sample on a CPU, from sorts of single integers.

XLA sorts one array four times as fast as it sorts keys beside their places. So each
place goes into the low bits of its key, and a second sort sees to the bits that this
displaced. The second finds its keys nearly in order, and is quick.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Integer

from npri_jax._backends.cpu import thresholds
from npri_jax._base.arrays.last_axis import pad_last
from npri_jax._base.arrays.library import Array
from npri_jax._core.protocol.functional import Functional
from npri_jax._core.samples.sample import Sample
from npri_jax._core.samples.sorting import Argsort

_PLACE_BITS = 21
"""The second sort packs three numbers of this width into a positive int64."""
_PLACE = 2**_PLACE_BITS - 1


def _places_in_order(
    high_bits: Integer[Array, "*batch length"],
) -> Integer[Array, "*batch length"]:
    """The stable order of integers whose lowest `_PLACE_BITS` are zero."""
    places = jnp.arange(high_bits.shape[-1], dtype=np.int64)
    packed = lax.sort(places | high_bits, is_stable=False)
    return (packed & _PLACE).astype(np.int32)


def _stable_order(
    keys: Integer[Array, "*batch length"],
) -> Integer[Array, "*batch length"]:
    if keys.dtype.itemsize < 8:  # then there is room for the place beside the whole key
        return _places_in_order(keys.astype(np.int64) << _PLACE_BITS)
    rough = _places_in_order(keys & ~_PLACE)
    keys = jnp.take_along_axis(keys, rough, -1)
    # Keys that agree but for the displaced bits are now a run, which gets a number.
    high = keys >> _PLACE_BITS
    starts_run = high[..., 1:] != high[..., :-1]
    runs = pad_last(jnp.cumsum(starts_run, -1, np.int64), 1, 0)
    displaced = keys & _PLACE
    shorter_keys = (runs << _PLACE_BITS) | displaced
    fine = _places_in_order(shorter_keys << _PLACE_BITS)
    return jnp.take_along_axis(rough, fine, -1)


def packed_keys(functional: Functional, sample: Sample) -> Argsort | None:
    has_int64 = jax.dtypes.canonicalize_dtype(np.int64) == np.int64
    fits = thresholds.PACKED_KEYS <= sample.length <= 2**_PLACE_BITS
    return _stable_order if has_int64 and fits else None
