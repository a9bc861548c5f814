"""Arrays that carry labels, as pandas' and xarray's do, are paired by them."""

from typing import Any

import numpy as np

from npri_jax._errors import InputError, warn
from npri_jax._numerics.parameters import is_default


def _is_xarray(value: Any) -> bool:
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


def aligned(x: Any, axis: int | None, **others: Any) -> list[Any]:
    """The others, with their rows in the order of x's labels.

    If x has no labels, the first of the others that has sets the order.
    """
    reference = _labels(x)
    found = []
    along = (
        axis
        if isinstance(axis, int) and -len(reference) <= axis < len(reference)
        else -1
    )
    for name, value in others.items():
        if _is_xarray(value) and _is_xarray(x) and x.ndim:
            value = _by_dimension(name, value, x, along)
        own = _labels(value)
        reference = reference or own
        wanted = (
            reference
            if len(own) == len(reference)
            else [reference[along]] * (len(own) == 1)
        )
        for place, (has, needs) in enumerate(zip(own, wanted, strict=False)):
            if (
                has is None
                or needs is None
                or len(has) != len(needs)
                or has.equals(needs)
            ):
                continue
            positions = (
                has.get_indexer(needs) if has.is_unique and needs.is_unique else [-1]
            )
            if min(positions) < 0:
                warn(
                    f"The labels of {name} are not those of the data, or repeat, so "
                    "they are paired by position. Pass plain arrays if that is meant."
                )
            else:
                value = (
                    value.isel({value.dims[place]: positions})
                    if _is_xarray(value)
                    else value.take(positions, axis=place)
                )
        found.append(value)
    return found


def warn_of_rows(name: str, x: Any, axis: int | None) -> None:
    """A data frame's samples are mostly its columns, but the default is its rows."""
    if (
        is_default(axis)
        and hasattr(x, "columns")
        and len(getattr(x, "shape", ())) == 2
        and x.shape[1] > 1
    ):
        warn(
            f"{name} is a data frame, and each of its rows is taken as a sample. For "
            "its columns pass axis=0; axis=1 keeps the rows, with no warning."
        )


def row_numbers(*values: Any) -> Any:
    """0, 1, .. under the row labels of the first value that has any. Aligned, they give
    the order of its rows."""
    for value in values:
        if _labels(value) and (labels := _labels(value)[0]) is not None:
            import pandas as pd

            return pd.Series(np.arange(len(labels)), labels)
    return None
