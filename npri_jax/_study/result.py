"""A study's table."""

import math
from typing import Any

import numpy as np

from npri_jax._errors import require
from npri_jax._output.tables import as_text
from npri_jax._study.blocks import ESTIMATE_SUMS, INTERVAL_SUMS
from npri_jax._study.plan import Plan
from npri_jax._study.progress import Progress, Totals


class Study:
    """The result of `simulate`: a row for each population, index and n.

    A row has `population index n replicates true_value bias bias_mcse rmse rmse_mcse nonfinite`, and for
    each interval method `coverage_<method> coverage_<method>_mcse width_<method> nonfinite_<method>`.
    `replicates` counts those that gave a finite estimate, and the `nonfinite` columns the others.
    `device` names what the study ran on, such as `cpu` or `4 × NVIDIA A100`, and `confidence_level` is
    that of its intervals.
    """

    def __init__(self, rows: list[dict[str, Any]], device: str = "", confidence_level: float = 0.95) -> None:
        self._rows, self.device, self.confidence_level = rows, device, confidence_level

    def rows(self) -> list[dict[str, Any]]:
        """The rows, as dicts of plain Python values."""
        return [dict(row) for row in self._rows]

    def to_frame(self) -> Any:
        """The rows as a pandas DataFrame."""
        require("to_frame", "pandas")
        import pandas as pd

        return pd.DataFrame(self._rows)

    def __repr__(self) -> str:
        header, rule, rows = as_text(for_people(self._rows)).rstrip().split("\n", 2)
        return "\n".join([header, rule + f"  (on {self.device})" * bool(self.device), rows])


def for_people(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Without the counts of failures, where there were none."""
    unused = {c for c in rows[0] if c.startswith("nonfinite") and not any(row[c] for row in rows)}
    return [{column: value for column, value in row.items() if column not in unused} for row in rows]


def _mean_and_error(count: float, total: float, squares: float) -> tuple[float, float]:
    if count < 2:
        return total / count if count else math.nan, math.nan
    return total / count, math.sqrt(max(squares - total * total / count, 0) / (count * (count - 1)))


def _row(plan: Plan, done: int, sums: np.ndarray, truth: float, truth_error: float) -> dict[str, Any]:
    count, errors, squares, fourths = sums[:ESTIMATE_SUMS].tolist()
    bias, bias_error = _mean_and_error(count, errors, squares)
    mse, mse_error = _mean_and_error(count, squares, fourths)
    row = {
        "replicates": int(count),
        "true_value": truth,
        "bias": bias,
        "bias_mcse": math.hypot(bias_error, truth_error),
        "rmse": math.sqrt(mse),
        "rmse_mcse": math.hypot(mse_error / 2, bias * truth_error) / math.sqrt(mse) if mse else 0.0,
        "nonfinite": done - int(count),
    }
    by_method = sums[ESTIMATE_SUMS:].reshape(-1, INTERVAL_SUMS).tolist()
    for method, (finite, covering, widths) in zip(plan.intervals, by_method, strict=True):
        row[f"coverage_{method}"], row[f"coverage_{method}_mcse"] = _mean_and_error(finite, covering, covering)
        row[f"width_{method}"] = widths / finite if finite else math.nan
        row[f"nonfinite_{method}"] = done - int(finite)
    return row


def summarize(plan: Plan, progress: Progress, device: str) -> Study:
    totals: dict[tuple[int, int], Totals] = dict(zip(plan.groups, progress.totals, strict=True))
    return Study(
        [
            {"population": plan.label_of(population), "index": plan.label_of(index), "n": n}
            | _row(plan, totals[p, n].done, totals[p, n].sums[i], *progress.truths[p, i].tolist())
            for p, population in enumerate(plan.populations)
            for i, index in enumerate(plan.indices)
            for n in plan.sizes
        ],
        device,
        plan.confidence_level,
    )
