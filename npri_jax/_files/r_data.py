"""R's rds and rda files. They are parsed as data; no R code runs."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from npri_jax._errors import InputError, require
from npri_jax._files.cells import cell_text
from npri_jax._files.dates import R_CALENDARS, Calendar
from npri_jax._files.frames import from_frame
from npri_jax._files.source import Note, check_size, reading
from npri_jax._files.table import ReadOptions, Table, choose_table, numbered


class _Labelled(NamedTuple):
    """A column of the haven package."""

    values: np.ndarray
    labels: dict[str, str]
    codes: np.ndarray
    """The values, with those that it declares missing."""


class _Dated(NamedTuple):
    values: np.ndarray
    calendar: Calendar


class _Frame(NamedTuple):
    columns: dict[str, Any]


def _labelled(values: np.ndarray, attributes: Any) -> _Labelled:
    codes = attributes.get("labels")
    low, high = attributes.get("na_range", (np.inf, -np.inf))
    stored = values
    if values.dtype.kind in "fi":
        declared = np.isin(values, attributes.get("na_values", [])) | (
            (values >= low) & (values <= high)
        )
        values = np.ma.masked_where(declared, values)
    names = (
        []
        if codes is None or not hasattr(codes, "indexes")
        else next(iter(codes.indexes.values()))
    )
    return _Labelled(
        values,
        {
            cell_text(code): str(name)
            for code, name in zip(
                np.asarray(codes if len(names) else []), names, strict=True
            )
        },
        stored,
    )


def _dated(calendar: Calendar, values: np.ndarray, attributes: Any) -> _Dated:
    return _Dated(values, calendar)


def _integer64(values: np.ndarray, attributes: Any) -> Any:
    """The bit64 package keeps whole numbers in the bits of doubles."""
    whole = np.ascontiguousarray(values, float).view(np.int64)
    return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)


def _unpacked(items: dict[Any, Any] | list[Any], path: str = "") -> dict[str, Any]:
    """A list's items by their names, or by their numbers from 1. Those of an inner list
    are named as in a$b."""
    found: dict[str, Any] = {}
    for name, item in items.items() if isinstance(items, dict) else enumerate(items, 1):
        is_list = isinstance(item, dict | list)
        found |= (
            _unpacked(item, f"{path}{name}$") if is_list else {f"{path}{name}": item}
        )
    return found


def _objects(data: bytes, encoding: str | None) -> dict[str, Any]:
    import rdata

    parser = rdata.parser
    total = 0

    def bounded(expand: Any, state: Any) -> Any:
        """A sequence such as 1:1e9 is stored in a few bytes."""
        nonlocal total
        check_size(total := total + 8 * state.value[0], state.value[0])
        return expand(state)

    expanders = {
        k: functools.partial(bounded, f) if b"seq" in k else f
        for k, f in parser.DEFAULT_ALTREP_MAP.items()
    }
    classes: dict[Any, Any] = {
        name: rdata.conversion.DEFAULT_CLASS_MAP[name] for name in ("factor", "ordered")
    }
    classes |= {
        "haven_labelled": _labelled,
        "integer64": _integer64,
        "data.frame": lambda columns, _: _Frame(columns),
    }
    classes |= {
        name: functools.partial(_dated, calendar)
        for name, calendar in R_CALENDARS.items()
    }
    is_workspace = data.startswith(b"RD")
    parsed = parser.parse_data(
        data,
        altrep_constructor_dict=expanders,
        extension=".rda" if is_workspace else ".rds",
    )
    convert = rdata.conversion.SimpleConverter(
        classes, default_encoding=encoding or parsed.extra.encoding or "utf-8"
    ).convert
    if not is_workspace:
        found = convert(parsed.object)
        return _unpacked(found) if isinstance(found, dict | list) else {"x": found}
    node: Any = parsed.object
    found = {}
    # A workspace also holds functions and the like, which are passed over.
    while node.info.type.name == "LIST":
        if node.value[0].info.type.name in ("VEC", "REAL", "INT"):
            found[str(convert(node.tag))] = convert(node.value[0])
        node = node.value[1]
    return _unpacked(found)


def _series(column: Any) -> pd.Series | None:
    """None for a column that is itself a list or a matrix."""
    column = (
        column.values
        if isinstance(column, _Labelled | _Dated) or hasattr(column, "dims")
        else column
    )
    if getattr(column, "ndim", 0) != 1:
        return None
    if isinstance(column, np.ndarray) and column.dtype.kind in "fi":
        return pd.Series(np.ma.filled(column.astype(float), np.nan))
    return pd.Series(column)


def _table(name: str, item: Any, note: Note) -> Table:
    if isinstance(item, _Frame):
        columns = item.columns
    elif getattr(item, "ndim", 0) == 2:
        names = getattr(item, "indexes", {}).get(
            getattr(item, "dims", [0, 1])[1], range(1, item.shape[1] + 1)
        )
        columns = dict(zip(names, np.ma.asarray(item).T, strict=True))
    else:
        columns = {name: item}
    frame = pd.DataFrame(
        {
            str(k): series
            for k, column in columns.items()
            if (series := _series(column)) is not None
        }
    )
    check_size(rows=len(frame))
    kept = {j: columns.get(name) for j, name in enumerate(frame)}
    labelled = {
        j: column for j, column in kept.items() if isinstance(column, _Labelled)
    }
    table = from_frame(frame)

    def load_codes(j: int) -> pd.Series:
        return (
            numbered(pd.DataFrame({j: _series(labelled[j].codes)}), [j])[j]
            if j in labelled
            else table.load([j])[j]
        )

    return dataclasses.replace(
        table,
        value_labels={j: column.labels for j, column in labelled.items()},
        calendars={
            j: column.calendar
            for j, column in kept.items()
            if isinstance(column, _Dated)
        },
        load_codes=load_codes if labelled else None,
    )


def read_r(data: bytes, options: ReadOptions, note: Note) -> Table:
    require("Reading an R file", "rdata")
    with reading("an R file"):
        found = _objects(data, options.encoding)
        frames = [name for name, item in found.items() if isinstance(item, _Frame)]
        usable = [
            name
            for name, item in found.items()
            if name in frames
            or getattr(item, "ndim", 0) in (1, 2)
            or isinstance(item, _Labelled)
        ]
        if not usable:
            raise InputError("This R file holds no data frame, matrix or vector.")
        return choose_table(
            {name: functools.partial(_table, name, found[name]) for name in usable},
            frames,
            options,
            note,
        )
