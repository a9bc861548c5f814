"""The names of a table's rows, and those among them that totals have."""

import re

import pandas as pd

from npri_jax._app.files.labels import labels
from npri_jax._app.files.table import Table

_TOTAL = re.compile(
    r"^(grand |sub-?)?totals?\b| totals?$|^all( \w+s)?$"
    r"|^(sum|overall|world|insgesamt|gesamt|ensemble)$"
    r"|^e[ua][0-9][0-9_]*$|^european union|^euro area|^oecd"
    r"|\b(insgesamt|zusammen)$"
    r"|^(summe|gesamtsumme|totale|totaal|totalt|i alt|ogółem|razem|celkem|yhteensä)$"
    r"|^(összesen|toplam|итого|всего)$"
    r"|^(全 ?国|総 ?数|(総|合|小|全国|県|市|町村)? ?計|总计|合计|전국|합계)$",
    re.IGNORECASE,
)


def row_names(
    table: Table, rows: pd.Index, not_these: set[int]
) -> dict[str, pd.Series]:
    """By title, the labels in the first three columns of text, and in the last."""

    def has_cells(j: int) -> bool:
        return any(j < len(row) and row[j] for row in table.head)

    skipped = {*not_these, *table.numeric}
    textual = [j for j in range(len(table.names)) if j not in skipped and has_cells(j)]
    places = textual[:3] + textual[3:][-1:]
    if not places:
        return {}
    return {
        table.title(j): labels(column[rows]) for j, column in table.load(places).items()
    }


def named_as_totals(names: pd.Series) -> pd.Series:
    """Those of these names that totals have. If all are such, none stands out."""
    distinct = [name for name in names.unique() if name]
    totals = list(filter(_TOTAL.search, distinct))
    return names[names.isin(totals if len(totals) < len(distinct) else [])]
