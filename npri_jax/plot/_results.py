"""Plots of intervals, studies and population values."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from npri_jax._api.population import population_value
from npri_jax._base.arrays.parameters import USUAL_LEVEL, is_default
from npri_jax._base.errors import InputError
from npri_jax._indices.base import Index
from npri_jax._inference.results import ConfidenceInterval
from npri_jax._populations import Gamma
from npri_jax._study.results.printing import names_of_intervals, names_of_tests
from npri_jax._study.results.result import Study
from npri_jax.plot._axes import axes, legend, legend_above, literal

Rows = Sequence[Mapping[str, Any]]
_MARKERS = "os^DvP"


def _label(row: Mapping[str, Any], rows: Rows, columns: tuple[str, ...]) -> str:
    """Those of the row's names that tell it from the others."""
    varying = [
        column for column in columns if len({other.get(column) for other in rows}) > 1
    ]
    return ", ".join(str(row[column]) for column in varying or columns[-1:])


def intervals(
    results: Mapping[Any, ConfidenceInterval] | Rows, *, ax: Axes | None = None
) -> Axes:
    """Estimates with their intervals.

    Args:
        results: A mapping from labels to results of `confidence_interval`, or the rows
            of `analyze`.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import npri_jax as npri
        >>> from npri_jax import plot
        >>> x = npri.Gamma(3).sample(0, 50)
        >>> ax = plot.intervals(
        ...     {i: npri.confidence_interval(i, x) for i in (npri.Gini(), npri.SCV())}
        ... )
        >>> [label.get_text() for label in ax.get_yticklabels()]
        ['gini', 'scv']
    """
    if isinstance(results, Mapping):
        labels = list(results)
        values = [(r.estimate, r.low, r.high) for r in results.values()]
    else:
        labels = [_label(row, results, ("group", "index")) for row in results]
        values = [(row["estimate"], row["low"], row["high"]) for row in results]
    estimates, lows, highs = np.array(values, float).reshape(-1, 3).T
    ax = axes(ax, "estimate and interval", "")
    places = np.arange(len(labels))
    ax.hlines(places, lows, highs, color="C0")
    ax.plot(estimates, places, "o", color="C0")
    ax.set_yticks(places, [literal(label, 32) for label in labels])
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.locator_params(axis="x", nbins=5)
    ax.grid(axis="x", color="0.92")
    ax.set_axisbelow(True)
    return ax


def _rows_of(study: Study | Rows) -> Rows:
    return study.rows() if isinstance(study, Study) else study


def _level_of(study: Study | Rows, given: float) -> float:
    """A study's own confidence level, unless the caller has given another."""
    if isinstance(study, Study) and is_default(given):
        return study.confidence_level
    return given


def _mark_nominal(ax: Axes, rate: float) -> None:
    ax.axhline(rate, color="0.6", linewidth=1, linestyle="--")


def _against_n(
    study: Study | Rows, columns: dict[str, str], ylabel: str, ax: Axes | None
) -> Axes:
    """`columns` maps each column to plot to the name it has in the legend."""
    rows = _rows_of(study)
    ax = axes(ax, "n", f"{ylabel} ± 2 mcse")
    series: dict[tuple[str, str], list[Mapping[str, Any]]] = {}
    for row in sorted(rows, key=lambda row: row["n"]):
        name = _label(row, rows, ("index", "estimator", "population"))
        for column in columns:
            series.setdefault((name, column), []).append(row)
    for i, ((name, column), cells) in enumerate(series.items()):
        # So that the bars do not hide each other.
        dodge = 1 + 0.08 * ((i + 0.5) / len(series) - 0.5)
        ax.errorbar(
            [dodge * row["n"] for row in cells],
            np.array([row[column] for row in cells], float),
            2 * np.array([row[f"{column}_mcse"] for row in cells], float),
            marker=_MARKERS[i % len(_MARKERS)],
            markersize=4,
            linewidth=1,
            label=literal(", ".join(filter(None, [name, columns[column]]))),
        )
    sizes = sorted({row["n"] for row in rows})
    ax.set_xscale("log")
    ax.set_xticks(sizes, map(str, sizes))
    ax.minorticks_off()
    legend_above(ax)
    return ax


def bias(study: Study | Rows, *, ax: Axes | None = None) -> Axes:
    """Bias against n, with bars of two Monte Carlo errors.

    Args:
        study: A `Study`, or some of its rows.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import npri_jax as npri
        >>> from npri_jax import plot
        >>> study = npri.simulate("gini", "gamma:3", [5, 10], n_replicates=500, key=0)
        >>> plot.bias(study).get_xlabel()
        'n'
    """
    ax = _against_n(study, {"bias": ""}, "bias", ax)
    ax.axhline(0, color="0.6", linewidth=1, linestyle="--")
    return ax


