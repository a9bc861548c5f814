"""R's rds and rda files. They are parsed as data; no R code runs.

The rdata package turns R's objects into Python's, with a function of ours for each
class that matters. It gives a vector or a matrix with names as an xarray.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from npri_jax._app.files.cells import cell_text
from npri_jax._app.files.dates import R_CALENDARS, Calendar
from npri_jax._app.files.frames import from_frame
from npri_jax._app.files.source import CELL_BYTES, Note, check_size, reading
from npri_jax._app.files.table import ReadOptions, Table, choose_table, numbered
from npri_jax._base.errors import InputError, require


class _Labelled(NamedTuple):
    """A column of the haven package."""

    values: Shaped[np.ndarray, " rows"]
    labels: dict[str, str]
    codes: Shaped[np.ndarray, " rows"]
    """The values, with those that it declares missing."""


class _Dated(NamedTuple):
    values: Shaped[np.ndarray, " rows"]
    calendar: Calendar


class _Frame(NamedTuple):
    columns: dict[str, Any]


def _value_labels(codes: object) -> dict[str, str]:
    """From haven's vector of codes, whose names are the labels."""
    if not hasattr(codes, "indexes"):
        return {}
    names = next(iter(codes.indexes.values()))
    return {
        cell_text(code): str(name)
        for code, name in zip(np.asarray(codes), names, strict=True)
    }


def _labelled(
    codes: Shaped[np.ndarray, " rows"], attributes: Mapping[str, Any]
) -> _Labelled:
    values = codes
    if codes.dtype.kind in "fi":
        low, high = attributes.get("na_range", (np.inf, -np.inf))
        is_listed = np.isin(codes, attributes.get("na_values", []))
        is_in_range = (codes >= low) & (codes <= high)
        values = np.ma.masked_where(is_listed | is_in_range, codes)
    return _Labelled(values, _value_labels(attributes.get("labels")), codes)


def _dated(
    calendar: Calendar, values: Shaped[np.ndarray, " rows"], attributes: object
) -> _Dated:
    return _Dated(values, calendar)


def _integer64(
    values: Shaped[np.ndarray, " rows"], attributes: object
) -> pd.arrays.IntegerArray:
    """The bit64 package keeps whole numbers in the bits of doubles. The least is NA."""
    whole = np.ascontiguousarray(values, float).view(np.int64)
    return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)


def _unpacked(items: dict[Any, Any] | list[Any], path: str = "") -> dict[str, Any]:
    """A list's items by their names, or by their numbers from 1.

    Those of an inner list are named as in a$b.
    """
    named = items.items() if isinstance(items, dict) else enumerate(items, 1)
    found: dict[str, Any] = {}
    for name, item in named:
        if isinstance(item, dict | list):
            found |= _unpacked(item, f"{path}{name}$")
        else:
            found[f"{path}{name}"] = item
    return found


def _bounded_expanders() -> dict[bytes, Any]:
    """rdata's functions for R's compact vectors, held to the size limit.

    A sequence such as 1:1e9 is stored in a few bytes.
    """
    import rdata

    size = 0

    def bounded(expand: Callable[[Any], Any], state: Any) -> Any:
        nonlocal size
        length = state.value[0]
        size += CELL_BYTES * length
        check_size(size, length)
        return expand(state)

    return {
        name: functools.partial(bounded, expand) if b"seq" in name else expand
        for name, expand in rdata.parser.DEFAULT_ALTREP_MAP.items()
    }


def _class_converters() -> dict[Any, Any]:
    import rdata

    standard = rdata.conversion.DEFAULT_CLASS_MAP
    converters = {
        "factor": standard["factor"],
        "ordered": standard["ordered"],
        "haven_labelled": _labelled,
        "integer64": _integer64,
        "data.frame": lambda columns, _: _Frame(columns),
    }
    for name, calendar in R_CALENDARS.items():
        converters[name] = functools.partial(_dated, calendar)
    return converters


def _objects(data: bytes, encoding: str | None) -> dict[str, Any]:
    """What the file holds, by name."""
    import rdata

    is_workspace = data.startswith(b"RD")
    parsed = rdata.parser.parse_data(
        data,
        altrep_constructor_dict=_bounded_expanders(),
        extension=".rda" if is_workspace else ".rds",
    )
    encoding = encoding or parsed.extra.encoding or "utf-8"
    converter = rdata.conversion.SimpleConverter(
        _class_converters(), default_encoding=encoding
    )
    if not is_workspace:
        found = converter.convert(parsed.object)
        return _unpacked(found) if isinstance(found, dict | list) else {"x": found}

    # A workspace is a linked list. Its functions and the like are passed over.
    found = {}
    node: Any = parsed.object
    while node.info.type.name == "LIST":
        item, rest = node.value
        if item.info.type.name in ("VEC", "REAL", "INT", "LGL"):
            found[str(converter.convert(node.tag))] = converter.convert(item)
        node = rest
    return _unpacked(found)


def _series(column: Any) -> pd.Series | None:
    """A column for pandas, or None for one that is itself a list or a matrix."""
    if isinstance(column, _Labelled | _Dated) or hasattr(column, "dims"):
        column = column.values
    if getattr(column, "ndim", 0) != 1:
        return None
    if isinstance(column, np.ndarray) and column.dtype.kind in "fib":
        return pd.Series(np.ma.filled(column.astype(float), np.nan))
    return pd.Series(column)


def _columns_of(name: str, item: Any) -> dict[Any, Any]:
    """The columns of a data frame, a matrix or a vector."""
    if isinstance(item, _Frame):
        return item.columns
    if getattr(item, "ndim", 0) != 2:
        return {name: item}
    names = range(1, item.shape[1] + 1)
    if hasattr(item, "dims"):
        names = item.indexes.get(item.dims[1], names)
    return dict(zip(names, np.ma.asarray(item).T, strict=True))


def _table(name: str, item: object, note: Note) -> Table:
    columns = _columns_of(name, item)
    series = {str(title): _series(column) for title, column in columns.items()}
    frame = pd.DataFrame(
        {title: one for title, one in series.items() if one is not None}
    )
    check_size(rows=len(frame))
    table = from_frame(frame)

    labelled = {}
    calendars = {}
    for j, title in enumerate(frame):
        column = columns.get(title)
        if isinstance(column, _Labelled):
            labelled[j] = column
        elif isinstance(column, _Dated):
            calendars[j] = column.calendar

    def load_codes(j: int) -> pd.Series:
        if j not in labelled:
            return table.load([j])[j]
        codes = pd.DataFrame({j: _series(labelled[j].codes)})
        return numbered(codes, [j])[j]

    return dataclasses.replace(
        table,
        value_labels={j: column.labels for j, column in labelled.items()},
        calendars=calendars,
        load_codes=load_codes if labelled else None,
    )


def _is_tabular(item: object) -> bool:
    return isinstance(item, _Frame | _Labelled) or getattr(item, "ndim", 0) in (1, 2)


def read_r(data: bytes, options: ReadOptions, note: Note) -> Table:
    require("Reading an R file", "rdata")
    with reading("an R file"):
        found = _objects(data, options.encoding)
        tables = {
            name: functools.partial(_table, name, item)
            for name, item in found.items()
            if _is_tabular(item)
        }
        if not tables:
            raise InputError("This R file holds no data frame, matrix or vector.")
        # Data frames are preferred, as a workbook's visible sheets are.
        frames = [name for name, item in found.items() if isinstance(item, _Frame)]
        return choose_table(tables, frames, options, note)
