"""Findings from a summary for each group, with the bounds on their errors."""

from __future__ import annotations

import dataclasses
import functools
import math

import numpy as np
from jaxtyping import Integer

from npri_jax import ConfidenceInterval, Index, Summary
from npri_jax._app.analysis.estimates import Calculator
from npri_jax._app.analysis.findings import Findings
from npri_jax._app.analysis.groups import (
    GroupCopy,
    RowGroup,
    SurveyColumns,
    in_natural_order,
)
from npri_jax._app.analysis.rows import RESULTS, Row, attempt, joined
from npri_jax._app.analysis.running import find_in_groups
from npri_jax._app.analysis.streaming import Summarized
from npri_jax._app.files.source import Note
from npri_jax._app.internals import (
    Accuracy,
    Bins,
    accuracy_of,
    affordable_bins,
    bins_of,
    merged_summaries,
    points_of,
    quantiles_read_by,
    widened_limits,
)
from npri_jax._app.settings import Settings

_KEPT_SURVEYS = 4
"""The work goes group by group, and a comparison needs two."""

_HARMLESS_BINS = 0.5
"""Of a standard error. A shift by so much makes a 5% test reject 8% at the most."""


class _BinnedCopy(GroupCopy):
    """The points that stand for a summary.

    They are made when they are asked for. Those of thousands of groups would take
    several times the memory of the summaries.
    """

    # A copy is the key to its kept points, and `GroupCopy` would make them to hash it.
    __hash__ = object.__hash__
    __eq__ = object.__eq__

    def __init__(self, bins: Bins, surveys: "_Surveys") -> None:
        self.bins = bins
        self._surveys = surveys

    @property
    def survey(self) -> SurveyColumns:
        return self._surveys.of(self)

    @property
    def positions(self) -> Integer[np.ndarray, " members"]:
        return np.arange(len(self.survey.x))

    @property
    def n(self) -> int:
        return int(self.bins.counts.sum())

    def with_bins(self, bins: Bins) -> "_BinnedCopy":
        return _BinnedCopy(bins, self._surveys)


def _copy_of(group: RowGroup) -> _BinnedCopy:
    """A stream has no imputations, so there is only one."""
    (copy,) = group.copies
    assert isinstance(copy, _BinnedCopy)
    return copy


def _affordable(index: Index, group: RowGroup) -> tuple[RowGroup, str | None]:
    """`affordable_bins`, for a group."""
    copy = _copy_of(group)
    bins, remark = affordable_bins(index, copy.bins)
    if remark is None:
        return group, None
    return RowGroup(group.label, [copy.with_bins(bins)]), remark


class _Surveys:
    """Makes a copy's points, and keeps those of the last few."""

    def __init__(self, indices: list[Index]) -> None:
        self._quantiles = [p for index in indices for p in quantiles_read_by(index)]
        self.of = functools.lru_cache(_KEPT_SURVEYS)(self._made)

    def _made(self, copy: _BinnedCopy) -> SurveyColumns:
        x, counts, weights = points_of(copy.bins, self._quantiles)
        masses = {"counts": counts}
        if weights is not None:
            masses["weights"] = weights
        groups = np.zeros(len(x), int)
        return SurveyColumns(
            np.asarray(x), groups, masses, design=None, ranks=None, sources=[]
        )


@dataclasses.dataclass(frozen=True)
class _BinnedCalculator(Calculator):
    def prepare(self, index: Index, whole: RowGroup, group_count: int) -> None:
        """No sample holds all the groups, so each has a call of its own."""

    def _accuracy(self, index: Index, group: RowGroup, estimate: float) -> Accuracy:
        bins = _copy_of(group).bins
        return accuracy_of(index, bins, estimate, self.settings.estimator, self.method)

    def _allowing_for_bins(self, index: Index, group: RowGroup, row: Row) -> Row:
        """The row's error bound, and its limits widened by that."""
        accuracy = self._accuracy(index, group, row["estimate"])
        found: Row = {"error_bound": accuracy.distance}
        if not accuracy.is_bound or math.isinf(accuracy.distance):
            found = {"note": "no error bound is known"}
        if row["low"] is None:
            return found
        interval = ConfidenceInterval(
            **{name: np.asarray(row[name]) for name in RESULTS}
        )
        side = self.settings.alternative
        low, high = widened_limits(
            index, self._allows_negative, interval, accuracy, side
        )
        return found | {"low": float(low), "high": float(high)}

    def row(self, index: Index, group: RowGroup) -> Row:
        group, remark = _affordable(index, group)
        row = joined(super().row(index, group), {"error_bound": None})
        if row["estimate"] is None:
            return row
        accuracy = attempt(lambda: self._allowing_for_bins(index, group, row))
        return joined(row, {"note": remark}, accuracy)

    def _difference(self, index: Index, group: RowGroup, base: RowGroup) -> Row:
        row = super()._difference(index, group, base)
        distance = sum(
            self._accuracy(index, one, self.value(index, one)).distance
            for one in (group, base)
        )
        if distance <= _HARMLESS_BINS * row.get("difference_standard_error", math.inf):
            return row
        return {
            "difference": row["difference"],
            "note": f"no test: the bins of --stream may move it by {distance:.2g}",
        }

    def difference(self, index: Index, group: RowGroup, base: RowGroup) -> Row:
        """The rows of the two groups say if their bins were merged."""
        # The base is known by its identity, which two merged copies would not share.
        if group is not base:
            group, _ = _affordable(index, group)
            base, _ = _affordable(index, base)
        return super().difference(index, group, base)


def find_in_summaries(
    summarized: Summarized, settings: Settings, note: Note
) -> Findings:
    surveys = _Surveys(settings.indices)

    def group(label: str, summary: Summary) -> RowGroup:
        return RowGroup(label, [_BinnedCopy(bins_of(summary), surveys)])

    whole = group("all", merged_summaries(own for _, own in summarized.groups))
    groups = in_natural_order([group(label, own) for label, own in summarized.groups])
    calculator = _BinnedCalculator(settings, settings.method, summarized.column)
    return find_in_groups(calculator, summarized.roles, whole, groups, note)
