"""From a table to the samples that a command asks for."""

import csv
import dataclasses
import re
from typing import Any

import numpy as np
import pandas as pd

from npri_jax._errors import InputError
from npri_jax._files.cells import MISSING, labels, parse_numbers, refuse_cells
from npri_jax._files.source import Note
from npri_jax._files.table import ReadOptions, Table, fold, near


@dataclasses.dataclass(frozen=True)
class Group:
    label: str
    x: np.ndarray
    extras: dict[str, Any]
    """Those of counts, weights, clusters and strata that were asked for."""

    @property
    def n(self) -> int:
        present = self.extras.get("weights", np.ones(len(self.x))) > 0
        return int(self.extras["counts"][present].sum() if "counts" in self.extras else present.sum())


def _conditions(table: Table, where: list[str]) -> dict[int, list[str]]:
    """Conditions on one column are alternatives."""
    conditions: dict[int, list[str]] = {}
    for condition in where:
        name, equals, values = condition.partition("=")
        if not equals:
            raise InputError(f"--where takes COLUMN=VALUE or COLUMN=VALUE1,VALUE2; got {condition!r}.")
        conditions.setdefault(table.position(name), []).append(values.removeprefix("="))
    return conditions


def _match_key(text: str) -> str:
    return re.sub(r"^(-?[0-9]+)[.,]0{1,2}$", r"\1", fold(text))


def _matches(name: str, column: pd.Series, wanted: list[str]) -> pd.Series:
    cells = labels(column)
    present: dict[str, list[str]] = {}
    for text in cells.unique():
        present.setdefault(_match_key(text), []).append(text)
    chosen = []
    for text in wanted:
        # A value may itself hold a comma, as "Korea, Rep." does.
        for value in (
            [text] if _match_key(text) in present else next(csv.reader([text], skipinitialspace=True), [""]) or [""]
        ):
            if _match_key(value) not in present:
                raise InputError(f"No row has {value!r} in column {name!r}. {near(value, list(cells.unique()))}")
            chosen += present[_match_key(value)]
    return cells.isin(chosen)


def _natural(label: str) -> list[tuple[float, str]]:
    parts = re.findall(r"([0-9]+)|([^0-9]+)", label)
    return [(float(digits), "") if digits else (np.inf, text.casefold()) for digits, text in parts]


def select(
    table: Table, options: ReadOptions, where: list[str], by: list[str], roles: dict[str, str], note: Note
) -> tuple[str, list[Group]]:
    """The name of the analysed column, and its groups. `roles` maps counts, weights and so on to columns."""
    conditions, grouping = _conditions(table, where), [table.position(name) for name in by]
    places = {role: table.position(name) for role, name in roles.items()}
    taken = {*conditions, *grouping, *places.values()}
    places["x"] = table.lone_numeric(taken) if options.column is None else table.position(options.column)
    frame = table.load(sorted({*taken, places["x"]}))
    rows = frame.index
    for j, wanted in conditions.items():
        rows = rows[_matches(table.names[j], frame[j], wanted)[rows].to_numpy(bool)]
    if not len(rows):
        raise InputError(
            "No row meets all of the --where conditions." if conditions else "The file has no rows of data."
        )

    data = pd.DataFrame(index=rows)
    for role, j in places.items():
        name = table.names[j]
        if role in ("clusters", "strata"):
            text = labels(frame[j][rows])
            data[role] = text.mask(text.str.lower().isin(MISSING if role == "clusters" else [""]))
            continue
        data[role] = values = parse_numbers(name, frame[j], rows, options.decimal, table.continental)
        advice = "is negative, which these indices do not allow; correct or remove it"
        refuse_cells(name, frame[j], values < 0, advice)
        refuse_cells(name, frame[j], values == np.inf, "is infinite")
        if role == "counts":
            refuse_cells(name, frame[j], values % 1 > 0, "is no whole count; for sampling weights use --weights")
    for j in grouping:
        data[j] = labels(frame[j][rows]).replace("", pd.NA)

    missing = data.isna().any(axis=1)
    if missing.all():
        raise InputError(
            f"All {len(data):,} rows have a missing value in {table.names[places['x']]!r} or another column in use."
        )
    if missing.any():
        note(
            f"Left out {missing.sum():,} of {len(data):,} rows that are empty or have a missing value; "
            f"the first is row {missing.idxmax()}."
        )
    x = data["x"].dropna().to_numpy()
    if len(x) > 5 and x[-1] > 0 and np.isclose(x[-1], x[:-1].sum(), rtol=1e-6):
        note(f"Row {data['x'].last_valid_index()} equals the sum of the others. If it is a total, remove it.")
    groups = []
    for key, part in data.groupby(grouping, sort=False) if grouping else [(("all",), data)]:
        part = part[~missing[part.index]] if missing.any() else part
        extras = {role: part[role].to_numpy() for role in roles}
        groups.append(Group(" / ".join(key), part["x"].to_numpy(), extras))
    return table.names[places["x"]], sorted(groups, key=lambda group: _natural(group.label))
