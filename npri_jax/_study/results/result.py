"""A study's table."""

import math
from typing import Any

from npri_jax._base.errors import require
from npri_jax._base.options import serves_estimator
from npri_jax._base.output.tables import sections_text
from npri_jax._study.engine.progress import Progress
from npri_jax._study.plan.functions import method_names
from npri_jax._study.plan.layout import SumsRow
from npri_jax._study.plan.plan import Plan
from npri_jax._study.results.printing import ResultRow, failed_tests_column, tables

_FROM_TRUTH = "true_value", "bias", "rmse", "relative_", "coverage_", "missed_"
"""How the names begin of the columns that need the true value."""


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
    - for each interval, `coverage_<method>`;
    - for each test, `rejection_<test>`.

    An interval also has `width_<method>`, and `missed_low_<method>` and
    `missed_high_<method>`: how often the true value lay below it, and above it. Its
    figures are NaN for an estimator that `confidence_interval` refuses with that
    method. With tests come `versus`, `versus_n` and `true_difference`, which is the
    population's index less that of `versus`. With clusters come `cluster_size` and
    `cluster_correlation`.

    `replicates` counts those that gave a finite estimate, and `nonfinite` the others.
    Each interval and test has such a count, `nonfinite_<name>`. A test that has an
    interval's name has `nonfinite_test_<name>`.

    Attributes:
        device: What the study ran on, such as `cpu` or `4 × NVIDIA A100`.
        confidence_level: The level of its intervals. That of its tests is 1 minus this.

    Examples:
        >>> import npri_jax as npri
        >>> study = npri.simulate("gini", "gamma:1", [10, 20], n_replicates=1000, key=0)
        >>> study.to_frame()["n"].tolist()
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
        sections = tables(self._rows)
        if self.device:
            sections.insert(0, (f"A study on {self.device}.", []))
        return sections_text(sections).rstrip()


def _mean_and_error(count: float, total: float, squares: float) -> tuple[float, float]:
    """A mean and its standard error, from the sums of the values and of their
    squares."""
    if count < 2:
        return _rate(count, total), math.nan
    squared_deviations = max(squares - total * total / count, 0)
    return total / count, math.sqrt(squared_deviations / (count * (count - 1)))


def _spread(
    count: float, bias: float, squares: float, fourths: float, cubes: float
) -> dict[str, float]:
    """The estimates' standard deviation s, from the sums of the powers of their errors.

    Its Monte Carlo error is s √((kurtosis - 1) / (4 count)).
    """
    if count < 2:
        return {"empirical_se": math.nan, "empirical_se_mcse": math.nan}
    variance = max(squares / count - bias**2, 0)
    deviation = math.sqrt(variance * count / (count - 1))

    central_fourth = (
        fourths - 4 * bias * cubes + 6 * bias**2 * squares
    ) / count - 3 * bias**4
    # That cancels if the bias dwarfs the spread. It is NaN after a long study in a
    # checkpoint of version 1, which kept no cubes. The estimates then count as normal.
    is_resolved = not math.isnan(central_fourth) and variance > 1e-5 * bias**2
    kurtosis = central_fourth / variance**2 if is_resolved else 3
    return {
        "empirical_se": deviation,
        "empirical_se_mcse": deviation * math.sqrt(max(kurtosis - 1, 0) / (4 * count)),
    }


def _relative(
    count: float, a: float, b: float, aa: float, bb: float, ab: float
) -> dict[str, float]:
    """The ratio of two mean squared errors, from the `PAIR_SUMS`.

    By the delta method, its error is that of the mean of a - ratio × b, over b's mean.
    """
    if count < 2 or not b:
        return {"relative_mse": math.nan, "relative_mse_mcse": math.nan}
    ratio = a / b
    squared_residuals = max(aa - 2 * ratio * ab + ratio**2 * bb, 0)
    return {
        "relative_mse": ratio,
        "relative_mse_mcse": math.sqrt(squared_residuals * count / (count - 1)) / b,
    }


def _rate(count: float, events: float) -> float:
    return events / count if count else math.nan


def _accuracy(done: int, sums: SumsRow, truth: float, truth_error: float) -> ResultRow:
    count, errors, squares, fourths, _ = sums.errors.tolist()
    bias, bias_error = _mean_and_error(count, errors, squares)
    mse, mse_error = _mean_and_error(count, squares, fourths)
    rmse = math.sqrt(mse)
    # The MSE moves by 2 × bias for each unit that the true value is off, and the RMSE
    # by the MSE's change over 2 × rmse.
    rmse_error = math.hypot(mse_error / 2, bias * truth_error) / rmse if mse else 0.0
    return {
        "replicates": int(count),
        "true_value": truth,
        "bias": bias,
        "bias_mcse": math.hypot(bias_error, truth_error),
        "rmse": rmse,
        "rmse_mcse": rmse_error,
        "nonfinite": done - int(count),
    }


