"""Laying a study's figures out in the rows and columns of a `Table`."""

from __future__ import annotations

import math
import numbers
import statistics
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from npri_jax._base.arrays.parameters import whole_number
from npri_jax._base.errors import InputError
from npri_jax._study.results.figures import (
    Figure,
    figures_of,
    key_of,
    method_factor,
    read_factors,
    telling_apart,
)
from npri_jax._study.results.table import Entry, Table

_USUAL_DECIMALS = 3
_MOST_DECIMALS = 15


def _kept(figures: list[Figure], where: Mapping[str, Any]) -> list[Figure]:
    """Those that have one of the wanted values of each factor in `where`."""
    for factor in read_factors("where", list(where), figures):
        given = where[factor]
        is_several = isinstance(given, Iterable) and not isinstance(given, str)
        # An index or a population goes by its text.
        wanted = [
            value if isinstance(value, numbers.Real) else str(value)
            for value in (given if is_several else [given])
        ]
        present = [one.factors[factor] for one in figures if factor in one.factors]
        if absent := [value for value in wanted if value not in present]:
            choices = ", ".join(map(repr, dict.fromkeys(present)))
            raise InputError(
                f"No row has the {factor} {absent[0]!r}. They have {choices}."
            )
        # A figure that has no such factor, as a bias has no interval, stays.
        figures = [
            one
            for one in figures
            if factor not in one.factors or one.factors[factor] in wanted
        ]
    return figures


def _decimals(figures: list[Figure]) -> int:
    """So many that their median error shows two digits."""
    errors = [one.error for one in figures if 0 < one.error < math.inf]
    if not errors:
        return _USUAL_DECIMALS
    first_digit = -math.floor(math.log10(statistics.median(errors)))
    return min(max(first_digit + 1, 0), _MOST_DECIMALS)


def _usual_columns(figures: list[Figure], down: list[str]) -> list[str]:
    methods = dict.fromkeys(filter(None, (method_factor(one.name) for one in figures)))
    has_estimators = "estimator" in telling_apart(figures, [])
    usual = list(methods) or ["estimator"] * has_estimators
    return [factor for factor in usual if factor not in down]


def _in_order(keys: Iterable[tuple[Any, ...]]) -> list[tuple[Any, ...]]:
    """Each once, nested by their labels, which keep the study's order."""
    distinct = list(dict.fromkeys(keys))
    by_level = [list(dict.fromkeys(labels)) for labels in zip(*distinct, strict=True)]
    return sorted(distinct, key=lambda key: list(map(list.index, by_level, key)))


def pivoted(
    study_rows: Sequence[Mapping[str, Any]],
    wanted: str | Sequence[str],
    rows: str | Sequence[str],
    columns: str | Sequence[str] | None,
    where: Mapping[str, Any],
    decimals: int | None,
) -> Table:
    """As `Study.table` describes."""
    names = [wanted] if isinstance(wanted, str) else list(dict.fromkeys(wanted))
    if not names:
        raise InputError("A table needs at least one figure.")
    if decimals is not None:
        decimals = whole_number("decimals", decimals, 0, _MOST_DECIMALS)
    figures = _kept(
        [one for name in names for one in figures_of(study_rows, name)], where
    )

    down = read_factors("rows", rows, figures)
    if columns is None:
        across = _usual_columns(figures, down)
    else:
        across = read_factors("columns", columns, figures)
    named = down + across
    if repeated := [factor for factor in named if named.count(factor) > 1]:
        raise InputError(f"The factor {repeated[0]} is named twice. Give it one place.")
    down = [*telling_apart(figures, named), *down] or ["population"]

    entries = {}
    for name in names:
        own = [one for one in figures if one.name == name]
        shown = _decimals(own) if decimals is None else decimals
        for one in own:
            place = key_of(one, down), (*key_of(one, across), name)
            entries[place] = Entry(one.value, one.error, shown)
    row_keys = _in_order(row for row, _ in entries)
    column_keys = _in_order(column for _, column in entries)
    body = [[entries.get((row, column)) for column in column_keys] for row in row_keys]
    return Table(down, across, row_keys, column_keys, body)
