"""A verb on any kind of batch: a rectangle, groups, sparse rows, or Dask's blocks."""

from __future__ import annotations

from typing import Any

import numpy as np
from jaxtyping import Float, Integer, PyTree, Shaped

from npri_jax._api.calls.call import Call, Verb
from npri_jax._api.calls.dask_batches import is_dask_batch, over_dask_blocks
from npri_jax._api.calls.grouped import over_groups
from npri_jax._api.calls.sparse import over_sparse_rows
from npri_jax._api.calls.summarized import as_points
from npri_jax._api.calls.uneven import completed
from npri_jax._backends import catalogue as shortcuts
from npri_jax._base.arrays.library import Array
from npri_jax._base.target import Target
from npri_jax._indices.base import Index, arrays_of
from npri_jax._inference.summaries.summary import Summary
from npri_jax._input.arguments import Arrays, Given, convert
from npri_jax._input.convert import Output
from npri_jax._input.sparse import is_sparse, read_sparse


def _observations_last(
    x: Shaped[Array, "..."], axis: int | None
) -> Shaped[np.ndarray, "... length"] | None:
    """None for an axis that may be wrong, which the usual path explains."""
    values = np.asarray(x)
    if axis is None:
        return values.reshape(-1)
    is_whole = isinstance(axis, int) and not isinstance(axis, bool)
    if not (is_whole and -values.ndim <= axis < values.ndim):
        return None
    return values if axis == -1 else np.moveaxis(values, axis, -1)


def _quick_estimates(call: Call, arrays: Arrays) -> Float[Array, "*batch"] | None:
    """Of a rectangle of host values, by a shortcut that checks them as it goes."""
    functional = call.bare_functional(arrays)
    x = None if functional is None else _observations_last(arrays.x, call.given.axis)
    if x is None:
        return None
    found = shortcuts.HOST_ROWS.find(
        Target.NUMPY, functional, x, call.given.is_unbiased
    )
    if found is None or not np.count_nonzero(np.isnan(np.asarray(found))):
        return found
    if not call.is_lenient:
        return None  # an error must name its place in the whole batch

    def of_numbers(numbers: Integer[Array, " rows"]) -> Float[Array, " rows"]:
        rows = x.reshape(-1, x.shape[-1])[numbers]
        return call.along_last_axis.on(arrays._replace(x=rows))

    return completed(found.reshape(-1), of_numbers).reshape(found.shape)


def _of_dense(call: Call, arrays: Arrays) -> PyTree:
    if arrays.groups is not None:
        return over_groups(call, arrays)
    estimates = _quick_estimates(call, arrays)
    return call.on(arrays) if estimates is None else estimates


def evaluate(
    verb: Verb, index: Index, x: Any, given: Given, original: Any = None
) -> PyTree:
    """The verb's result, in the user's form. A traced key makes the call traced.

    If the verb has made x, `original` is what the user gave. The call follows its row
    labels and its array library.
    """
    if isinstance(x, Summary):
        verb, x, given = as_points(verb, index, x, given)
    elif is_dask_batch(verb, index, x, given):
        return over_dask_blocks(evaluate, verb, index, x, given)
    sparse_rows = None
    if is_sparse(x):
        sparse_rows = read_sparse(x, given.axis)
        # The other arguments are read beside a sample of zeros that takes no memory.
        x = np.broadcast_to(0.0, sparse_rows.length)
    arrays = convert(verb.name, x, given, labelled_as=original)
    numbers = arrays.numbers, arrays_of(index)
    data = [x] if original is None else [original, x]
    output = Output.of(data, numbers, (verb.key, arrays.context))
    call = Call(verb, index, given, output)
    if sparse_rows is None:
        return output.restore(_of_dense(call, arrays))
    return output.restore(over_sparse_rows(call, arrays, sparse_rows, _of_dense))
