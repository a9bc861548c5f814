"""Findings from a summary for each group, with the bounds on their errors."""

import dataclasses
import functools
import math

import numpy as np

from npri_jax._analysis.columns import group_label
from npri_jax._analysis.estimates import Calculator, Row, attempt, joined
from npri_jax._analysis.findings import Findings
from npri_jax._analysis.groups import (
    GroupCopy,
    RowGroup,
    SurveyColumns,
    in_natural_order,
)
from npri_jax._analysis.running import find_in_groups
from npri_jax._analysis.settings import Settings
from npri_jax._analysis.streaming import Summarized
from npri_jax._files.source import Note
from npri_jax._indices import Index
from npri_jax._samples.bins import Bins
from npri_jax._summaries.accuracy import accuracy_of, affordable_bins, quantiles_read_by
from npri_jax._summaries.points import points_of
from npri_jax._summaries.summary import Summary, bins_of, summed

_KEPT_SURVEYS = 4
"""The work goes group by group, and a comparison needs two."""


class _BinnedPart(GroupCopy):
    """The points that stand for a summary.

    They are made when they are asked for. Those of thousands of groups would take
    several times the memory of the summaries.
    """

    # A part is the key to its kept points. `GroupCopy` would make them in order to
    # hash.
    __hash__ = object.__hash__
    __eq__ = object.__eq__

    def __init__(self, bins: Bins, surveys: "_Surveys") -> None:
        self.bins = bins
        self._surveys = surveys

    @property
    def survey(self) -> SurveyColumns:
        return self._surveys.of(self)

    @property
    def positions(self) -> np.ndarray:
        return np.arange(len(self.survey.x))

    @property
    def n(self) -> int:
        return int(self.bins.counts.sum())

    def with_bins(self, bins: Bins) -> "_BinnedPart":
        return _BinnedPart(bins, self._surveys)


def _part_of(group: RowGroup) -> _BinnedPart:
    """A stream has no imputations, so there is only one."""
    (part,) = group.parts
    assert isinstance(part, _BinnedPart)
    return part


def _affordable(index: Index, group: RowGroup) -> tuple[RowGroup, str | None]:
    """`affordable_bins`, for a group."""
    part = _part_of(group)
    bins, remark = affordable_bins(index, part.bins)
    if remark is None:
        return group, None
    return RowGroup(group.label, [part.with_bins(bins)]), remark


class _Surveys:
    """Makes a part's points, and keeps those of the last few."""

    def __init__(self, indices: list[Index]) -> None:
        self._quantiles = [p for index in indices for p in quantiles_read_by(index)]
        self.of = functools.lru_cache(_KEPT_SURVEYS)(self._made)

    def _made(self, part: _BinnedPart) -> SurveyColumns:
        x, counts, weights = points_of(part.bins, self._quantiles)
        masses = {"counts": counts} | ({} if weights is None else {"weights": weights})
        return SurveyColumns(
            np.asarray(x), np.zeros(len(x), int), masses, None, None, []
        )


@dataclasses.dataclass(frozen=True)
class _BinnedCalculator(Calculator):
    def prepare(self, index: Index, whole: RowGroup, group_count: int) -> None:
        """No sample holds all the groups, so each has a call of its own."""

    def _accuracy(self, index: Index, bins: Bins, row: Row) -> Row:
        estimate = row["estimate"]
        error = row["standard_error"]
        estimator = self.settings.estimator
        bound, doubt = accuracy_of(index, bins, estimate, error, estimator, self.method)
        found: Row = {"error_bound": bound}
        if bound is None or math.isinf(bound):
            found = {"note": "no error bound is known"}
        return joined(found, {"note": doubt})

    def row(self, index: Index, group: RowGroup) -> Row:
        group, remark = _affordable(index, group)
        row = joined(super().row(index, group), {"error_bound": None})
        if row["estimate"] is None:
            return row
        bins = _part_of(group).bins
        accuracy = attempt(lambda: self._accuracy(index, bins, row))
        return joined(row, {"note": remark}, accuracy)

    def difference(self, index: Index, group: RowGroup, base: RowGroup) -> Row:
        """The rows of the two groups say if their bins were merged."""
        # The base is known by its identity, which two merged copies would not share.
        if group is not base:
            group, _ = _affordable(index, group)
            base, _ = _affordable(index, base)
        return super().difference(index, group, base)


def find_in_summaries(
    summarized: Summarized, settings: Settings, note: Note, doubt: Note
) -> Findings:
    surveys = _Surveys(settings.indices)

    def group(label: str, summary: Summary) -> RowGroup:
        return RowGroup(label, [_BinnedPart(bins_of(summary), surveys)])

    whole = group("all", summed(summarized.groups.values()))
    by_key = sorted(summarized.groups.items(), key=lambda item: item[0])
    groups = in_natural_order([group(group_label(key), own) for key, own in by_key])
    calculator = _BinnedCalculator(settings, settings.method_for(), summarized.column)
    return find_in_groups(calculator, summarized.roles, whole, groups, note, doubt)
