"""Curves through a study's figures, in as many panels as keep them legible."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from matplotlib.axes import Axes

from npri_jax._base.errors import InputError
from npri_jax._base.rounding import even_share
from npri_jax._study.results.figures import Figure, key_of, read_factors, telling_apart
from npri_jax.plot._axes import axes, legend_above, literal

_Key: TypeAlias = tuple[Any, ...]
_MARKERS = "os^DvP"
_MOST_CURVES = len(_MARKERS)
"""In a panel, unless the caller has chosen the panels."""
_MOST_COLUMNS = 5
_PANEL_INCHES = 2.7, 2.4
_MARGIN_INCHES = 0.8
"""For the labels of the axes and the legend."""
_METHODS = "interval", "test"


def _split(
    figures: Sequence[Figure], factors: Sequence[str]
) -> dict[_Key, list[Figure]]:
    parts: dict[_Key, list[Figure]] = {}
    for one in figures:
        parts.setdefault(key_of(one, factors), []).append(one)
    return parts


def _name(factors: Sequence[str], key: _Key) -> str:
    """A number is given with its factor, and a second population as such."""

    def part(factor: str, value: object) -> str:
        if isinstance(value, numbers.Real):
            return f"{factor} = {value:g}"
        # An estimator may have the name of an interval or a test.
        if factor == "estimator" and set(factors) & set(_METHODS):
            return f"{value} estimator"
        return f"against {value}" if factor == "versus" else str(value)

    return ", ".join(map(part, factors, key))


def _along(figures: list[Figure], x: str) -> list[Figure]:
    """Those that have a value of x, which must be a number."""
    read_factors("x", x, figures)
    kept = [one for one in figures if one.factors.get(x) is not None]
    if not kept or not all(isinstance(one.factors[x], numbers.Real) for one in kept):
        raise InputError(f"x must name a column of numbers, such as n; got {x!r}.")
    return kept


def _usual_panels(figures: list[Figure], x: str) -> list[str]:
    """The first of the factors that differ, until few curves are left. Methods stay
    together, since they are what a plot compares."""
    panels: list[str] = []
    curves = telling_apart(figures, [x])
    while len(_split(figures, curves)) > _MOST_CURVES and curves[0] not in _METHODS:
        panels.append(curves.pop(0))
    return panels


def _grid(keys: list[_Key]) -> dict[_Key, tuple[int, int]]:
    """Each panel's row and column. The first factor runs across, and wraps."""
    firsts = list(dict.fromkeys(key[0] for key in keys))
    others = list(dict.fromkeys(key[1:] for key in keys))
    columns = even_share(len(firsts), _MOST_COLUMNS)
    places = {}
    for key in keys:
        band, column = divmod(firsts.index(key[0]), columns)
        places[key] = band * len(others) + others.index(key[1:]), column
    return places


def _new_panels(keys: list[_Key], xlabel: str, ylabel: str) -> list[Axes]:
    import matplotlib.pyplot as plt

    places = _grid(keys)
    rows, columns = np.max(list(places.values()), axis=0) + 1
    width, height = np.multiply(_PANEL_INCHES, (max(columns, 2), rows)) + _MARGIN_INCHES
    figure = plt.figure(figsize=(width, height), layout="constrained")
    # Rows may be of different indices, which have scales of their own.
    grid = figure.subplots(rows, columns, squeeze=False, sharey="row")
    drawn = [
        axes(grid[places[key]], xlabel, ylabel * (places[key][1] == 0)) for key in keys
    ]
    for unused in set(grid.flat) - set(drawn):
        unused.remove()
    return drawn


def _draw_panel(
    ax: Axes, curves: dict[_Key, list[Figure]], labels: dict[_Key, str], x: str
) -> None:
    """A curve has its colour and its marker by its place among the `labels`."""
    is_size = x in ("n", "versus_n")
    for key, figures in curves.items():
        number = list(labels).index(key)
        points = sorted((one.factors[x], one.value, one.error) for one in figures)
        places, values, errors = np.array(points, float).T
        if is_size:
            # So that the bars do not hide each other.
            places *= 1 + 0.08 * ((number + 0.5) / len(labels) - 0.5)
        ax.errorbar(
            places,
            values,
            2 * errors,
            color=f"C{number}",
            marker=_MARKERS[number % len(_MARKERS)],
            markersize=4,
            linewidth=1,
            label=labels[key],
        )
    if is_size:
        sizes = sorted({one.factors[x] for one in itertools.chain(*curves.values())})
        ax.set_xscale("log")
        ax.set_xticks(sizes, map(str, sizes))
        ax.minorticks_off()


def _one_legend(drawn: list[Axes]) -> None:
    """Above all the panels, in as many columns as the figure's width holds."""
    figure: Any = drawn[0].figure
    handles: dict[str, Any] = {}
    for ax in drawn:
        own_handles, labels = ax.get_legend_handles_labels()
        handles |= dict(zip(labels, own_handles, strict=True))
    characters = int(13 * figure.get_figwidth())
    columns = max(1, characters // (max(map(len, handles)) + 8))
    figure.legend(
        handles.values(),
        handles,
        loc="outside upper center",
        ncols=even_share(len(handles), columns),
        frameon=False,
        fontsize="small",
    )


def draw_curves(
    figures: list[Figure],
    ylabel: str,
    x: str | None,
    panels: str | Sequence[str] | None,
    ax: Axes | None,
) -> list[Axes]:
    """With bars of two Monte Carlo errors. It gives the axes of each panel."""
    x = x or "n"
    figures = _along(figures, x)
    if panels is None:
        by_panel = _usual_panels(figures, x) if ax is None else []
    else:
        by_panel = read_factors("panels", panels, figures)
    if by_panel and ax is not None:
        raise InputError("Panels need a figure of their own. Leave out ax or panels.")

    by_curve = telling_apart(figures, [x, *by_panel])
    by_curve += [
        one for one in _METHODS if one in figures[0].factors and one not in by_curve
    ]
    by_curve = by_curve or ["index" if "population" in by_panel else "population"]
    labels = {
        key: literal(_name(by_curve, key), 64) for key in _split(figures, by_curve)
    }

    parts = _split(figures, by_panel)
    names = x.replace("_", " "), f"{ylabel} ± 2 mcse"
    drawn = _new_panels(list(parts), *names) if by_panel else [axes(ax, *names)]
    for panel, (key, own) in zip(drawn, parts.items(), strict=True):
        _draw_panel(panel, _split(own, by_curve), labels, x)
        if by_panel:
            lines = (
                _name([factor], (value,))
                for factor, value in zip(by_panel, key, strict=True)
            )
            panel.set_title(
                "\n".join(literal(line, 32) for line in lines), fontsize="medium"
            )
    if by_panel:
        _one_legend(drawn)
    else:
        legend_above(drawn[0])
    return drawn
