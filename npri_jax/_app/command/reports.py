"""The page that `npri simulate --report` writes."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from npri_jax import plot
from npri_jax._app.internals import (
    ResultRow,
    names_of_intervals,
    names_of_tests,
    tables,
)
from npri_jax._base.output.page import Page
from npri_jax._base.output.tables import split_by


def _plots(
    rows: list[ResultRow], confidence_level: float
) -> list[tuple[str, Callable[..., Any]]]:
    """With their titles. Coverage and power have one for each population."""
    plots: list[tuple[str, Callable[..., Any]]] = [
        ("Bias", partial(plot.bias, rows)),
        ("RMSE", partial(plot.rmse, rows)),
    ]
    if "relative_mse" in rows[0]:
        title = "MSE, relative to the first estimator's"
        plots.append((title, partial(plot.relative_mse, rows)))
    for population, own in split_by(rows, "population").items():
        first = own[0]
        if names_of_intervals(first):
            draw = partial(plot.coverage, own, confidence_level=confidence_level)
            plots.append((f"Coverage, {population}", draw))
        if not names_of_tests(first):
            continue
        for versus, against in split_by(own, "versus").items():
            difference = against[0]["true_difference"]
            is_known = difference is not None and not math.isnan(difference)
            rate = ("Power" if difference else "Size") if is_known else "Rejections"
            draw = partial(plot.power, against, confidence_level=confidence_level)
            plots.append((f"{rate}, {population} against {versus}", draw))
    return plots


def study_page(caption: str, rows: list[ResultRow], confidence_level: float) -> str:
    """With several estimators, each population has a section of its own."""
    page = Page("Monte Carlo study")
    page.paragraph(caption)
    for index, of_index in split_by(rows, "index").items():
        sections = {index: of_index}
        if "relative_mse" in of_index[0]:
            by_population = split_by(of_index, "population").items()
            sections = {f"{index} under {name}": own for name, own in by_population}
        for heading, own in sections.items():
            page.heading(heading)
            for title, table in tables(own):
                page.paragraph(title)
                page.table(table)
            page.figures(_plots(own, confidence_level), height=3.9)
    return page.html()
