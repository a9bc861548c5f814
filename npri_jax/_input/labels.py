"""Arrays that carry labels, as pandas' and xarray's do, are paired by them."""

from typing import Any

import numpy as np

from npri_jax._base.arrays.parameters import is_default
from npri_jax._base.errors import InputError


def _is_xarray(value: object) -> bool:
    return hasattr(value, "dims") and hasattr(value, "indexes")


def _labels(value: Any) -> list[Any]:
    """A pandas index, or None, for each axis. Empty for an array that has no labels."""
    if _is_xarray(value):
        return [value.indexes.get(dim) for dim in value.dims]
    return list(value.axes) if hasattr(value, "iloc") else []


def _by_dimension(name: str, value: Any, x: Any, axis: int) -> Any:
    """xarray names its axes, so their order means nothing."""
    if value.ndim == 1 and value.dims[0] in x.dims and value.dims[0] != x.dims[axis]:
        raise InputError(
            f"{name} runs along {value.dims[0]!r}, but the observations run along "
            f"{x.dims[axis]!r}. Set axis."
        )
    return value.transpose(*x.dims) if set(value.dims) == set(x.dims) else value


def _in_order(name: str, value: Any, axis: int, has: Any, needs: Any) -> Any:
    """`value`, moved along this axis from the labels that it has to those it needs."""
    if has is None or needs is None or len(has) != len(needs) or has.equals(needs):
        return value

    are_unique = has.is_unique and needs.is_unique
    # pandas gives -1 for a label that it does not find.
    positions = has.get_indexer(needs) if are_unique else [-1]
    if min(positions) < 0:
        problem = (
            "are not those of the data" if are_unique else "repeat, in another order"
        )
        raise InputError(
            f"The labels of {name} {problem}, so the rows cannot be paired. Take both "
            "from one table, or align them, as with .reindex(x.index). To pair them by "
            "position, pass plain arrays, as from .to_numpy()."
        )
    if _is_xarray(value):
        return value.isel({value.dims[axis]: positions})
    return value.take(positions, axis=axis)


def aligned(x: Any, axis: int | None, **others: Any) -> list[Any]:
    """The others, with their rows in the order of x's labels.

    If x has no labels, the first of the others that has sets the order.
    """
    reference = _labels(x)
    # An axis that is wrong is refused later, with a better message.
    along = -1
    if isinstance(axis, int) and -len(reference) <= axis < len(reference):
        along = axis

    found = []
    for name, value in others.items():
        if _is_xarray(value) and _is_xarray(x) and x.ndim:
            value = _by_dimension(name, value, x, along)
        own = _labels(value)
        reference = reference or own

        wanted = []
        if len(own) == len(reference):
            wanted = reference
        elif len(own) == 1:  # a vector runs along the observations
            wanted = [reference[along]]
        for own_axis, (has, needs) in enumerate(zip(own, wanted, strict=False)):
            value = _in_order(name, value, own_axis, has, needs)
        found.append(value)
    return found


def require_axis_of_frame(name: str, x: Any, axis: int | None) -> None:
    """A data frame's samples are mostly its columns, but the default is its rows."""
    is_frame = hasattr(x, "columns") and len(getattr(x, "shape", ())) == 2
    if is_default(axis) and is_frame and x.shape[1] > 1:
        raise InputError(
            f"{name} is a data frame of {x.shape[1]:,} columns, so say where its "
            "samples lie: axis=0 makes each column a sample, and axis=1 each row."
        )


def row_numbers(*values: Any) -> Any:
    """0, 1, .. under the row labels of the first value that has any.

    Once `aligned`, they give the order of that value's rows.
    """
    for value in values:
        if _labels(value) and (labels := _labels(value)[0]) is not None:
            import pandas as pd

            return pd.Series(np.arange(len(labels)), labels)
    return None
