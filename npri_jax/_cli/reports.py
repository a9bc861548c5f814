"""The page that `npri simulate --report` writes."""

from functools import partial
from typing import Any

from npri_jax import plot
from npri_jax._output.page import Page
from npri_jax._output.tables import split_by


def study_page(caption: str, rows: list[dict[str, Any]], confidence_level: float | None) -> str:
    page = Page("Monte Carlo study")
    page.paragraph(caption)
    for index, part in split_by(rows, "index").items():
        page.heading(index)
        page.table([{column: value for column, value in row.items() if column != "index"} for row in part])
        plots = [("Bias", partial(plot.bias, part)), ("RMSE", partial(plot.rmse, part))]
        if confidence_level is not None:
            for population, cells in split_by(part, "population").items():
                plots += [(f"Coverage, {population}", partial(plot.coverage, cells, confidence_level=confidence_level))]
        page.figures(list(plots))
    return page.html()