def rmse(study: Study | Rows, *, ax: Axes | None = None) -> Axes:
    """RMSE against n, with bars of two Monte Carlo errors.

    Args:
        study: A `Study`, or some of its rows.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import npri_jax as npri
        >>> from npri_jax import plot
        >>> study = npri.simulate("gini", "gamma:3", [5, 10], n_replicates=500, key=0)
        >>> plot.rmse(study).get_xlabel()
        'n'
    """
    ax = _against_n(study, {"rmse": ""}, "RMSE", ax)
    ax.set_ylim(bottom=0)
    return ax


def relative_mse(study: Study | Rows, *, ax: Axes | None = None) -> Axes:
    """Each estimator's mean squared error over the first one's, against n.

    Args:
        study: A `Study`, or some of its rows.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import npri_jax as npri
        >>> from npri_jax import plot
        >>> both = ["u-statistic", "plug-in"]
        >>> study = npri.simulate(
        ...     "gini", "gamma:3", [5, 10], n_replicates=500, key=0, estimators=both
        ... )
        >>> plot.relative_mse(study).get_xlabel()
        'n'
    """
    if "relative_mse" not in _rows_of(study)[0]:
        raise InputError(
            "This study compares no estimators. Run simulate with estimators=[...]."
        )
    return _against_n(study, {"relative_mse": ""}, "relative MSE", ax)


def coverage(
    study: Study | Rows,
    *,
    confidence_level: float = USUAL_LEVEL,
    ax: Axes | None = None,
) -> Axes:
    """Coverage against n for each interval method, with a line at the nominal level.

    Args:
        study: A `Study`, or some of its rows.
        confidence_level: For rows; a study knows its own.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import npri_jax as npri
        >>> from npri_jax import plot
        >>> study = npri.simulate(
        ...     "gini", "gamma:3", [5, 10], n_replicates=500, key=0, intervals="delta"
        ... )
        >>> plot.coverage(study).get_xlabel()
        'n'
    """
    first = _rows_of(study)[0]
    columns = {f"coverage_{name}": name for name in names_of_intervals(first)}
    if not columns:
        raise InputError(
            "This study has no coverage. Run simulate with intervals=[...]."
        )
    ax = _against_n(study, columns, "coverage", ax)
    _mark_nominal(ax, _level_of(study, confidence_level))
    return ax


def power(
    study: Study | Rows,
    *,
    confidence_level: float = USUAL_LEVEL,
    ax: Axes | None = None,
) -> Axes:
    """Each test's rate of rejection against n, with a line at the nominal level.

    That rate is the test's power or, where the true difference is zero, its size.

    Args:
        study: A `Study`, or some of its rows.
        confidence_level: For rows; a study knows its own. The line is at 1 minus this.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import npri_jax as npri
        >>> from npri_jax import plot
        >>> study = npri.simulate(
        ...     "gini", "gamma:1", [10, 20], n_replicates=500, key=0, versus="gamma:3"
        ... )
        >>> plot.power(study).get_xlabel()
        'n'
    """
    first = _rows_of(study)[0]
    columns = {f"rejection_{name}": name for name in names_of_tests(first)}
    if not columns:
        raise InputError(
            "This study has no tests. Run simulate with versus= and tests=."
        )
    ax = _against_n(study, columns, "rejection rate", ax)
    _mark_nominal(ax, 1 - _level_of(study, confidence_level))
    ax.set_ylim(bottom=0)
    return ax


def index_curve(
    indices: Index | Sequence[Index], shapes: Any = None, *, ax: Axes | None = None
) -> Axes:
    """The value of each index under gamma populations, against the shape α.

    Args:
        indices: One or several.
        shapes: By default, from 0.05 to 50.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import npri_jax as npri
        >>> from npri_jax import plot
        >>> len(plot.index_curve([npri.Gini(), npri.SCV()]).lines)
        2
    """
    shapes = (
        np.geomspace(0.05, 50, 100) if shapes is None else np.asarray(shapes, float)
    )
    ax = axes(ax, "gamma shape α", "index")
    for index in [indices] if isinstance(indices, Index) else indices:
        ax.plot(shapes, population_value(index, Gamma(shapes)), label=literal(index))
    ax.set_xscale("log")
    legend(ax)
    return ax
