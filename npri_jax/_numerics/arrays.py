"""Sums along the last axis, in the form that is quick in each library."""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from npri_jax._numerics.backend import (
    Array,
    DType,
    Real,
    frozen,
    is_double,
    like,
    namespace,
    on_host,
    rowwise,
)
from npri_jax._run.thresholds import CACHE_BLOCK, SCAN_WIDTH, dot_length


def matmul(a: Array, b: Array) -> Array:
    """At full precision: accelerators otherwise round the factors."""
    return a @ b if on_host(a, b) else jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def dot(a: Array, b: Array) -> Array:
    if on_host(a, b) and max(a.shape[-1], b.shape[-1]) <= CACHE_BLOCK:
        return np.einsum("...i,...i->...", a, b)
    if (
        not on_host(a, b)
        and a.shape[-1] == b.shape[-1] <= dot_length(is_double(a))
        and 1 in (a.ndim, b.ndim)
    ):
        return matmul(a, b) if b.ndim == 1 else matmul(b, a)
    return (a * b).sum(-1)


def total(x: Array) -> Array:
    """The sum. Both libraries' own are slow on many short rows."""
    if on_host(x):
        return (
            np.einsum("...i->...", x)
            if x.shape[-1] <= (CACHE_BLOCK if x.ndim > 1 else 256)
            else x.sum(-1)
        )
    return dot(x, jnp.ones(x.shape[-1], x.dtype))


def add_up(terms: Iterable[Any]) -> Array:
    return functools.reduce(operator.add, terms)


def pad_last(x: Array, before: int, after: int) -> Array:
    xp = namespace(x)
    zeros = [xp.zeros((*x.shape[:-1], width), x.dtype) for width in (before, after)]
    return xp.concatenate([zeros[0], x, zeros[1]], axis=-1)


