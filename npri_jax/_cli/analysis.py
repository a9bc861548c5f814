"""The rows of `npri analyze`."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import npri_jax as npri
from npri_jax._errors import InputError
from npri_jax._families.kernels import Kernel
from npri_jax._indices import functional_of
from npri_jax._verbs.intervals import BOOTSTRAP_METHODS, GAMMA_METHODS, IntervalMethod

if TYPE_CHECKING:
    from npri_jax._files.select import Group

Row = dict[str, Any]
DEFAULT_INDICES = ("gini", "scv", "shannon")
BOOTSTRAP_ROWS = 5000
"""Past this many rows in a group, the default interval is the jackknife's, which takes no resamples."""
_TESTS = ("ks", "cvm", "ad")
FIT_COLUMNS = ("gamma_shape", "gamma_rate", *(f"{test}_{part}" for test in _TESTS for part in ("statistic", "pvalue")))
PARAMETRIC_COLUMNS = ("parametric", "parametric_low", "parametric_high")


@dataclasses.dataclass(frozen=True)
class Analysis:
    indices: list[npri.Index]
    method: IntervalMethod
    confidence_level: float
    resamples: int
    seed: int
    unbiased: bool
    fit_gamma: bool
    roles: dict[str, str]
    """The columns that serve as counts, weights, clusters and strata."""

    def __post_init__(self) -> None:
        refused = [*(role for role in self.roles if role != "counts"), *([] if self.unbiased else ["plug-in"])]
        if self.method in GAMMA_METHODS and refused:
            raise InputError(
                f"--interval {self.method} rests on independent gamma draws, so --{refused[0]} has no meaning with it."
            )

    @property
    def is_independent(self) -> bool:
        return set(self.roles) <= {"counts"}

    def estimator(self, index: npri.Index) -> str:
        is_u_statistic = self.unbiased and isinstance(functional_of(index), Kernel)
        return "gamma fit" if self.method == "parametric" else "U-statistic" if is_u_statistic else "plug-in"

    def caption(self) -> str:
        resampled = self.method in (*BOOTSTRAP_METHODS, "parametric")
        details = f" bootstrap ({self.resamples:,} resamples, seed {self.seed})" if resampled else ""
        roles = "".join(f" {role.capitalize()}: {name}." for role, name in self.roles.items())
        plug_in = [str(index) for index in self.indices if self.estimator(index) == "plug-in"]
        mixed = 0 < len(plug_in) < len(self.indices)
        estimator = f"U-statistic; plug-in for {', '.join(plug_in)}" if mixed else self.estimator(self.indices[0])
        return f"Estimator: {estimator}. Interval: {100 * self.confidence_level:g}% {self.method}{details}.{roles}"

    def _interval(self, index: npri.Index, group: "Group", method: IntervalMethod) -> npri.ConfidenceInterval:
        options: Row = group.extras | {"confidence_level": self.confidence_level, "n_resamples": self.resamples}
        unbiased = self.unbiased or method == "parametric"
        return npri.confidence_interval(index, group.x, method=method, unbiased=unbiased, key=self.seed, **options)

    def _estimate(self, index: npri.Index, group: "Group") -> Row:
        least = functional_of(index).least_n
        if group.n < least:
            return {"note": f"too few observations: needs {least}"}
        if not group.x.any():
            return {"note": "all values are zero"}
        row: Row = {}
        try:
            if group.n > least:
                result = self._interval(index, group, self.method)
                row = {name: float(getattr(result, name)) for name in ("estimate", "standard_error", "low", "high")}
                return row | {"note": "the interval has no upper limit" if math.isinf(row["high"]) else None}
            row["note"] = f"too few observations for an interval: needs {least + 1}"
        except InputError as error:
            row["note"] = f"no interval: {error}"
        try:
            if self.method != "parametric":
                row["estimate"] = float(npri.estimate(index, group.x, unbiased=self.unbiased, **masses(group)))
        except InputError as error:
            row["note"] = str(error)
        return row

    def _fit(self, group: "Group") -> Row:
        fit = npri.fit_gamma(group.x, **masses(group))
        row = {"gamma_shape": float(fit.shape), "gamma_rate": float(fit.rate)}
        if self.is_independent and 3 <= group.n <= 20 * BOOTSTRAP_ROWS:
            tests = npri.goodness_of_fit(group.x, n_resamples=self.resamples, key=self.seed, **masses(group))
            row |= {f"{t}_{part}": float(value) for t in _TESTS for part, value in vars(getattr(tests, t)).items()}
        return row

    def _parametric(self, index: npri.Index, group: "Group", fit: Row) -> Row:
        row: Row = {}
        try:
            row["parametric"] = float(npri.population_value(index, npri.Gamma(fit["gamma_shape"])))
            if self.is_independent and group.n > functional_of(index).least_n:
                result = self._interval(index, group, "parametric")
                row |= {"parametric_low": float(result.low), "parametric_high": float(result.high)}
        except InputError as error:
            row["note"] = f"under the gamma fit: {error}"
        return row

    def rows(self, group: "Group") -> list[Row]:
        """A row for each index. What cannot be computed is None, and the row's note says why."""
        fit, remark = {}, None
        try:
            fit = self._fit(group) if self.fit_gamma else {}
        except InputError as error:
            remark = f"no gamma fit: {error}"
        if fit and "ks_pvalue" not in fit:
            remark = f"tests of fit need 3 to {20 * BOOTSTRAP_ROWS:,} independent, unweighted observations"
        rows = []
        for index in self.indices:
            row = {"group": group.label, "index": str(index), "n": group.n}
            row |= dict.fromkeys(("estimate", "standard_error", "low", "high"))
            row |= {
                "estimator": self.estimator(index),
                "interval": self.method,
                "confidence_level": self.confidence_level,
            }
            row |= dict.fromkeys([*(PARAMETRIC_COLUMNS + FIT_COLUMNS if self.fit_gamma else ()), "note"])
            row |= self._estimate(index, group) | fit | (self._parametric(index, group, fit) if fit else {})
            rows.append(row | {"note": "; ".join(str(text) for text in (row["note"], remark) if text) or None})
        return rows

    def sections(self, column: str, rows: list[Row]) -> list[tuple[str, list[Row]]]:
        """Captioned tables for people."""

        def only(*columns: str) -> list[Row]:
            return [{name: row[name] for name in columns} for row in rows]

        estimates = only("group", "index", "n", "estimate", "standard_error", "low", "high", "note")
        sections = [(f"Column: {column}. {self.caption()}", estimates)]
        if any(row.get("gamma_shape") for row in rows):
            fits = list({row["group"]: row for row in only("group", *FIT_COLUMNS)}.values())
            sections.append(("Gamma fit by maximum likelihood. A small p-value speaks against the gamma model.", fits))
            values = only("group", "index", *PARAMETRIC_COLUMNS)
            sections.append(("Each index at the fitted shape, with its parametric interval.", values))
        return sections


def masses(group: "Group") -> dict[str, Any]:
    return {role: values for role, values in group.extras.items() if role in ("counts", "weights")}
