"""Sums and searches along the last axis, in the form that is quick on each target.

On a CPU, XLA's reductions and scans are slow, and matrix products stand in for them. An
accelerator takes the plain forms, which fuse with the work around them.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Integer, Num, Shaped

from npri_jax._backends.cpu.thresholds import SCAN_WIDTH, dot_length
from npri_jax._backends.numpy.thresholds import CACHE_BLOCK, TRIANGULAR_SUMS
from npri_jax._base.arrays.control import rowwise
from npri_jax._base.arrays.library import (
    Array,
    DType,
    Real,
    cast_like,
    is_double,
    namespace,
    on_host,
    stop_gradient,
)
from npri_jax._base.target import (
    Target,
    compiled_target,
    target_of,
)

_SHORT_VECTOR = 256
"""Up to this length, `einsum` adds up one vector sooner than `sum` does."""


def matmul(a: Shaped[Array, "..."], b: Shaped[Array, "..."]) -> Shaped[Array, "..."]:
    """The matrix product at full precision. Accelerators otherwise round the
    factors."""
    if on_host(a, b):
        return a @ b
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def dot(
    a: Shaped[Array, "*#batch #length"], b: Shaped[Array, "*#batch #length"]
) -> Shaped[Array, "*#batch"]:
    """The sum of products along the last axis.

    `einsum` and a matrix product store no products, but add them one after another.
    That loses digits on a long row, which is therefore left to `sum`.
    """
    target = target_of(a, b)
    if target is Target.NUMPY and max(a.shape[-1], b.shape[-1]) <= CACHE_BLOCK:
        return np.einsum("...i,...i->...", a, b)
    if target is Target.CPU and a.shape[-1] == b.shape[-1] <= dot_length(is_double(a)):
        if b.ndim == 1:
            return matmul(a, b)
        if a.ndim == 1:
            return matmul(b, a)
    return (a * b).sum(-1)


def total(x: Shaped[Array, "*batch length"]) -> Shaped[Array, "*batch"]:
    """The sum along the last axis. On a CPU, `sum` is slow on many short rows."""
    length = x.shape[-1]
    target = target_of(x)
    if target is Target.ACCELERATOR:
        return x.sum(-1)
    if target is Target.CPU:
        return dot(x, jnp.ones(length, x.dtype))
    is_short = length <= (CACHE_BLOCK if x.ndim > 1 else _SHORT_VECTOR)
    return np.einsum("...i->...", x) if is_short else x.sum(-1)


def add_up(terms: Iterable[Any]) -> Num[Array, "..."]:
    """Python's `sum`, without the pass over an array that adding it to 0 would cost."""
    return functools.reduce(operator.add, terms)


def pad_last(
    x: Shaped[Array, "*batch length"], before: int, after: int
) -> Shaped[Array, "*batch padded"]:
    """With so many zeros at the two ends of the last axis."""
    xp = namespace(x)
    leading_zeros = xp.zeros((*x.shape[:-1], before), x.dtype)
    trailing_zeros = xp.zeros((*x.shape[:-1], after), x.dtype)
    return xp.concatenate([leading_zeros, x, trailing_zeros], axis=-1)


