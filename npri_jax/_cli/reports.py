"""The page that `npri simulate --report` writes."""

from functools import partial
from typing import Any

from npri_jax import plot
from npri_jax._output.page import Page
from npri_jax._output.tables import split_by
from npri_jax._study.printing import tables


def study_page(
    caption: str, rows: list[dict[str, Any]], confidence_level: float | None
) -> str:
    """With several estimators, each population has plots of its own."""
    page = Page("Monte Carlo study")
    page.paragraph(caption)
    for index, of_index in split_by(rows, "index").items():
        compares = "relative_mse" in of_index[0]
        for population, part in (
            split_by(of_index, "population").items() if compares else [("", of_index)]
        ):
            page.heading(f"{index} under {population}" if compares else index)
            for title, table in tables(part):
                page.paragraph(title)
                page.table(table)
            plots = [
                ("Bias", partial(plot.bias, part)),
                ("RMSE", partial(plot.rmse, part)),
            ]
            plots += [
                (
                    "MSE, relative to the first estimator's",
                    partial(plot.relative_mse, part),
                )
            ] * compares
            for name, cells in (
                split_by(part, "population").items()
                if confidence_level is not None
                else ()
            ):
                plots += [
                    (
                        f"Coverage, {name}",
                        partial(
                            plot.coverage, cells, confidence_level=confidence_level or 0
                        ),
                    )
                ]
            page.figures(list(plots), height=3.9)
    return page.html()
