"""A study's table."""

import math
from typing import Any

import numpy as np

from npri_jax._errors import require
from npri_jax._options import serves_estimator
from npri_jax._output.tables import Section, sections_text, split_by
from npri_jax._study.estimators import AnyEstimator
from npri_jax._study.plan import Plan
from npri_jax._study.progress import Progress, Totals
from npri_jax._study.sums import INTERVAL_SUMS, PAIR_SUMS


class Study:
    """The result of `simulate`: a row for each population, index, estimator and n. It
    prints as tables.

    A row has `population index n replicates true_value nonfinite`, and `estimator` if
    any were given. Each figure has its Monte Carlo standard error in a column that ends
    in `_mcse`:

    - `bias`, `rmse`, `relative_bias` (over the true value) and `empirical_se` (the
      estimates' standard deviation);
    - with several estimators, `relative_mse`, over that of the first on the same
      samples;
    - for each interval method, `coverage_<method>`; also `width_<method>` and
      `nonfinite_<method>`. The first two are NaN for an estimator that
      `confidence_interval` refuses with that method.

    `replicates` counts those that gave a finite estimate, and the `nonfinite` columns
    the others.

    Attributes:
        device: What the study ran on, such as `cpu` or `4 × NVIDIA A100`.
        confidence_level: Of its intervals.

    Examples:
        >>> import npri_jax as npri
        >>> npri.simulate(
        ...     "gini", "gamma:1", [10, 20], n_replicates=1000, key=0
        ... ).to_frame()["n"].tolist()
        [10, 20]

    References:
        Morris, White and Crowther (2019), *Statistics in Medicine* 38.
    """

    def __init__(
        self,
        rows: list[dict[str, Any]],
        device: str = "",
        confidence_level: float = 0.95,
    ) -> None:
        self._rows = rows
        self.device = device
        self.confidence_level = confidence_level

    def rows(self) -> list[dict[str, Any]]:
        """The rows, as dicts of plain Python values."""
        return [dict(row) for row in self._rows]

    def to_frame(self) -> Any:
        """The rows as a pandas DataFrame."""
        require("to_frame", "pandas")
        import pandas as pd

        return pd.DataFrame(self._rows)

    def __repr__(self) -> str:
        return sections_text(
            [(f"A study on {self.device}.", [])] * bool(self.device)
            + tables(self._rows)
        ).rstrip()


def tables(rows: list[dict[str, Any]]) -> list[Section]:
    """For people, in about 80 columns. What the rows of a table share is in its
    caption."""
    named = "estimator" in rows[0]
    keys = ["estimator" if named else "index", "n"]
    found = list[Section]()
    figures = [
        *([] if named else ["true_value"]),
        "bias",
        "bias_mcse",
        "rmse",
        "rmse_mcse",
    ]
    figures += ["relative_mse", "relative_mse_mcse"] * ("relative_mse" in rows[0])
    methods = [
        column.removeprefix("width_")
        for column in rows[0]
        if column.startswith("width_")
    ]
    for population, cells in split_by(rows, "population").items():
        for index, part in split_by(cells, "index").items() if named else [("", cells)]:
            caption = (
                f"{index} under {population}, true value {part[0]['true_value']:.5g}"
                if named
                else population
            )
            table = [
                {c: row[c] for c in keys + figures}
                | {"nonfinite": row["nonfinite"] or None}
                for row in part
            ]
            found.append((caption, table))
            covering = [
                {c: row[c] for c in keys}
                | {
                    "interval": method,
                    "coverage": row[f"coverage_{method}"],
                    "mcse": row[f"coverage_{method}_mcse"],
                }
                | {
                    "width": row[f"width_{method}"],
                    "nonfinite": row[f"nonfinite_{method}"] or None,
                }
                for row in part
                for method in methods
            ]
            found += [(f"{caption}: intervals", covering)] * bool(methods)
    return found


def _mean_and_error(count: float, total: float, squares: float) -> tuple[float, float]:
    if count < 2:
        return total / count if count else math.nan, math.nan
    return total / count, math.sqrt(
        max(squares - total * total / count, 0) / (count * (count - 1))
    )


