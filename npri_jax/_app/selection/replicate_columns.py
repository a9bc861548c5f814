"""The columns of replicate weights. A pattern may also match a flag, or a copy of the
main weight."""

from __future__ import annotations

import collections
import fnmatch
import re
from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from npri_jax._app.files.cells import fold
from npri_jax._app.files.source import Note
from npri_jax._app.files.table import Table, near
from npri_jax._app.selection.columns import ColumnReader
from npri_jax._base.errors import InputError

_TOTALS_AGREE = 5
"""Replicates estimate one population, so their totals are within this factor of one
another."""
_FIRST_ROWS = slice(0, 200)
"""Few columns pass a test on these rows, and only those are then tested whole."""

Numbering: TypeAlias = Literal["within", "zero", "outside", "none"]
"""How a name fits the series that most names form, such as wgt1, wgt2: it is within it,
is its number zero, or is outside it; or there is no series."""


class Candidates(NamedTuple):
    places: list[int]
    named: set[int]
    """Those that the user named outright. They are replicates, whatever they hold."""


def find_candidates(
    table: Table, patterns: Sequence[str], taken: set[int]
) -> Candidates:
    found: list[int] = []
    named: set[int] = set()
    for pattern in patterns:
        exact = table.matching(pattern)
        by_pattern = [
            j
            for j, name in enumerate(table.names)
            if fnmatch.fnmatchcase(fold(name), fold(pattern))
        ]
        found += [j for j in exact or by_pattern if j not in taken]
        named.update(exact)
    if patterns and len(found) < 2:
        stem = re.split(r"[*?\[]", patterns[0])[0]
        raise InputError(
            f"--replicate-weights {patterns[0]!r} matches fewer than two columns. "
            f"{near(stem, table.names)}"
        )
    return Candidates(list(dict.fromkeys(found)), named)


def _numbering(names: list[str]) -> list[Numbering]:
    def form_of(name: str) -> str:
        return re.sub("[0-9]+", "#", fold(name))

    usual, count = collections.Counter(map(form_of, names)).most_common(1)[0]
    has_series = "#" in usual and 2 * count > len(names)

    def of_one(name: str) -> Numbering:
        if not has_series:
            return "none"
        if form_of(name) != usual:
            return "outside"
        last_number_is_zero = re.search(r"(?<![0-9])0+[^0-9]*$", name)
        return "zero" if last_number_is_zero else "within"

    return list(map(of_one, names))


def _faults(
    by_column: Float[np.ndarray, "columns rows"], weights: Float[np.ndarray, " rows"]
) -> list[str | None]:
    """For each column, what makes it look like no replicate.

    A trait that several share is the survey's own: unused replicates of a jackknife
    repeat the main weight, for one.
    """

    def repeats_weights(column: Float[np.ndarray, " rows"]) -> bool:
        return all(
            np.allclose(column[rows], weights[rows], rtol=1e-4, atol=0)
            for rows in (_FIRST_ROWS, slice(None))
        )

    def is_constant(column: Float[np.ndarray, " rows"]) -> bool:
        return np.ptp(column[_FIRST_ROWS]) == 0 and np.ptp(column) == 0

    are_copies = np.array(list(map(repeats_weights, by_column)))
    are_constant = np.array(list(map(is_constant, by_column))) & ~are_copies
    totals = by_column.sum(axis=1)
    relative_totals = totals / (np.median(totals) or 1)

    def fault_of(number: int) -> str | None:
        if are_copies[number] and are_copies.sum() == 1:
            return "repeats the main weight"
        if are_constant[number] and 2 * are_constant.sum() < len(by_column):
            return "is the same in every row"
        relative = relative_totals[number]
        if relative < 1 / _TOTALS_AGREE or relative > _TOTALS_AGREE:
            return "has a total far from that of the others"
        return None

    return list(map(fault_of, range(len(by_column))))


def _is_replicate(
    name: str, numbering: Numbering, fault: str | None, note: Note
) -> bool:
    """Where its name and its content both speak against a column it is left out, and
    where one does it is refused."""
    take = f"to take it, add --replicate-weights {name!r}"
    if fault and numbering in ("outside", "zero"):
        note(
            f"Column {name!r} is no replicate weight, for it {fault}, and is left "
            f"out; {take}."
        )
        return False
    if fault or numbering == "outside":
        raise InputError(
            f"Column {name!r} {fault or 'is not numbered as the others are'}, so it "
            f"may be no replicate weight. Narrow the pattern; or, {take}."
        )
    return True


def read_replicates(
    columns: ColumnReader, candidates: Candidates, weights: pd.Series
) -> Float[np.ndarray, "rows replicates"]:
    """The replicate weights of the rows that have these `weights`."""
    places = candidates.places
    rows = weights.index
    note = columns.notation.note
    names = [columns.table.title(j) for j in places]
    by_column = np.empty((len(places), len(rows)))
    for column, j in zip(by_column, places, strict=True):
        values = columns.amounts(j, rows)
        columns.refuse(
            j, values.isna(), "is no replicate weight, though the row has a weight"
        )
        column[:] = values

    numberings = _numbering(names)
    faults = _faults(by_column, weights.to_numpy())
    kept = [
        k
        for k, j in enumerate(places)
        if j in candidates.named
        or _is_replicate(names[k], numberings[k], faults[k], note)
    ]
    note(
        f"Read {len(kept)} replicate weights, {names[kept[0]]!r} to "
        f"{names[kept[-1]]!r}."
    )
    if len(kept) < len(places):
        by_column = by_column[kept]
    return np.ascontiguousarray(by_column.T)
