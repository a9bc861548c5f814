"""`--where`."""

import csv
import fnmatch
import operator
import re
from typing import NamedTuple

import pandas as pd

from npri_jax._errors import InputError
from npri_jax._files.cells import PLAIN, fold
from npri_jax._files.labels import ValueLabels, labels
from npri_jax._files.source import Note
from npri_jax._files.table import Table, near

COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


class Condition(NamedTuple):
    column: int
    sign: str
    values: list[str]


def _split(table: Table, text: str) -> Condition:
    """A column's own name may hold a sign, as "income<5k" does. What stands before the first = is tried first."""
    signs = [(text[: m.start()], m[0], text[m.end() :]) for m in re.finditer("==?|[!<>]=|[<>]", text)]
    if not signs:
        raise InputError(f"--where takes COLUMN=VALUE or COLUMN=VALUE1,VALUE2, or !=, <, <=, > or >=; got {text!r}.")
    name, equals, values = text.partition("=")
    readings = [(name, "=", values.removeprefix("="))] * bool(equals) + signs
    name, sign, values = next((reading for reading in readings if table.matching(reading[0])), signs[0])
    if sign in COMPARISONS and not re.fullmatch(PLAIN, values.strip()):
        raise InputError(f"--where {text!r} must compare with a plain number, such as 1500.5.")
    return Condition(
        table.position(name.strip() if not table.matching(name) else name), sign.replace("==", "="), [values]
    )


def read_conditions(table: Table, where: list[str]) -> list[Condition]:
    """Those with = on one column are alternatives. Comparisons come last, so that they read fewer cells."""
    found: dict[object, Condition] = {}
    for number, condition in enumerate(_split(table, text) for text in where):
        key = condition[:2] if condition.sign == "=" else number
        found[key] = condition._replace(values=found[key].values + condition.values) if key in found else condition
    return sorted(found.values(), key=lambda condition: condition.sign in COMPARISONS)


def match_key(text: str) -> str:
    return re.sub(r"^(-?[0-9]+)[.,]0{1,2}$", r"\1", fold(text)).removesuffix(" 00:00:00")


def matching_cells(column: pd.Series, names: ValueLabels, wanted: list[str]) -> tuple[pd.Series, list[str], list[str]]:
    """The cells that are one of the values, by label, code or pattern; the values that none is; and those there are."""
    cells, by_label, by_code = labels(column), dict[str, list[str]](), dict[str, list[str]]()
    present = [text for text in cells.cat.categories if text or (cells == "").any()]
    for text in present:
        by_code.setdefault(match_key(text), []).append(text)
        if text in names:
            for label in (names[text], f"{names[text]} ({text})"):
                by_label.setdefault(match_key(label), []).append(text)
    known, chosen, absent = by_code | by_label, list[str](), list[str]()
    for text in wanted:
        # A value may itself hold a comma, as "Korea, Rep." does.
        for value in (
            [text] if match_key(text) in known else next(csv.reader([text], skipinitialspace=True), []) or [""]
        ):
            key = match_key(value)
            keys = [key] if key in known or "*" not in key else [k for k in known if fnmatch.fnmatchcase(k, key)]
            hits = [text for key in keys for text in known.get(key, [])]
            chosen, absent = chosen + hits, absent + [value] * (not hits)
    return cells.isin(chosen), absent, [names.get(text, text) for text in present]


def equal_rows(table: Table, condition: Condition, column: pd.Series, note: Note) -> pd.Series:
    """For = and !=."""
    name = table.names[condition.column]
    hits, absent, present = matching_cells(column, table.value_labels.get(condition.column, {}), condition.values)
    for value in absent:
        message = f"No row has {value!r} in column {name!r}. {near(value, present)}"
        if condition.sign == "=":
            raise InputError(message)
        note(message)
    return hits if condition.sign == "=" else ~hits
