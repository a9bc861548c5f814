"""The rows of an analysis. What cannot be computed is None, and the row's note says
why."""

import dataclasses
import functools
import math
import operator
import warnings
from collections.abc import Callable
from typing import Any, cast

import jax
import numpy as np

from npri_jax._analysis.groups import GroupCopy, RowGroup
from npri_jax._analysis.pooling import pooled
from npri_jax._analysis.settings import Settings, needs_ranks
from npri_jax._errors import InputError
from npri_jax._estimators import own_estimator
from npri_jax._indices import Index, functional_of
from npri_jax._inference.differences import finished, t_test
from npri_jax._inference.limits import in_range, t_limits
from npri_jax._inference.recipe import tail_probability
from npri_jax._inference.results import ConfidenceInterval
from npri_jax._numerics.tails import t_quantile
from npri_jax._options import GAMMA_ESTIMATORS, IntervalMethod
from npri_jax._protocol.functional import with_debts
from npri_jax._verbs.compare import compare
from npri_jax._verbs.decompose import decompose
from npri_jax._verbs.estimate import estimate
from npri_jax._verbs.intervals import confidence_interval

Row = dict[str, Any]
RESULTS = ("estimate", "standard_error", "low", "high")
DIFFERENCES = (
    "difference",
    "difference_standard_error",
    "difference_low",
    "difference_high",
    "pvalue",
    "test",
)


def joined(*rows: Row) -> Row:
    """Their columns, with all their notes."""
    notes = dict.fromkeys(row["note"] for row in rows if row.get("note"))
    return {k: v for row in rows for k, v in row.items() if k != "note"} | {
        "note": "; ".join(notes) or None
    }


