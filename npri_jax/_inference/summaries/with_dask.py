"""The summary of a Dask array or series, as a graph for Dask's own schedulers.

Each chunk is summarized where it lies, and the summaries are merged in a tree. No task
has a side effect, so Dask may run one again if it loses a worker.
"""

from typing import Any

import dask
import numpy as np

from npri_jax._base.arrays.dask_rows import (
    computed,
    in_fixed_order,
    is_dask,
    is_dask_array,
)
from npri_jax._base.arrays.threads import on_this_thread
from npri_jax._base.errors import InputError, naming
from npri_jax._inference.summaries.pieces import Vectors, of_array, require_one_sample
from npri_jax._inference.summaries.summary import Summary, merged
from npri_jax._input.convert import unconverted_array
from npri_jax._input.rules import Rules

_MERGED_AT_ONCE = 16


def _of_chunk(number: int, x: Any, counts: Any, weights: Any, rules: Rules) -> Summary:
    # Dask gives each core a task of its own.
    with naming(f"chunk {number}"), on_this_thread():
        return of_array(Vectors(x, counts, weights), rules)


def _has_known_chunks(vector: Any) -> bool:
    """A series has none, and nor has an array after a filter."""
    return is_dask_array(vector) and not np.isnan(vector.shape).any()


def _cut_by_position(vectors: Vectors) -> Vectors:
    import dask.array as da

    chunks = next(filter(is_dask, vectors)).chunks

    def as_array(role: str, vector: Any) -> Any:
        return vector if is_dask(vector) else unconverted_array(role, vector)

    def in_chunks(vector: Any) -> Any:
        if is_dask(vector):
            return vector.rechunk(chunks)
        # Without that, a masked array would lose its mask.
        return da.from_array(vector, chunks, asarray=False)

    arrays = vectors.map_named(as_array)
    require_one_sample(arrays)
    return arrays.map(in_chunks)


def _cut_alike(vectors: Vectors) -> Vectors:
    """As Dask collections whose chunks go together."""
    collections = list(filter(is_dask, vectors))
    if all(map(_has_known_chunks, collections)):
        return _cut_by_position(vectors)
    _require_same_chunks(vectors)
    return vectors


def _require_same_chunks(vectors: Vectors) -> None:
    """Of collections whose chunks have no known lengths."""
    collections = list(filter(is_dask, vectors))
    for role, vector in vectors.named().items():
        if not is_dask(vector) or vector.npartitions != collections[0].npartitions:
            raise InputError(
                f"The lengths of the chunks are not known, so {role} must be a Dask "
                "collection with the same chunks as the others, such as a column of "
                "the same data frame. Or use .to_dask_array(lengths=True) on a series, "
                "and .compute_chunk_sizes() on an array."
            )
        if getattr(vector, "ndim", 1) != 1:
            raise InputError(
                f"A summary is of one sample, but {role} has {vector.ndim} axes. Pass "
                "a vector, or one column of a data frame."
            )


def _delayed_chunks(vectors: Vectors) -> Vectors:
    """Optimized one by one, vectors with a common source would each compute it."""
    others = vectors.named()
    x = others.pop("x")
    are_series = all(hasattr(type(own), "to_frame") for own in vectors.named().values())
    if others and are_series:
        # Dask pairs the columns of a frame by their labels.
        _require_same_chunks(vectors)
        parts = x.to_frame("x").assign(**others).to_delayed()
        return vectors.map_named(lambda role, _: [part[role] for part in parts])
    alike = _cut_alike(vectors.map(in_fixed_order) if others else vectors)
    return alike.map(lambda own: list(own.to_delayed(optimize_graph=not others)))


def of_dask(vectors: Vectors, rules: Rules) -> Summary:
    chunks = _delayed_chunks(vectors)
    count = len(chunks.x)
    columns = ([None] * count if own is None else own for own in chunks)
    summaries = [
        dask.delayed(_of_chunk)(number, *own, rules)
        for number, own in enumerate(zip(*columns, strict=True))
    ]
    while len(summaries) > 1:
        starts = range(0, len(summaries), _MERGED_AT_ONCE)
        groups = (summaries[start : start + _MERGED_AT_ONCE] for start in starts)
        summaries = list(map(dask.delayed(merged), groups))
    return computed(summaries[0])[0]
