"""A study's figures one by one, each with all that tells it from the others.

Tables and plots are both made from this form.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from npri_jax._base.arrays.parameters import one_of
from npri_jax._base.errors import InputError
from npri_jax._study.results.printing import names_of_intervals, names_of_tests

_METHOD_OF = {
    "bias": None,
    "relative_bias": None,
    "rmse": None,
    "empirical_se": None,
    "relative_mse": None,
    "coverage": "interval",
    "missed_low": "interval",
    "missed_high": "interval",
    "width": "interval",
    "rejection": "test",
}
"""For each figure, the factor by which a row has several of it."""
_NEEDS = {
    "relative_mse": "compares no estimators. Run simulate with estimators=[...]",
    "interval": "has no coverage. Run simulate with intervals=[...]",
    "test": "has no tests. Run simulate with versus= and tests=",
}
_NO_FACTORS = (*_METHOD_OF, "replicates", "nonfinite")
"""How the names begin of a row's results. Its other columns are factors."""
_OF_SECOND_SAMPLE = "versus", "true_difference"

MAIN_FACTORS = (
    "population",
    "index",
    "estimator",
    "versus",
    "versus_n",
    "n",
    "interval",
    "test",
)
"""Together they tell any two figures apart."""


class Figure(NamedTuple):
    name: str
    factors: dict[str, Any]
    """With None for a parameter that its population lacks."""
    value: float
    error: float


def method_factor(name: str) -> str | None:
    return _METHOD_OF[one_of("A figure", name, tuple(_METHOD_OF))]


def _number(value: float | None) -> float:
    """Rows that were read from JSON have None for NaN."""
    return math.nan if value is None else value


def _error(row: Mapping[str, Any], column: str, method: str) -> float:
    if not column.startswith("missed"):
        return _number(row.get(f"{column}_mcse"))
    count = row["replicates"] + row["nonfinite"] - row[f"nonfinite_{method}"]
    rate = _number(row[column])
    return math.sqrt(rate * (1 - rate) / (count - 1)) if count > 1 else math.nan


def _factors(row: Mapping[str, Any], by: str | None) -> dict[str, Any]:
    """Only a test has to do with the second sample."""
    left_out = _NO_FACTORS if by == "test" else (*_NO_FACTORS, *_OF_SECOND_SAMPLE)
    return {
        column: None if isinstance(value, float) and math.isnan(value) else value
        for column, value in row.items()
        if not column.startswith(left_out)
    }


def figures_of(rows: Sequence[Mapping[str, Any]], name: str) -> list[Figure]:
    """Each figure of this name, once."""
    by = method_factor(name)
    found = {}
    for row in rows:
        factors = _factors(row, by)
        columns = {name: ""}
        if by is not None:
            methods = (
                names_of_intervals(row) if by == "interval" else names_of_tests(row)
            )
            columns = {f"{name}_{method}": method for method in methods}
        for column in filter(row.__contains__, columns):
            method = columns[column]
            own = factors if by is None else factors | {by: method}
            figure = Figure(
                name, own, _number(row[column]), _error(row, column, method)
            )
            # The rows against several second samples repeat those of the first.
            found[repr(figure)] = figure
    if not found:
        raise InputError(f"This study {_NEEDS.get(by or name, f'has no {name}')}.")
    return list(found.values())


def read_factors(
    what: str, given: str | Sequence[str], figures: Sequence[Figure]
) -> list[str]:
    """An argument that names one or more factors of these figures."""
    known = tuple(dict.fromkeys(name for one in figures for name in one.factors))
    names = [given] if isinstance(given, str) else list(given)
    return [one_of(f"A factor of {what}", name, known) for name in names]


def key_of(figure: Figure, factors: Sequence[str]) -> tuple[Any, ...]:
    return tuple(map(figure.factors.get, factors))


def telling_apart(figures: Sequence[Figure], given: Sequence[str]) -> list[str]:
    """The main factors that are needed, beside the `given` ones, to tell them apart."""

    def distinct(factors: Sequence[str]) -> int:
        return len({(one.name, key_of(one, factors)) for one in figures})

    needed = [factor for factor in MAIN_FACTORS if factor not in given]
    wanted = distinct([*given, *needed])
    # The later ones go first. A second sample's size may just follow the first one's.
    for factor in ["versus_n", *reversed(needed)]:
        others = [other for other in needed if other != factor]
        if distinct([*given, *others]) == wanted:
            needed = others
    return needed