def attempt(compute: Callable[[], Row], failure: str = "") -> Row:
    """The user's errors and warnings become the row's note."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            row = compute()
        except InputError as error:
            row = {"note": f"{failure}{error}"}
    for other in caught:
        if other.category is not RuntimeWarning:
            warnings.warn_explicit(
                other.message, other.category, other.filename, other.lineno
            )
    return joined(
        row,
        *(
            {"note": str(one.message)}
            for one in caught
            if one.category is RuntimeWarning
        ),
    )


@dataclasses.dataclass(frozen=True)
class Calculator:
    settings: Settings
    method: IntervalMethod
    column: str
    _known: dict[tuple[int, int], ConfidenceInterval] = dataclasses.field(
        default_factory=dict
    )
    """The intervals of all the groups, by the identities of index and survey."""

    @property
    def _options(self) -> Row:
        return {
            "estimator": self.settings.estimator,
            "allow_negative": self.settings.choice.negative == "keep",
        }

    @property
    def _inference(self) -> Row:
        settings = self.settings
        level = {
            "confidence_level": settings.confidence_level,
            "alternative": settings.alternative,
        }
        return (
            self._options
            | level
            | {"n_resamples": settings.resamples, "key": settings.seed}
        )

    @property
    def error_method(self) -> Any:
        return "delta" if self.method == "delta" else "jackknife"

    @property
    def tail(self) -> float:
        return tail_probability(
            self.settings.confidence_level, self.settings.alternative
        )

    def estimator_name(self, index: Index) -> str:
        name = self.settings.estimator or own_estimator(functional_of(index))
        return name.replace("u-stat", "U-stat")

    def name(self, index: Index) -> str:
        """Of what gives the estimate that goes with an interval."""
        return (
            "gamma fit" if self.method == "parametric" else self.estimator_name(index)
        )

    def blank(self, index: Index, group: RowGroup) -> Row:
        about = {
            "estimator": self.name(index),
            "interval": self.method,
            "confidence_level": self.settings.confidence_level,
        }
        return (
            {"group": group.label, "index": str(index), "n": group.n}
            | dict.fromkeys(RESULTS)
            | about
        )

    def obstacle(self, index: Index, group: RowGroup) -> str | None:
        """Why there is no estimate."""
        functional = functional_of(index)
        values = [part.present() for part in group.parts]
        if group.n < functional.facts.least_n:
            return f"too few observations: needs {functional.facts.least_n}"
        if self._options["allow_negative"] and with_debts(functional) is None:
            return "it has no meaning for negative values: use --negative omit or zero"
        if not all(own.any() for own in values):
            return "all values are zero"
        takes_zeros = (
            functional.facts.takes_zeros
            and self.settings.estimator not in GAMMA_ESTIMATORS
        )
        if not takes_zeros and not all(own.all() for own in values):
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
        if self.method not in ("delta", "jackknife"):
            return

        def of_groups(part: GroupCopy) -> Row:
            intervals = confidence_interval(
                index,
                method=self.method,
                groups=part.survey.groups[part.positions],
                n_groups=group_count,
                on_invalid="nan",
                **part.arguments(needs_ranks(index)),
                **self._inference,
            )
            return {"intervals": intervals}

        for part in whole.parts:
            if part.survey.design is None:
                found = attempt(functools.partial(of_groups, part))
                if found["note"] is None:
                    self._known[id(index), id(part.survey)] = found["intervals"]

    def _prepared(self, index: Index, part: GroupCopy) -> ConfidenceInterval | None:
        intervals = self._known.get((id(index), id(part.survey)))
        if intervals is None or part.number is None:
            return None
        own = jax.tree.map(operator.itemgetter(part.number), intervals)
        return None if np.isnan(own.estimate) else own

    def interval(
        self, index: Index, part: GroupCopy, method: IntervalMethod
    ) -> ConfidenceInterval:
        options: Row = self._inference | (
            {"estimator": None, "allow_negative": False}
            if method == "parametric"
            else {}
        )
        arguments = part.arguments(needs_ranks(index))
        return confidence_interval(index, method=method, **arguments, **options)

    def _with_interval(self, index: Index, group: RowGroup) -> Row:
        results: list[Any] = [
            self._prepared(index, part) or self.interval(index, part, self.method)
            for part in group.parts
        ]
        values = [getattr(results[0], name) for name in RESULTS]
        if len(results) > 1:
            functional = functional_of(index)
            df = min(part.df for part in group.parts)
            bounds = (
                (self._options["allow_negative"] and with_debts(functional))
                or functional
            ).facts.range
            mean, spread = pooled(
                [r.estimate for r in results], [r.standard_error for r in results], df
            )
            limits = t_limits(
                bounds, mean, t_quantile(self.tail, spread.df) * spread.standard_error
            )
            values = [
                mean,
                spread.standard_error,
                *in_range(bounds, mean, *limits, self.settings.alternative),
            ]
        row: Row = dict(zip(RESULTS, map(float, values), strict=True)) | {
            "interval": results[0].method
        }
        is_open = math.isinf(row["high"]) and self.settings.alternative != "greater"
        return row | {"note": "the interval has no upper limit" if is_open else None}

    def value(self, index: Index, group: RowGroup, **options: Any) -> float:
        options = self._options | options
        copies = [part.arguments(needs_ranks(index)) for part in group.parts]
        return float(np.mean([estimate(index, **own, **options) for own in copies]))

    def row(self, index: Index, group: RowGroup) -> Row:
        least = functional_of(index).facts.least_n
        if obstacle := self.obstacle(index, group):
            return joined(self.blank(index, group), {"note": obstacle})
        row: Row = {"note": f"too few observations for an interval: needs {least + 1}"}
        if group.n > least:
            row = attempt(lambda: self._with_interval(index, group), "no interval: ")
        if "estimate" not in row and self.method != "parametric":
            alone = attempt(lambda: {"estimate": self.value(index, group)})
            row = joined(row, alone) if "estimate" in alone else alone
        return joined(self.blank(index, group), row)

    def _compare(self, index: Index, first: GroupCopy, second: GroupCopy) -> Any:
        a = first.arguments(needs_ranks(index))
        b = second.arguments(needs_ranks(index))
        shared = ("x", "design", "counts", "rank_by") if "design" in a else ("x",)
        options: Row = {
            name: value if name in shared else (value, b[name])
            for name, value in a.items()
        }
        method: Any = (
            "studentized"
            if self.method == "studentized" and "design" not in a
            else self.error_method
        )
        return compare(index, y=b["x"], method=method, **options, **self._inference)

    def difference(self, index: Index, group: RowGroup, base: RowGroup) -> Row:
        """The group's index less that of `base`."""

        def compute() -> Row:
            results = [
                self._compare(index, *both)
                for both in zip(group.parts, base.parts, strict=True)
            ]
            result = results[0]
            if len(results) > 1:
                df = min(part.df for part in group.parts + base.parts)
                mean, spread = pooled(
                    [r.difference for r in results],
                    [r.standard_error for r in results],
                    df,
                )
                test = t_test(mean, spread, self.tail)
                result = finished(
                    (mean, 0 * mean),
                    test,
                    spread.standard_error,
                    self.settings.alternative,
                    mean,
                )
            # Which needs no test, and whose error of zero is right.
            has_census = "fpc" in self.settings.choice.roles
            if (
                result.standard_error < 1e-12 * abs(result.difference)
                and result.pvalue < 1
                and not has_census
            ):
                return {
                    "difference": float(result.difference),
                    "note": "no test: the difference has an error of zero",
                }
            values = (
                result.difference,
                result.standard_error,
                result.low,
                result.high,
                result.pvalue,
            )
            return dict(
                zip(DIFFERENCES, [*map(float, values), results[0].method], strict=True)
            )

        can = not (
            group is base or self.obstacle(index, group) or self.obstacle(index, base)
        )
        return dict.fromkeys(DIFFERENCES) | (
            attempt(compute, "no difference: ") if can else {}
        )

    def decomposition(self, index: Index, whole: RowGroup) -> list[Row]:
        def one(part: GroupCopy) -> Any:
            options = {
                "unbiased": self.settings.estimator != "plug-in",
                "allow_negative": self._options["allow_negative"],
            }
            return decompose(
                index,
                groups=part.column(part.survey.groups),
                method=self.error_method,
                **part.arguments(),
                **cast(Row, options),
            )

        def compute() -> Row:
            # Each row names its method.
            warnings.filterwarnings("ignore", "Decomposing .* would take too long")
            return {"all": list(map(one, whole.parts))}

        obstacle = self.obstacle(index, whole)
        found: Row = {"note": obstacle} if obstacle else attempt(compute)
        blank = self.blank(index, whole) | {"confidence_level": None, "interval": None}
        rows = []
        for name in ("total", "within", "between", "overlap"):
            parts = [getattr(result, name) for result in found.get("all", [])]
            if parts and parts[0] is not None:
                mean, spread = pooled(
                    [part.estimate for part in parts],
                    [part.standard_error for part in parts],
                    1,
                )
                values = {
                    "estimate": float(mean),
                    "standard_error": float(spread.standard_error),
                }
                rows.append(
                    blank
                    | values
                    | {
                        "interval": found["all"][0].method,
                        "part": name,
                        "note": found["note"],
                    }
                )
        return rows or [blank | {"part": "total", "note": found["note"]}]
