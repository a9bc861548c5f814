"""The pages that --report writes."""

from functools import partial
from typing import TYPE_CHECKING, Any

from npri_jax import plot
from npri_jax._cli.analysis import Row, masses
from npri_jax._output.page import Page

if TYPE_CHECKING:
    from npri_jax._files.select import Group

_MAX_CURVES = 10
_MAX_INTERVALS = 60


def _cut(page: Page, items: list[Any], limit: int, what: str) -> list[Any]:
    if len(items) > limit:
        page.paragraph(f"The first {limit} of {len(items):,} {what} are drawn.")
    return items[:limit]


def _split(rows: list[Row], column: str) -> dict[str, list[Row]]:
    parts: dict[str, list[Row]] = {}
    for row in rows:
        parts.setdefault(row[column], []).append(row)
    return parts


def analysis_page(title: str, sections: list[tuple[str, list[Row]]], rows: list[Row], groups: list["Group"]) -> str:
    page = Page(title)
    for caption, table in sections:
        page.paragraph(caption)
        page.table(table)
    page.paragraph("Product, Shannon, Minimum, and Power with p < 1, fall as inequality rises.")
    estimated = _split([row for row in rows if row["estimate"] is not None], "group")
    drawn = [group for group in groups if group.label in estimated]
    if not drawn:
        return page.html()

    def curves(ax: Any) -> None:
        for group in drawn[:_MAX_CURVES]:
            plot.lorenz(group.x, label=group.label if len(groups) > 1 else None, ax=ax, **masses(group))

    page.heading("Distribution and intervals")
    _cut(page, drawn, _MAX_CURVES, "Lorenz curves")
    shown = [row for group in _cut(page, drawn, _MAX_INTERVALS, "groups' intervals") for row in estimated[group.label]]
    panels = _split(shown, "index") if len(groups) > 1 else {"Estimates and intervals": shown}
    page.figures(
        [("Lorenz curve", curves), *((name, partial(plot.intervals, part)) for name, part in panels.items())],
        height=max(3.4, 0.2 * max(map(len, panels.values()))),
    )
    diagnostics = {
        "Density": plot.gamma_histogram,
        "Distribution function": plot.gamma_ecdf,
        "Residuals": plot.gamma_qq,
    }
    fitted = [group for group in drawn if estimated[group.label][0].get("gamma_shape")]
    for group in _cut(page, fitted, _MAX_CURVES, "gamma fits"):
        page.heading(f"Gamma fit: {group.label}" if len(groups) > 1 else "Gamma fit")
        page.figures([(name, partial(draw, group.x, **masses(group))) for name, draw in diagnostics.items()])
    return page.html()


def study_page(caption: str, rows: list[Row], confidence_level: float | None) -> str:
    page = Page("Monte Carlo study")
    page.paragraph(caption)
    for index, part in _split(rows, "index").items():
        page.heading(index)
        page.table([{column: value for column, value in row.items() if column != "index"} for row in part])
        plots = [("Bias", partial(plot.bias, part)), ("RMSE", partial(plot.rmse, part))]
        if confidence_level is not None:
            for population, cells in _split(part, "population").items():
                plots += [(f"Coverage, {population}", partial(plot.coverage, cells, confidence_level=confidence_level))]
        page.figures(list(plots))
    return page.html()
