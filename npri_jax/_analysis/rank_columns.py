"""The columns that `--rank-by` and `--source` name."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from npri_jax._analysis.columns import ColumnReader
from npri_jax._analysis.settings import Choice
from npri_jax._errors import InputError
from npri_jax._files.source import Note
from npri_jax._files.table import Table
from npri_jax._samples.covariates import RANK, source_name

_ROUNDING = 1e-6
"""Relatively, how far the sources' sum may lie from the values without a warning."""


def _ranks(columns: ColumnReader, place: int, rows: pd.Index, doubt: Note) -> pd.Series:
    """The ranks. They have a scale of their own, so a --missing code only brings
    doubt."""
    ranks = columns.numbers(place, rows)
    is_coded = columns.coded(place, ranks, remarks=False)
    if is_coded.any():
        doubt(
            f"Column {columns.table.title(place)!r} has a --missing code in "
            f"{is_coded.sum():,} row(s), the first being {is_coded.idxmax()}. "
            "It is used as a rank; --where leaves such rows out."
        )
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

    def read(self, columns: ColumnReader, rows: pd.Index, doubt: Note) -> pd.DataFrame:
        """A column for each of the `places`, with NaN where there is no number."""
        found = pd.DataFrame(index=rows)
        for number, place in enumerate(self.sources):
            amounts = columns.amounts(place, rows)
            is_coded = columns.coded(place, amounts, remarks=False)
            found[source_name(number)] = amounts.mask(is_coded)
        if self.rank is not None:
            found[RANK] = _ranks(columns, self.rank, rows, doubt)
        return found

    def total(self, covariates: pd.DataFrame) -> pd.Series:
        """The sources' sum, which is NaN where one of them is."""
        names = map(source_name, range(len(self.sources)))
        return sum(covariates[name] for name in names)

    def mismatch(self, name: str, values: pd.Series, covariates: pd.DataFrame) -> str:
        """A warning if the sources do not add up to these values, or else no text."""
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
