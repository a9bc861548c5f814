"""Calling the verbs on a group, and turning what they give into rows."""

from __future__ import annotations

import dataclasses
import functools
import math
import operator
import warnings
from typing import Any, Literal

import jax
import numpy as np
from jaxtyping import Float

from npri_jax import (
    Comparison,
    ConfidenceInterval,
    Decomposition,
    Index,
    compare,
    confidence_interval,
    decompose,
    estimate,
)
from npri_jax._app.analysis.groups import GroupCopy, RowGroup
from npri_jax._app.analysis.pooling import pooled
from npri_jax._app.analysis.rows import DIFFERENCES, RESULTS, Row, attempt, joined
from npri_jax._app.internals import (
    finished,
    functional_of,
    in_range,
    own_estimator,
    t_limits,
    t_test,
    tail_probability,
    with_debts,
)
from npri_jax._app.settings import Settings, needs_ranks
from npri_jax._base.arrays.library import Array
from npri_jax._base.numerics.tails import t_quantile
from npri_jax._base.options import GAMMA_ESTIMATORS, CompareMethod, IntervalMethod
from npri_jax._stored import stored


@stored
@dataclasses.dataclass(frozen=True)
class Calculator:
    """Makes the rows of one analysis."""

    settings: Settings
    method: IntervalMethod
    """The intervals' method, with the default settled."""
    column: str
    """The name of the column of values."""
    _known: dict[tuple[int, int], ConfidenceInterval] = dataclasses.field(
        default_factory=dict
    )
    """The intervals of all the groups, by the identities of index and survey."""

    @property
    def _allows_negative(self) -> bool:
        return self.settings.choice.negative == "keep"

    @property
    def _options(self) -> dict[str, Any]:
        """The keywords for `estimate`."""
        return {
            "estimator": self.settings.estimator,
            "allow_negative": self._allows_negative,
        }

    @property
    def _inference(self) -> dict[str, Any]:
        """The keywords for `confidence_interval` and `compare`."""
        return self._options | {
            "confidence_level": self.settings.confidence_level,
            "alternative": self.settings.alternative,
            "n_resamples": self.settings.resamples,
            "key": self.settings.seed,
        }

    @property
    def error_method(self) -> Literal["delta", "jackknife"]:
        """The method of a standard error, where the intervals' own does not apply."""
        return "delta" if self.method == "delta" else "jackknife"

    @property
    def unresampled_method(self) -> Literal["adaptive", "delta", "jackknife"]:
        """The method of a test, or of the deciles, which take no resamples."""
        return "adaptive" if self.method == "adaptive" else self.error_method

    @property
    def tail(self) -> float:
        return tail_probability(
            self.settings.confidence_level, self.settings.alternative
        )

    def estimator_name(self, index: Index) -> str:
        name = self.settings.estimator or own_estimator(functional_of(index))
        return name.replace("u-stat", "U-stat")

    def name(self, index: Index) -> str:
        """The name of what gives the estimate that goes with an interval."""
        return (
            "gamma fit" if self.method == "parametric" else self.estimator_name(index)
        )

    def blank(self, index: Index, group: RowGroup) -> Row:
        """The row of this index and group, with no results yet."""
        return {
            "group": group.label,
            "index": str(index),
            "n": group.n,
            **dict.fromkeys(RESULTS),
            "estimator": self.name(index),
            "interval": self.method,
            "confidence_level": self.settings.confidence_level,
        }

    def obstacle(self, index: Index, group: RowGroup) -> str | None:
        """Why the group has no estimate, in the command's terms, or None if it has
        one."""
        functional = functional_of(index)
        facts = functional.facts
        if group.n < facts.least_n:
            return f"too few observations: needs {facts.least_n}"
        if self._allows_negative and with_debts(functional) is None:
            return "it has no meaning for negative values: use --negative omit or zero"

        values_by_copy = [copy.present() for copy in group.copies]
        if not all(values.any() for values in values_by_copy):
            return "all values are zero"
        takes_zeros = (
            facts.takes_zeros and self.settings.estimator not in GAMMA_ESTIMATORS
        )
        if not takes_zeros and not all(values.all() for values in values_by_copy):
            return (
                f"it is undefined at zero: --where '{self.column}>0' leaves zeros out"
            )
        return None

    def prepare(self, index: Index, whole: RowGroup, group_count: int) -> None:
        """Find all the groups' intervals in one call, where that is quicker.

        Resampling and designs take a call for each group in any case. A group that has
        no interval gets its own call later, whose error is its note. So does every
        group if there is a warning, which would not say whose it is.
        """
        if self.method not in ("adaptive", "delta", "jackknife"):
            return

        def of_groups(copy: GroupCopy) -> Row:
            intervals = confidence_interval(
                index,
                method=self.method,
                groups=copy.survey.groups[copy.positions],
                n_groups=group_count,
                on_invalid="nan",
                **copy.arguments(needs_ranks(index)),
                **self._inference,
            )
            return {"intervals": intervals}

        for copy in whole.copies:
            if copy.survey.design is None:
                found = attempt(functools.partial(of_groups, copy))
                if found["note"] is None:
                    self._known[id(index), id(copy.survey)] = found["intervals"]

    def _prepared(self, index: Index, copy: GroupCopy) -> ConfidenceInterval | None:
        """The group's interval, if `prepare` found it."""
        intervals = self._known.get((id(index), id(copy.survey)))
        if intervals is None or copy.number is None:
            return None
        own = jax.tree.map(operator.itemgetter(copy.number), intervals)
        return None if np.isnan(own.estimate) else own

    def interval(
        self, index: Index, copy: GroupCopy, method: IntervalMethod
    ) -> ConfidenceInterval:
        options = self._inference
        if method == "parametric":
            # It belongs to the gamma fit, whatever was chosen for the other columns.
            options |= {"estimator": None, "allow_negative": False}
        arguments = copy.arguments(needs_ranks(index))
        return confidence_interval(index, method=method, **arguments, **options)

    def _pooled_interval(
        self, index: Index, group: RowGroup, results: list[ConfidenceInterval]
    ) -> list[Float[Array, ""]]:
        """The `RESULTS` over all the imputations, by Rubin's rules."""
        mean, spread = pooled(
            [result.estimate for result in results],
            [result.standard_error for result in results],
            df=min(copy.df for copy in group.copies),
        )
        functional = functional_of(index)
        if self._allows_negative:
            functional = with_debts(functional) or functional
        bounds = functional.facts.range
        half_width = t_quantile(self.tail, spread.df) * spread.standard_error
        limits = t_limits(bounds, mean, half_width)
        low, high = in_range(bounds, mean, *limits, self.settings.alternative)
        return [mean, spread.standard_error, low, high]

    def _with_interval(self, index: Index, group: RowGroup) -> Row:
        results = [
            self._prepared(index, copy) or self.interval(index, copy, self.method)
            for copy in group.copies
        ]
        if len(results) > 1:
            values = self._pooled_interval(index, group, results)
        else:
            values = [getattr(results[0], name) for name in RESULTS]
        row: Row = dict(zip(RESULTS, map(float, values), strict=True))
        # It may have fallen back from the method that was asked for.
        row["interval"] = results[0].method
        if math.isinf(row["high"]) and self.settings.alternative != "greater":
            row["note"] = "the interval has no upper limit"
        return row

    def value(self, index: Index, group: RowGroup, **options: Any) -> float:
        """The estimate alone, as the mean over the imputations."""
        options = self._options | options
        estimates = [
            estimate(index, **copy.arguments(needs_ranks(index)), **options)
            for copy in group.copies
        ]
        return float(np.mean(estimates))

    def row(self, index: Index, group: RowGroup) -> Row:
        """The estimate with its interval or, failing that, the estimate alone."""
        blank = self.blank(index, group)
        if obstacle := self.obstacle(index, group):
            return joined(blank, {"note": obstacle})

        needed = functional_of(index).facts.least_n + 1
        if group.n >= needed:
            row = attempt(lambda: self._with_interval(index, group), "no interval: ")
        else:
            row = {"note": f"too few observations for an interval: needs {needed}"}
        if "estimate" in row or self.method == "parametric":
            return joined(blank, row)

        alone = attempt(lambda: {"estimate": self.value(index, group)})
        if "estimate" not in alone:
            # Why there is no estimate also explains the interval.
            return joined(blank, alone)
        return joined(blank, row, alone)

    def _compare(self, index: Index, first: GroupCopy, second: GroupCopy) -> Comparison:
        of_first = first.arguments(needs_ranks(index))
        of_second = second.arguments(needs_ranks(index))
        has_design = "design" in of_first
        # `compare` takes a pair for whatever differs. Two domains share their survey.
        single = ("x", "design", "counts", "rank_by") if has_design else ("x",)
        arguments: dict[str, Any] = {
            name: value if name in single else (value, of_second[name])
            for name, value in of_first.items()
        }
        method: CompareMethod = self.unresampled_method
        if self.method == "studentized" and not has_design:
            method = "studentized"
        return compare(
            index, y=of_second["x"], method=method, **arguments, **self._inference
        )

    def _pooled_comparison(self, results: list[Comparison], df: float) -> Comparison:
        mean, spread = pooled(
            [result.difference for result in results],
            [result.standard_error for result in results],
            df,
        )
        test = t_test(mean, spread, self.tail)
        # Only the difference is reported, so it stands as the first estimate.
        estimates = mean, np.zeros_like(mean)
        return finished(
            estimates, test, spread.standard_error, self.settings.alternative, mean
        )

    def _difference(self, index: Index, group: RowGroup, base: RowGroup) -> Row:
        pairs = zip(group.copies, base.copies, strict=True)
        results = [self._compare(index, first, second) for first, second in pairs]
        result = results[0]
        if len(results) > 1:
            df = min(copy.df for copy in group.copies + base.copies)
            result = self._pooled_comparison(results, df)

        # An error of zero would make any difference significant. It is right only in a
        # census.
        has_no_error = result.standard_error < 1e-12 * abs(float(result.difference))
        may_be_census = "fpc" in self.settings.choice.roles
        if has_no_error and result.pvalue < 1 and not may_be_census:
            return {
                "difference": float(result.difference),
                "note": "no test: the difference has an error of zero",
            }
        return {
            "difference": float(result.difference),
            "difference_standard_error": float(result.standard_error),
            "difference_low": float(result.low),
            "difference_high": float(result.high),
            "pvalue": float(result.pvalue),
            "test": results[0].method,
        }

    def difference(self, index: Index, group: RowGroup, base: RowGroup) -> Row:
        """The columns for the group's index less that of `base`."""
        blank = dict.fromkeys(DIFFERENCES)
        if group is base or self.obstacle(index, group) or self.obstacle(index, base):
            return blank
        return blank | attempt(
            lambda: self._difference(index, group, base), "no difference: "
        )

    def _decompose(self, index: Index, copy: GroupCopy) -> Decomposition:
        return decompose(
            index,
            groups=copy.column(copy.survey.groups),
            method=self.error_method,
            unbiased=self.settings.estimator != "plug-in",
            allow_negative=self._allows_negative,
            **copy.arguments(),
        )

    def decomposition(self, index: Index, whole: RowGroup) -> list[Row]:
        """A row for each part of the index: its total, and that within and between
        groups."""

        def compute() -> Row:
            # The warning is of a change of method, and each row names its method.
            warnings.filterwarnings("ignore", "Decomposing .* would take too long")
            return {"results": [self._decompose(index, copy) for copy in whole.copies]}

        obstacle = self.obstacle(index, whole)
        found: Row = {"note": obstacle} if obstacle else attempt(compute)
        blank = self.blank(index, whole) | {"confidence_level": None, "interval": None}
        if "results" not in found:
            return [blank | {"part": "total", "note": found["note"]}]

        results = found["results"]
        rows = []
        for name in ("total", "within", "between", "overlap"):
            parts = [getattr(result, name) for result in results]
            if parts[0] is None:  # only the Gini has an overlap
                continue
            # There is no interval, so the degrees of freedom do not matter.
            mean, spread = pooled(
                [part.estimate for part in parts],
                [part.standard_error for part in parts],
                df=1,
            )
            figures = {
                "estimate": float(mean),
                "standard_error": float(spread.standard_error),
                "interval": results[0].method,
                "part": name,
                "note": found["note"],
            }
            rows.append(blank | figures)
        return rows
