"""`rank_by` as numbers that have its order and its ties."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Shaped

from npri_jax._base.arrays.foreign import EXACT_INTEGERS, library_of
from npri_jax._base.arrays.library import Array, is_traced
from npri_jax._input.convert import real_array, unconverted_array


def _declared_places(column: Any) -> Any:
    """Of an ordered categorical, each row's place among its categories; else None."""
    dtype = getattr(column, "dtype", getattr(column, "type", None))
    if library_of(column) == "polars":
        return column.to_physical() if type(dtype).__name__ == "Enum" else None
    if not getattr(getattr(dtype, "pyarrow_dtype", dtype), "ordered", False):
        return None
    if hasattr(dtype, "categories"):
        codes = np.asarray(getattr(column, "cat", column).codes)
        return np.ma.masked_less(codes, 0)  # pandas marks a gap with -1
    import pyarrow

    is_pandas = library_of(column) == "pandas"
    chunks = pyarrow.chunked_array([pyarrow.array(column) if is_pandas else column])
    return chunks.combine_chunks().indices


def _places_among(
    exact: Shaped[Array, "*shape"], rounded: Float[np.ndarray, "*shape"]
) -> Float[np.ndarray, "*shape"]:
    """Each number's place among the distinct ones, and NaN for a missing one."""
    is_known = ~np.isnan(rounded)
    places = np.full(rounded.shape, np.nan)
    places[is_known] = np.unique(np.asarray(exact)[is_known], return_inverse=True)[1]
    return places


def read_ranks(name: str, given: Any) -> Shaped[Array, "..."]:
    """Codes in int32 stay as they are, and so does whatever is traced."""
    declared = _declared_places(given)
    exact = unconverted_array(name, given if declared is None else declared)
    if exact.dtype == np.int32 and not np.ma.isMaskedArray(exact):
        return exact
    ranks = real_array(name, exact)
    may_round = exact.dtype.kind in "iuO" and exact.dtype.itemsize == 8
    if is_traced(ranks) or not may_round:
        return ranks
    rounded = np.asarray(ranks, np.float64)
    if not (abs(rounded) >= EXACT_INTEGERS).any():
        return ranks
    places = _places_among(exact, rounded)
    return jnp.asarray(places, np.int32) if isinstance(exact, jax.Array) else places
