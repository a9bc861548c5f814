"""Plots of intervals and of population values."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from npri_jax._api.population import population_value
from npri_jax._indices.base import Index
from npri_jax._inference.results import ConfidenceInterval
from npri_jax._populations import Gamma
from npri_jax.plot._axes import axes, legend, literal

Rows = Sequence[Mapping[str, Any]]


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