def cumsum(x: Shaped[Array, "*batch length"]) -> Shaped[Array, "*batch length"]:
    """Running sums along the last axis.

    On a CPU, those of a short row are its product with a triangular matrix of ones.
    That is several times quicker than XLA's scan, and than NumPy's on many rows.
    """
    length = x.shape[-1]
    target = target_of(x)
    if target is Target.NUMPY:
        if length <= TRIANGULAR_SUMS and x.ndim > 1:
            return matmul(x, np.tri(length).T)
        return np.cumsum(x, axis=-1)
    if target is Target.ACCELERATOR:
        return jnp.cumsum(x, axis=-1)
    if length <= SCAN_WIDTH:
        return matmul(x, cast_like(np.tri(length).T, x))
    return _two_level_cumsum(x, SCAN_WIDTH // 4, x.dtype)


def resample_cumsum(
    counts: Shaped[Array, "*batch length"],
) -> Float[Array, "*batch length"]:
    """Running sums of a resample's counts, in JAX and in float64.

    The counts are small whole numbers, so a narrower type is exact, and quicker. On a
    CPU that is float32, within a block.
    """
    if compiled_target() is Target.ACCELERATOR:
        return jnp.cumsum(counts, -1, np.int32).astype(np.float64)
    return _two_level_cumsum(counts.astype(np.float32), SCAN_WIDTH // 2, np.float64)


def _two_level_cumsum(
    x: Shaped[Array, "*batch length"], width: int, dtype: DType
) -> Shaped[Array, "*batch length"]:
    """Running sums within blocks of this width, plus the totals of earlier blocks."""
    *batch, length = x.shape
    blocks = pad_last(x, 0, -length % width).reshape(*batch, -1, width)
    within_block = cumsum(blocks).astype(dtype)
    of_earlier_blocks = sum_before(within_block[..., -1])
    sums = within_block + of_earlier_blocks[..., None]
    return sums.reshape(*batch, -1)[..., :length]


def shift_right(x: Shaped[Array, "*batch length"]) -> Shaped[Array, "*batch length"]:
    """At each position, the element before it, or 0."""
    return pad_last(x[..., :-1], 1, 0)


def sum_before(x: Shaped[Array, "*batch length"]) -> Shaped[Array, "*batch length"]:
    """At each position, the sum of the elements before it."""
    return shift_right(cumsum(x))


def sum_from(x: Shaped[Array, "*batch length"]) -> Shaped[Array, "*batch length"]:
    """Each element plus those after it."""
    target = target_of(x)
    if target is Target.ACCELERATOR:
        return lax.cumsum(jnp.asarray(x), x.ndim - 1, reverse=True)
    if target is Target.CPU and x.shape[-1] <= SCAN_WIDTH:
        return matmul(x, cast_like(np.tri(x.shape[-1]), x))
    return cumsum(x[..., ::-1])[..., ::-1]


def sum_after(x: Shaped[Array, "*batch length"]) -> Shaped[Array, "*batch length"]:
    """At each position, the sum of the elements after it.

    The total less a running sum would cancel near the end, where this is small.
    """
    return pad_last(sum_from(x)[..., 1:], 0, 1)


def running_maximum(x: Num[Array, "*batch length"]) -> Num[Array, "*batch length"]:
    """At each position, the greatest element so far."""
    if on_host(x):
        return np.maximum.accumulate(x, axis=-1)
    return lax.cummax(jnp.asarray(x), axis=x.ndim - 1)


def take_in_bounds(
    values: Shaped[Array, " length"], positions: Integer[Array, "*shape"]
) -> Shaped[Array, "*shape"]:
    """`values[positions]`, without the checks of the positions that slow it."""
    if on_host(values, positions):
        return np.asarray(values).take(positions, mode="wrap")  # the quickest mode
    selected = jnp.asarray(values).at[positions.astype(np.int32)]
    return selected.get(mode="promise_in_bounds", wrap_negative_indices=False)


def count_in_bounds(
    codes: Integer[Array, " draws"], size: int
) -> Integer[Array, " size"]:
    """How often each whole number below `size` occurs. No other may."""
    if on_host(codes):
        return np.bincount(codes, minlength=size)
    places = jnp.zeros(size, np.int32).at[codes]
    return places.add(1, mode="promise_in_bounds", wrap_negative_indices=False)


def segment_sum(
    values: Shaped[Array, "*batch length"],
    segments: Integer[Array, " length"],
    count: int,
) -> Shaped[Array, "*batch count"]:
    """The totals of `count` segments. `segments` has each position's, for all rows."""
    batch = values.shape[:-1]
    if not on_host(values, segments):
        return jnp.zeros((*batch, count), values.dtype).at[..., segments].add(values)

    # `bincount` takes one vector, so each row gets a range of bins to itself.
    rows = int(np.prod(batch))
    if rows == 1:
        bins = segments
    else:
        first_bins = np.arange(rows)[:, None] * count
        bins = (first_bins + segments).ravel()
    return np.bincount(bins, values.ravel(), rows * count).reshape(*batch, count)


def stable_order(codes: Shaped[Array, " length"]) -> Integer[Array, " length"]:
    """The stable permutation that sorts a vector of small whole numbers."""
    if not on_host(codes):
        return jnp.argsort(codes, stable=True)
    # NumPy's `sort` is far quicker than its `argsort`. So each position rides along in
    # the low 32 bits of its code, where it also breaks the ties.
    keys = (codes.astype(np.int64) << 32) | np.arange(len(codes))
    return np.sort(keys) & 0xFFFFFFFF


def search(
    ordered: Shaped[Array, "*#batch length"], queries: Shaped[Array, "*#batch queries"]
) -> Integer[Array, "*#batch queries"]:
    """For each query, how many values of its row lie below it."""
    if queries.shape[-1] == 1:
        return (ordered < queries).sum(-1, keepdims=True, dtype=np.int32)
    if not on_host(ordered, queries):
        # A loop compiles sooner, but on an accelerator each of its steps is a launch.
        are_many = queries.shape[-1] >= ordered.shape[-1] // 2
        loops = are_many and compiled_target() is Target.CPU
        searcher = jnp.searchsorted if loops else search_unrolled
        return rowwise(searcher, stop_gradient(ordered), stop_gradient(queries))
    if ordered.ndim == 1:
        return np.searchsorted(ordered, queries)

    # NumPy searches one vector at a time.
    batch = np.broadcast_shapes(ordered.shape[:-1], queries.shape[:-1])

    def as_rows(array: Num[Array, "... length"]) -> Num[np.ndarray, "rows length"]:
        length = array.shape[-1]
        return np.broadcast_to(array, (*batch, length)).reshape(-1, length)

    found = map(np.ndarray.searchsorted, as_rows(ordered), as_rows(queries))
    return np.array(list(found)).reshape(*batch, -1)


def search_unrolled(
    ordered: Shaped[Array, " length"], queries: Shaped[Array, "*shape"]
) -> Integer[Array, "*shape"]:
    """`search` in one vector, with no loop for an accelerator to wait on."""
    if on_host(ordered, queries):
        return np.searchsorted(ordered, queries)
    return jnp.searchsorted(ordered, queries, method="scan_unrolled")


def pick(
    values: Shaped[Array, "*#batch length"], positions: Integer[Array, "*#batch picked"]
) -> Shaped[Array, "*#batch picked"]:
    """Each row's values at its positions, which are clipped to the row."""
    xp = namespace(values, positions)
    ndim = max(values.ndim, positions.ndim)

    def with_all_axes(array: Num[Array, "..."]) -> Num[Array, "..."]:
        return array.reshape((1,) * (ndim - array.ndim) + array.shape)

    inside = xp.clip(with_all_axes(positions), 0, values.shape[-1] - 1)
    return xp.take_along_axis(with_all_axes(values), inside, -1)


def replaced(
    values: Shaped[Array, "*batch length"],
    positions: Integer[Array, "..."],
    new: Shaped[Array, "..."],
) -> Shaped[Array, "*batch length"]:
    """A copy, with the elements at these positions of the last axis changed."""
    if not on_host(values, positions, new):
        return jnp.asarray(values).at[..., positions].set(new)
    result = np.array(values)
    result[..., positions] = new
    return result


def quantile(ordered: Float[Array, " length"], level: Real) -> Float[Array, "..."]:
    """A quantile of a sorted vector, by linear interpolation."""
    xp = namespace(ordered, level)
    position = cast_like(level, ordered) * (len(ordered) - 1)
    # A level of NaN must still give an index. The result is NaN through `position`.
    whole_part = xp.floor(xp.nan_to_num(position)).astype(np.int32)
    below = xp.clip(whole_part, 0, len(ordered) - 2)
    spacing = ordered[below + 1] - ordered[below]
    return ordered[below] + (position - below) * spacing