def _more_accuracy(sums: SumsRow, truth: float, truth_error: float) -> ResultRow:
    count, errors, squares, fourths, cubes = sums.errors.tolist()
    bias, bias_error = _mean_and_error(count, errors, squares)
    columns = {"relative_bias": math.nan, "relative_bias_mcse": math.nan}
    if truth:
        error = math.hypot(bias_error, truth_error * (1 + bias / truth))
        columns["relative_bias"] = bias / truth
        columns["relative_bias_mcse"] = error / abs(truth)
    columns |= _spread(count, bias, squares, fourths, cubes)
    if sums.pairs.size:
        columns |= _relative(*sums.pairs.tolist())
    return columns


def _intervals(
    plan: Plan, estimator: object, done: int, sums: SumsRow
) -> tuple[ResultRow, ResultRow]:
    """The columns of coverage, and those of misses."""
    coverage: ResultRow = {}
    misses: ResultRow = {}
    names = method_names(plan.intervals)
    for name, method, own in zip(names, plan.intervals, sums.intervals, strict=True):
        count, covering, widths, below, above = own.tolist()
        failed = done - int(count)
        if isinstance(method, str) and not serves_estimator(method, estimator):
            # The sums are those of another estimator's interval.
            count = failed = 0
        rate, error = _mean_and_error(count, covering, covering)
        coverage[f"coverage_{name}"] = rate
        coverage[f"coverage_{name}_mcse"] = error
        # A checkpoint gives back an infinite sum as NaN.
        widths = widths if math.isfinite(widths) else math.inf
        coverage[f"width_{name}"] = _rate(count, widths)
        coverage[f"nonfinite_{name}"] = failed
        misses[f"missed_low_{name}"] = _rate(count, below)
        misses[f"missed_high_{name}"] = _rate(count, above)
    return coverage, misses


def _tests(plan: Plan, done: int, sums: SumsRow) -> ResultRow:
    columns: ResultRow = {}
    intervals = method_names(plan.intervals)
    for name, own in zip(method_names(plan.tests), sums.tests, strict=True):
        count, rejections = own.tolist()
        rate, error = _mean_and_error(count, rejections, rejections)
        columns[f"rejection_{name}"] = rate
        columns[f"rejection_{name}_mcse"] = error
        columns[failed_tests_column(name, intervals)] = done - int(count)
    return columns


def _row(
    plan: Plan, progress: Progress, population: int, size: int, cell: int
) -> ResultRow:
    """The row of the population, the size and the cell that have these numbers."""
    n = plan.sizes[size]
    index_number, estimator_number = plan.cells[cell]
    index = plan.indices[index_number]
    done, of_group = progress.totals[population * len(plan.sizes) + size]
    sums = plan.row_layout.split(of_group[cell])
    truth, truth_error = progress.truths[population, index_number].tolist()
    coverage, misses = _intervals(plan, plan.estimators[estimator_number], done, sums)

    row: ResultRow = {
        "population": plan.label_of(plan.populations[population]),
        "index": plan.label_of(index),
    }
    if plan.estimators != [None]:
        row["estimator"] = plan.estimator_names(index)[estimator_number]
    row["n"] = n
    # Programs may read a file's columns by their places, so new ones go at the end.
    row |= _accuracy(done, sums, truth, truth_error)
    row |= coverage
    row |= _more_accuracy(sums, truth, truth_error)
    row |= misses
    if math.isnan(truth_error):
        row |= {name: math.nan for name in row if name.startswith(_FROM_TRUTH)}
    if plan.versus is not None:
        row["versus"] = plan.label_of(plan.versus.population)
        row["versus_n"] = plan.sample_sizes(n)[1]
        first, second = progress.known_truths[[population, -1], index_number].tolist()
        row["true_difference"] = first - second
        row |= _tests(plan, done, sums)
    if plan.sampling is not None:
        row["cluster_size"] = plan.sampling.size
        row["cluster_correlation"] = plan.sampling.correlation
    return row


def study_of(plan: Plan, progress: Progress, device: str) -> Study:
    rows = [
        _row(plan, progress, population, size, cell)
        for population in range(len(plan.populations))
        for cell in range(len(plan.cells))
        for size in range(len(plan.sizes))
    ]
    return Study(rows, device, plan.confidence_level)
