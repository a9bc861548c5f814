"""A study's rows: the figures that follow from its sums."""

import itertools
import math
from typing import NamedTuple

from npri_jax._base.options import serves_estimator
from npri_jax._study.engine.progress import Progress
from npri_jax._study.plan.functions import method_names
from npri_jax._study.plan.layout import SumsRow
from npri_jax._study.plan.plan import Group, Plan
from npri_jax._study.results.printing import ResultRow, failed_tests_column

_FROM_TRUTH = "true_value", "bias", "rmse", "relative_", "coverage_", "missed_"
"""How the names begin of the columns that need the true value."""


class Place(NamedTuple):
    """Where a row comes from, by the plan's numbers of its cell and its group."""

    cell: int
    group: int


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
) -> tuple[ResultRow, ResultRow, ResultRow]:
    """The columns of coverage, those of misses, and the widths' errors."""
    coverage: ResultRow = {}
    misses: ResultRow = {}
    width_errors: ResultRow = {}
    names = method_names(plan.intervals)
    for name, method, own in zip(names, plan.intervals, sums.intervals, strict=True):
        count, covering, widths, below, above, squares = own.tolist()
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
        has_spread = math.isfinite(squares)
        width_errors[f"width_{name}_mcse"] = (
            _mean_and_error(count, widths, squares)[1] if has_spread else math.nan
        )
    return coverage, misses, width_errors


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


def _parameters(plan: Plan, population: int, peers: range, prefix: str) -> ResultRow:
    """A column for each parameter of any of its `peers`, so that all rows are alike."""
    names = dict.fromkeys(name for peer in peers for name in plan.parameters[peer])
    own = plan.parameters[population]
    # SciPy's binomial law, among others, has a parameter with the name of our size.
    return {
        prefix + ("population_n" if name == "n" else name): own.get(name, math.nan)
        for name in names
    }


def _row(plan: Plan, progress: Progress, place: Place, group: Group) -> ResultRow:
    index_number, estimator_number = plan.cells[place.cell]
    index = plan.indices[index_number]
    done, of_group = progress.totals[place.group]
    sums = plan.row_layout.split(of_group[place.cell])
    truth, truth_error = progress.truths[group.population, index_number].tolist()
    estimator = plan.estimators[estimator_number]
    coverage, misses, width_errors = _intervals(plan, estimator, done, sums)

    row: ResultRow = {
        "population": plan.label_of(plan.populations[group.population]),
        "index": plan.label_of(index),
    }
    if plan.estimators != [None]:
        row["estimator"] = plan.estimator_names(index)[estimator_number]
    row["n"] = group.n
    # Programs may read a file's columns by their places, so new ones go at the end.
    row |= _accuracy(done, sums, truth, truth_error)
    row |= coverage
    row |= _more_accuracy(sums, truth, truth_error)
    row |= misses
    if math.isnan(truth_error):
        row |= {name: math.nan for name in row if name.startswith(_FROM_TRUTH)}
    if group.versus is not None:
        row["versus"] = plan.label_of(plan.all_populations[group.versus])
        row["versus_n"] = group.sizes[1]
        first, second = progress.known_truths[group.populations, index_number].tolist()
        row["true_difference"] = first - second
        row |= _tests(plan, done, sums)
    if plan.sampling is not None:
        row["cluster_size"] = plan.sampling.size
        row["cluster_correlation"] = plan.sampling.correlation
    row |= width_errors
    firsts = range(len(plan.populations))
    row |= _parameters(plan, group.population, firsts, prefix="")
    if group.versus is not None:
        seconds = range(len(firsts), len(plan.all_populations))
        row |= _parameters(plan, group.versus, seconds, prefix="versus_")
    return row


def places_of(plan: Plan) -> list[Place]:
    """Those of the rows, which go by population, then by cell, and then by group."""
    groups = plan.groups
    places = itertools.starmap(
        Place, itertools.product(range(len(plan.cells)), range(len(groups)))
    )
    return sorted(places, key=lambda place: groups[place.group].population)


def rows_of(plan: Plan, progress: Progress) -> list[ResultRow]:
    groups = plan.groups
    return [
        _row(plan, progress, place, groups[place.group]) for place in places_of(plan)
    ]
