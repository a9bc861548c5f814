"""The columns that `--rank-by` and `--source` name."""

import shlex
from typing import NamedTuple

import numpy as np
import pandas as pd

from npri_jax._app.files.cells import cell_text
from npri_jax._app.files.table import Table
from npri_jax._app.internals import RANK, read_ranks, source_name
from npri_jax._app.selection.columns import ColumnReader
from npri_jax._app.selection.matching import matching_cells
from npri_jax._app.settings import Choice
from npri_jax._base.arrays.foreign import EXACT_INTEGERS
from npri_jax._base.errors import InputError

_ROUNDING = 1e-6
"""Relatively, how far the sources' sum may lie from the values without a note."""


def _places_of(cells: pd.Series) -> pd.Series:
    """Floats with the order of these categories or whole numbers."""
    return pd.Series(np.asarray(read_ranks(RANK, cells), float), cells.index)


def _ranks(columns: ColumnReader, j: int, rows: pd.Index) -> pd.Series:
    """Numbers in the order of the ranks, with NaN where one is missing."""
    cells = columns.frame[j][rows]
    if isinstance(cells.dtype, pd.CategoricalDtype) and cells.dtype.ordered:
        is_named = matching_cells(cells, {}, list(columns.missing)).hits
        return _places_of(cells).mask(is_named)

    ranks = columns.without_codes(j, columns.numbers(j, rows))
    is_in_doubt = columns.coded(j, ranks, remarks=False) & ranks.notna()
    for text in map(cell_text, ranks[is_in_doubt].unique()):
        if not columns.is_kept(j, text):
            condition = shlex.quote(f"{columns.table.title(j)}!={text}")
            columns.refuse(
                j,
                ranks == float(text),
                "is given to --missing, but may be a true rank here",
                f"If it is a code, give --where {condition}; if not, --keep {text}.",
            )
    if ranks.abs().max() >= EXACT_INTEGERS:
        # Such whole numbers may tie as floats.
        exact = pd.to_numeric(cells[ranks.notna()], errors="coerce")
        if exact.dtype.kind in "iu" and exact.notna().all():
            return _places_of(exact).reindex(rows)
    return ranks


class RankColumns(NamedTuple):
    """The positions of those columns in the table."""

    rank: int | None
    sources: list[int]

    @classmethod
    def of(cls, table: Table, choice: Choice) -> "RankColumns":
        rank = None if choice.rank_by is None else table.position(choice.rank_by)
        sources = [table.position(name) for name in choice.sources]
        for place in sources:
            if sources.count(place) > 1:
                raise InputError(f"--source names {table.title(place)!r} twice.")
        return cls(rank, sources)

    @property
    def places(self) -> dict[str, int]:
        """Each position, by the name of the covariate that its column becomes."""
        places = {source_name(k): place for k, place in enumerate(self.sources)}
        return places if self.rank is None else places | {RANK: self.rank}

    def read(self, columns: ColumnReader, rows: pd.Index) -> pd.DataFrame:
        """A column for each of the `places`, with NaN where there is no number."""
        found = pd.DataFrame(index=rows)
        for number, place in enumerate(self.sources):
            amounts = columns.minding_the_unit().amounts(place, rows)
            is_coded = columns.coded(place, amounts, remarks=False)
            found[source_name(number)] = amounts.mask(is_coded)
            columns.refuse_codes(place, found[source_name(number)])
        if self.rank is not None:
            found[RANK] = _ranks(columns, self.rank, rows)
        return found

    def total(self, covariates: pd.DataFrame) -> pd.Series:
        """The sources' sum, which is NaN where one of them is."""
        names = map(source_name, range(len(self.sources)))
        return sum(covariates[name] for name in names)

    def mismatch(self, name: str, values: pd.Series, covariates: pd.DataFrame) -> str:
        """A note if the sources do not add up to these values, or else no text."""
        if not self.sources:
            return ""
        total = self.total(covariates)[values.index]
        near_zero = _ROUNDING * values.abs().mean()
        differs = ~np.isclose(total, values, rtol=_ROUNDING, atol=near_zero)
        if not differs.any():
            return ""
        return (
            f"The sources do not add up to {name!r} in {differs.sum():,} row(s), the "
            f"first being {values.index[differs][0]}. Their table splits the Gini of "
            "their own sum."
        )