def cumsum(x: Array) -> Array:
    """Running sums. XLA's scan is several times slower than products with a triangular
    matrix."""
    n = x.shape[-1]
    if on_host(x) and (n > SCAN_WIDTH or x.ndim == 1):
        return np.cumsum(x, axis=-1)
    if n <= SCAN_WIDTH:
        return matmul(x, np.tri(n).T if on_host(x) else like(np.tri(n).T, x))
    return _two_level_cumsum(x, SCAN_WIDTH // 4, x.dtype)


def resample_cumsum(counts: Array) -> Array:
    """Float64 running sums of a resample's small JAX counts. Float32 is exact over a
    short stretch of them."""
    return _two_level_cumsum(counts.astype(np.float32), SCAN_WIDTH // 2, np.float64)


def _two_level_cumsum(x: Array, width: int, dtype: DType) -> Array:
    n = x.shape[-1]
    within = cumsum(
        pad_last(x, 0, -n % width).reshape(*x.shape[:-1], -1, width)
    ).astype(dtype)
    return (within + sum_before(within[..., -1])[..., None]).reshape(*x.shape[:-1], -1)[
        ..., :n
    ]


def shift_right(x: Array) -> Array:
    return pad_last(x[..., :-1], 1, 0)


def sum_before(x: Array) -> Array:
    return shift_right(cumsum(x))


def sum_from(x: Array) -> Array:
    """Each element plus those after it."""
    if not on_host(x) and x.shape[-1] <= SCAN_WIDTH:
        return matmul(x, like(np.tri(x.shape[-1]), x))
    return cumsum(x[..., ::-1])[..., ::-1]


def sum_after(x: Array) -> Array:
    return pad_last(sum_from(x)[..., 1:], 0, 1)


def segment_sum(values: Array, segments: Array, count: int) -> Array:
    """Totals by segment. `segments` is one vector for all rows of `values`."""
    rows = values.shape[:-1]
    if not on_host(values, segments):
        return jnp.zeros((*rows, count), values.dtype).at[..., segments].add(values)
    size = int(np.prod(rows))
    bins = (
        segments if size == 1 else (np.arange(size)[:, None] * count + segments).ravel()
    )
    return np.bincount(bins, values.ravel(), size * count).reshape(*rows, count)


def stable_order(codes: Array) -> Array:
    """The stable permutation that sorts a vector of small whole numbers. NumPy sorts
    values far faster than places."""
    if not on_host(codes):
        return jnp.argsort(codes, stable=True)
    return np.sort((codes.astype(np.int64) << 32) | np.arange(len(codes))) & 0xFFFFFFFF


def search(ordered: Array, queries: Array) -> Array:
    """For each query, how many values of its row lie below it. Leading axes
    broadcast."""
    if queries.shape[-1] == 1:
        return (ordered < queries).sum(-1, keepdims=True, dtype=np.int32)
    if not on_host(ordered, queries):
        # A loop over few queries would leave an accelerator idle.
        are_few = queries.shape[-1] < ordered.shape[-1] // 2
        searcher = search_unrolled if are_few else jnp.searchsorted
        return rowwise(searcher, frozen(ordered), frozen(queries))
    if ordered.ndim == 1:
        return np.searchsorted(ordered, queries)
    batch = np.broadcast_shapes(ordered.shape[:-1], queries.shape[:-1])
    rows = (
        np.broadcast_to(a, (*batch, a.shape[-1])).reshape(-1, a.shape[-1])
        for a in (ordered, queries)
    )
    return np.array(list(map(np.ndarray.searchsorted, *rows))).reshape(*batch, -1)


def search_unrolled(ordered: Array, queries: Array) -> Array:
    """`search` in one vector, with no loop for an accelerator to wait on."""
    if on_host(ordered, queries):
        return np.searchsorted(ordered, queries)
    return jnp.searchsorted(ordered, queries, method="scan_unrolled")


def pick(values: Array, places: Array) -> Array:
    """Each row's values at its places, which are clipped to the row. Leading axes
    broadcast."""
    xp = namespace(values, places)
    ndim = max(values.ndim, places.ndim)
    values, places = (
        a.reshape((1,) * (ndim - a.ndim) + a.shape) for a in (values, places)
    )
    return xp.take_along_axis(values, xp.clip(places, 0, values.shape[-1] - 1), -1)


def replaced(values: Array, places: Array, new: Array) -> Array:
    """A copy, with the elements at these places along the last axis changed."""
    if not on_host(values, places, new):
        return jnp.asarray(values).at[..., places].set(new)
    result = np.array(values)
    result[..., places] = new
    return result


def spans(n: int, reference: Array, width: int = CACHE_BLOCK) -> list[slice]:
    """Cache-sized pieces of an axis for NumPy; the whole axis for XLA, which fuses its
    loops."""
    step = width if on_host(reference) else n
    return [slice(start, min(start + step, n)) for start in range(0, n, step)]


def at(values: Array | None, span: slice) -> Any:
    """A span of an array over positions. One that is the same for all stays whole.

    None stands for ones.
    """
    if values is None:
        return 1.0
    return values if values.shape[-1] == 1 else values[..., span]


def piecewise(
    function: Callable[[slice], Array], reference: Array, reuse: Array | None = None
) -> Array:
    """Build an array as long as `reference` from elementwise work on its spans.

    NumPy may write it over `reuse`: fresh memory costs more than the arithmetic once
    arrays are large.
    """
    first, *rest = spans(reference.shape[-1], reference)
    head = function(first)
    if not rest:
        return head
    result = (
        np.empty((*head.shape[:-1], reference.shape[-1]), head.dtype)
        if reuse is None
        else reuse
    )
    result[..., first] = head
    for span in rest:
        result[..., span] = function(span)
    return result


def two_sided_sums(
    up_to: Callable[[slice], Array], after: Callable[[slice], Array], reference: Array
) -> Array:
    """At each position, the sum of the terms `up_to` it, inclusive, and of the terms
    `after` it."""
    pieces = spans(reference.shape[-1], reference)
    if len(pieces) == 1:
        return cumsum(up_to(pieces[0])) + sum_after(after(pieces[0]))
    result = piecewise(lambda span: cumsum(up_to(span)), reference)
    before = sum_before(result[..., [span.stop - 1 for span in pieces]])
    later = np.zeros_like(result[..., :1])
    for i, span in reversed(list(enumerate(pieces))):
        sums = sum_from(after(span))
        result[..., span] += pad_last(sums[..., 1:], 0, 1) + (
            before[..., i, None] + later
        )
        later += sums[..., :1]
    return result


def summed(function: Callable[[slice], Array], reference: Array) -> Array:
    """Add up partial sums over the spans of `reference`."""
    parts = [function(span) for span in spans(reference.shape[-1], reference)]
    return parts[0] if len(parts) == 1 else np.stack(parts, axis=-1).sum(-1)


def quantile(ordered: Array, level: Real) -> Array:
    """A quantile of a sorted vector, by linear interpolation."""
    xp = namespace(ordered, level)
    position = like(level, ordered) * (len(ordered) - 1)
    below = xp.clip(
        xp.floor(xp.nan_to_num(position)).astype(np.int32), 0, len(ordered) - 2
    )
    return ordered[below] + (position - below) * (ordered[below + 1] - ordered[below])
