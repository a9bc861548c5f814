"""The columns of replicate weights. A pattern may also match a flag, or a copy of the
main weight."""

import collections
import fnmatch
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from npri_jax._analysis.columns import ColumnReader
from npri_jax._errors import InputError
from npri_jax._files.cells import fold
from npri_jax._files.source import Note
from npri_jax._files.table import Table, near

_TOTALS_AGREE = 5
"""Replicates estimate one population, so their totals are within this factor of one
another."""
_IS_A_COPY = "repeats the main weight"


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
        like = [
            j
            for j, name in enumerate(table.names)
            if fnmatch.fnmatchcase(fold(name), fold(pattern))
        ]
        found += [j for j in exact or like if j not in taken]
        named.update(exact)
    if patterns and len(found) < 2:
        stem = re.split(r"[*?\[]", patterns[0])[0]
        raise InputError(
            f"--replicate-weights {patterns[0]!r} matches fewer than two columns. "
            f"{near(stem, table.names)}"
        )
    return Candidates(list(dict.fromkeys(found)), named)


def _numbering(names: list[str]) -> list[str]:
    """How each name fits the series that most of them form: "within" it, its "zero",
    "outside" it, or "none"."""
    forms = [re.sub("[0-9]+", "#", fold(name)) for name in names]
    usual, count = collections.Counter(forms).most_common(1)[0]
    if "#" not in usual or 2 * count <= len(names):
        return ["none"] * len(names)
    is_zero = [bool(re.search(r"(?<![0-9])0+[^0-9]*$", name)) for name in names]
    return [
        "outside" if form != usual else "zero" if zero else "within"
        for form, zero in zip(forms, is_zero, strict=True)
    ]


def _faults(by_column: np.ndarray, weights: np.ndarray) -> list[str | None]:
    """For each column, what makes it look like no replicate.

    A trait that several share is the survey's own: unused replicates of a jackknife
    repeat the main weight, for one.
    """
    totals = by_column.sum(axis=1)
    relative = totals / (np.median(totals) or 1)
    # Few columns pass these tests on the first rows, so that only they are read whole.
    head = slice(0, 200)

    def is_a_copy(column: np.ndarray) -> bool:
        return all(
            np.allclose(column[rows], weights[rows], rtol=1e-4, atol=0)
            for rows in (head, slice(None))
        )

    copies = np.array([is_a_copy(column) for column in by_column])
    constant = (
        np.array(
            [np.ptp(column[head]) == 0 and np.ptp(column) == 0 for column in by_column]
        )
        & ~copies
    )
    traits = {
        _IS_A_COPY: copies & (copies.sum() == 1),
        "is the same in every row": constant & (2 * constant.sum() < len(constant)),
        "has a total far from that of the others": (relative < 1 / _TOTALS_AGREE)
        | (relative > _TOTALS_AGREE),
    }
    return [
        next((trait for trait, flags in traits.items() if flags[k]), None)
        for k in range(len(by_column))
    ]


def _is_replicate(
    name: str, numbering: str, fault: str | None, note: Note, doubt: Note
) -> bool:
    """Where its name and its content both speak against a column it is left out, and
    where one does it is queried."""
    take = f"to take it, add --replicate-weights {name!r}"
    if fault and numbering in ("outside", "zero"):
        note(
            f"Column {name!r} is no replicate weight, for it {fault}, and is left "
            f"out; {take}."
        )
        return False
    # As the first of successive differences may.
    if fault == _IS_A_COPY and numbering == "within":
        doubt(
            f"The replicate weight {name!r} {fault}. If it is no replicate, narrow "
            "--replicate-weights."
        )
    elif fault:
        raise InputError(
            f"Column {name!r} {fault}, so it may be no replicate weight. Narrow the "
            f"pattern; or, {take}."
        )
    elif numbering == "outside":
        doubt(
            f"Column {name!r} is not numbered as the other replicate weights. If it "
            "is none, narrow the pattern."
        )
    return True


def read_replicates(
    columns: ColumnReader, candidates: Candidates, weights: pd.Series, doubt: Note
) -> np.ndarray:
    """A row for each of `weights`, and a column for each replicate."""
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
    evidence = zip(
        places,
        names,
        _numbering(names),
        _faults(by_column, weights.to_numpy()),
        strict=True,
    )
    kept = [
        k
        for k, (j, name, numbering, fault) in enumerate(evidence)
        if j in candidates.named or _is_replicate(name, numbering, fault, note, doubt)
    ]
    note(
        f"Read {len(kept)} replicate weights, {names[kept[0]]!r} to "
        f"{names[kept[-1]]!r}."
    )
    return np.ascontiguousarray(
        (by_column if len(kept) == len(places) else by_column[kept]).T
    )
