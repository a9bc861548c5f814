"""`summarize`."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax

from npri_jax._base.arrays.dask_rows import dask_array_within, is_dask
from npri_jax._base.arrays.parameters import Data
from npri_jax._base.errors import InputError
from npri_jax._inference.summaries.chunks import (
    is_one_value,
    of_iterable,
    refuse_lone_pair,
)
from npri_jax._inference.summaries.pieces import Vectors, of_array
from npri_jax._inference.summaries.shards import is_sharded, of_sharded
from npri_jax._inference.summaries.summary import Summary
from npri_jax._input.arguments import Given, check_keywords
from npri_jax._input.rules import NanPolicy, Rules


def _is_one_array(x: object) -> bool:
    """As against an iterable of chunks. What is neither is refused as an array."""
    if isinstance(x, list | tuple):
        return not x or is_one_value(x[0])
    is_array = any(hasattr(type(x), name) for name in ("__array__", "shape"))
    return is_array or isinstance(x, range | Mapping) or is_one_value(x)


def summarize(
    x: Data | Iterable[Any],
    weights: Data | None = None,
    counts: Data | None = None,
    nan_policy: NanPolicy = "raise",
    allow_negative: bool = False,
) -> Summary:
    """Reduce a sample of any length to a small `Summary`, in one pass.

    The values go into bins, 1,024 to each doubling, and each bin keeps its count, mass,
    mean and variance. Results from a summary are therefore approximate: the Gini of
    incomes is off by less than 1e-6, and `Summary.error_bound` gives a bound.

    Args:
        x: One of

            - a vector, which may be a file that is mapped to memory;
            - an iterable of chunks, each a vector or a tuple `(x, weights)`;
            - a Dask array or series, which is computed by Dask's current scheduler;
            - a JAX array that is sharded over devices. It is read shard by shard. If
              they belong to several processes, each must make the call.
        weights: Sampling weights, as in `estimate`. They must have the same scale in
            all the summaries that will be added.
        counts: Frequencies, as in `estimate`.
        nan_policy: "raise", "omit" or "propagate", for NaN and masked values. The last
            makes every result NaN if there is one.
        allow_negative: Whether to admit debts. A summary that holds some serves only
            the indices that take them.

    Returns:
        A `Summary`. It may be empty, or hold only zeros, as a part of the data may.

    Raises:
        InputError: For a negative, infinite or missing value, with its chunk and its
            position there, both counted from 0.

    Examples:
        >>> import numpy as np, npri_jax as npri
        >>> chunks = (np.arange(k * 1000, (k + 1) * 1000) for k in range(100))
        >>> summary = npri.summarize(chunks)
        >>> summary.n, float(npri.estimate(npri.Gini(), summary).round(5))
        (100000, 0.33334)

    References:
        Masson, Rim and Lee (2019), *DDSketch*, arXiv:1908.10693, for mergeable bins of
        about equal relative width.
    """
    check_keywords(Given(nan_policy=nan_policy, allow_negative=allow_negative))
    rules = Rules(0, "", nan_policy=nan_policy, signed=bool(allow_negative))
    if x is None:
        raise TypeError("x must be an array or an iterable of chunks, not None.")
    vectors = Vectors(x, counts, weights).map(dask_array_within)
    if any(isinstance(vector, jax.core.Tracer) for vector in vectors):
        raise InputError(
            "summarize cannot be traced, since the number of bins depends on the "
            "values. Call it outside jit. A traced function can use its result."
        )
    if any(map(is_dask, vectors)):
        from npri_jax._inference.summaries.with_dask import of_dask

        return of_dask(vectors, rules)
    if any(map(is_sharded, vectors)):
        return of_sharded(vectors, rules)
    if _is_one_array(x):
        return of_array(vectors, rules)
    if weights is not None or counts is not None:
        raise InputError(
            "With chunks, give each its own weights, as a tuple (x, weights). For "
            "counts, summarize each chunk, and add the summaries up."
        )
    refuse_lone_pair(x)
    return of_iterable(vectors.x, rules)