def _spread(
    count: float, bias: float, squares: float, fourths: float, cubes: float
) -> dict[str, float]:
    """With no cubes, as from a long study in a version-1 checkpoint, the estimates
    count as normal."""
    if count < 2:
        return {"empirical_se": math.nan, "empirical_se_mcse": math.nan}
    variance = max(squares / count - bias**2, 0)
    fourth = (fourths - 4 * bias * cubes + 6 * bias**2 * squares) / count - 3 * bias**4
    is_resolved = not math.isnan(fourth) and variance > 1e-5 * bias**2
    kurtosis = fourth / variance**2 if is_resolved else 3
    deviation = math.sqrt(variance * count / (count - 1))
    return {
        "empirical_se": deviation,
        "empirical_se_mcse": deviation * math.sqrt(max(kurtosis - 1, 0) / (4 * count)),
    }


def _relative(
    count: float, a: float, b: float, aa: float, bb: float, ab: float
) -> dict[str, float]:
    """A ratio of paired means, by the delta method."""
    if count < 2 or not b:
        return {"relative_mse": math.nan, "relative_mse_mcse": math.nan}
    residuals = max(aa - 2 * (a / b) * ab + (a / b) ** 2 * bb, 0)
    return {
        "relative_mse": a / b,
        "relative_mse_mcse": math.sqrt(residuals * count / (count - 1)) / b,
    }


def _row(
    plan: Plan,
    estimator: AnyEstimator,
    done: int,
    sums: np.ndarray,
    truth: float,
    truth_error: float,
) -> dict[str, Any]:
    count, errors, squares, fourths, cubes, *rest = sums.tolist()
    bias, bias_error = _mean_and_error(count, errors, squares)
    mse, mse_error = _mean_and_error(count, squares, fourths)
    row = {
        "replicates": int(count),
        "true_value": truth,
        "bias": bias,
        "bias_mcse": math.hypot(bias_error, truth_error),
        "rmse": math.sqrt(mse),
        "rmse_mcse": math.hypot(mse_error / 2, bias * truth_error) / math.sqrt(mse)
        if mse
        else 0.0,
        "nonfinite": done - int(count),
    }
    by_method = np.reshape(
        rest[PAIR_SUMS * (len(plan.estimators) > 1) :], (-1, INTERVAL_SUMS)
    ).tolist()
    for method, (finite, covering, widths) in zip(
        plan.intervals, by_method, strict=True
    ):
        row[f"coverage_{method}"], row[f"coverage_{method}_mcse"] = _mean_and_error(
            finite, covering, covering
        )
        row[f"width_{method}"] = (
            math.nan
            if not finite
            else widths / finite
            if math.isfinite(widths)
            else math.inf
        )
        row[f"nonfinite_{method}"] = done - int(finite)
        # The sums are those of another estimator's interval.
        if not serves_estimator(method, estimator):
            row |= dict.fromkeys(
                [f"coverage_{method}", f"coverage_{method}_mcse", f"width_{method}"],
                math.nan,
            )
            row[f"nonfinite_{method}"] = 0
    row["relative_bias"] = bias / truth if truth else math.nan
    row["relative_bias_mcse"] = (
        math.hypot(bias_error, truth_error * (1 + bias / truth)) / abs(truth)
        if truth
        else math.nan
    )
    row |= _spread(count, bias, squares, fourths, cubes)
    return row | (_relative(*rest[:PAIR_SUMS]) if len(plan.estimators) > 1 else {})


def summarize(plan: Plan, progress: Progress, device: str) -> Study:
    totals: dict[tuple[int, int], Totals] = dict(
        zip(plan.groups, progress.totals, strict=True)
    )
    names = [
        plan.estimator_names(index) if plan.estimators != [None] else []
        for index in plan.indices
    ]
    return Study(
        [
            {
                "population": plan.label_of(population),
                "index": plan.label_of(plan.indices[i]),
            }
            | ({"estimator": names[i][e]} if names[i] else {})
            | {"n": n}
            | _row(
                plan,
                plan.estimators[e],
                totals[p, n].done,
                totals[p, n].sums[cell],
                *progress.truths[p, i].tolist(),
            )
            for p, population in enumerate(plan.populations)
            for cell, (i, e) in enumerate(plan.cells)
            for n in plan.sizes
        ],
        device,
        plan.confidence_level,
    )
