"""The sources of an income, from an array or from the columns of a table."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Shaped

from npri_jax._base.arrays.last_axis import add_up
from npri_jax._base.arrays.library import Array, namespace
from npri_jax._base.arrays.parameters import is_default, working_type
from npri_jax._base.arrays.scopes import numpy_rules
from npri_jax._base.errors import InputError
from npri_jax._core.samples.covariates import source_name
from npri_jax._input.checks import check_axis
from npri_jax._input.convert import real_array
from npri_jax._input.labels import aligned


class IncomeSources(NamedTuple):
    each: list[Float[Array, "*shape"]]
    axis: int
    """Of the observations, in each source and in their sum."""
    original: Any
    """The user's own object, whose row labels and array library the call follows."""

    def total(self) -> Float[Array, "*shape"]:
        # One by one, so that NumPy and JAX round alike and find the same ties.
        with numpy_rules(), np.errstate(all="ignore"):
            return add_up(self.each)


def _columns(sources: Any) -> list[Any] | None:
    """Those of a data frame, of a dict, or of a list of labelled columns."""
    if isinstance(sources, Mapping):
        return list(sources.values())
    if isinstance(sources, list | tuple):
        return list(sources) if any(hasattr(s, "iloc") for s in sources) else None
    if hasattr(sources, "column_names"):  # Arrow's
        return list(sources.columns)
    if not hasattr(sources, "columns"):
        return None
    if hasattr(sources, "iloc"):  # whose names may repeat
        return [column for _, column in sources.items()]
    return [sources[name] for name in sources.columns]


def _addable(values: Shaped[Array, "*shape"]) -> Float[Array, "*shape"]:
    """In floats that are wide enough to be added."""
    if isinstance(values, np.ndarray):
        return values
    is_float = namespace(values).issubdtype(values.dtype, np.floating)
    return values.astype(working_type(values.dtype) if is_float else float)


def _of_columns(columns: list[Any], axis: int) -> IncomeSources:
    if not columns:
        raise InputError("sources has no columns.")
    named = {source_name(number): column for number, column in enumerate(columns)}
    in_order = aligned(columns[0], -1, **named)
    each = list(map(real_array, named, in_order))
    shapes = [source.shape for source in each]
    if len(set(shapes)) > 1:
        raise InputError(f"The sources must have one shape, not {shapes}.")
    # A table's observations are its rows, whichever way it is asked for.
    own_axis = -1 if each[0].ndim == 1 and axis == 0 else axis
    return IncomeSources(list(map(_addable, each)), own_axis, columns[0])


def read_sources(sources: object, axis: int) -> IncomeSources:
    """In an array, they run along the last axis that is not the observations'."""
    columns = _columns(sources)
    if columns is not None:
        return _of_columns(columns, axis)
    is_list_of_jax = isinstance(sources, list | tuple) and any(
        isinstance(row, jax.Array) for row in sources
    )
    values = jnp.asarray(sources) if is_list_of_jax else real_array("sources", sources)
    shape = values.shape
    if values.ndim < 2:
        raise InputError(
            "sources must have a row for each source and a column for each "
            f"observation, or be a data frame; its shape is {shape}."
        )
    check_axis("sources", shape, axis)
    observations = axis % values.ndim
    is_last = observations == values.ndim - 1
    stacked = namespace(values).moveaxis(values, -2 if is_last else -1, 0)
    if not len(stacked):
        raise InputError(f"sources has no source: its shape is {shape}.")
    if is_default(axis) and len(stacked) > shape[-1]:
        raise InputError(
            f"sources has shape {shape}, which means more sources than observations. "
            "Pass axis=0 if its rows are the observations, or axis=-1 if that is meant."
        )
    each = list(_addable(stacked))
    return IncomeSources(each, -1 if is_last else observations, sources)
