"""An analysis as one HTML page."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

from npri_jax import Share, plot
from npri_jax._app.analysis.findings import Findings
from npri_jax._app.analysis.groups import RowGroup
from npri_jax._app.analysis.rows import Row, attempt
from npri_jax._app.internals import reading_of
from npri_jax._base.arrays.library import T
from npri_jax._base.errors import InputError
from npri_jax._base.output.page import Page
from npri_jax._base.output.tables import split_by

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More than these would make a plot unreadable.
_MAX_CURVES = 10
_MAX_BANDS = 4
_MAX_INTERVALS = 60
_DIAGNOSTICS = {
    "Density": plot.gamma_histogram,
    "Distribution function": plot.gamma_ecdf,
    "Residuals": plot.gamma_qq,
}


def _first(page: Page, items: list[T], limit: int, what: str) -> list[T]:
    """At most so many of the items. The page says so if there were more."""
    if len(items) > limit:
        page.paragraph(f"The first {limit} of {len(items):,} {what} are shown.")
    return items[:limit]


def _deciles(findings: Findings, group: RowGroup) -> Row:
    def compute() -> Row:
        row = {}
        for number in range(1, 11):
            tenth = Share((number - 1) / 10, number / 10)
            share = findings.calculator.value(tenth, group, estimator=None)
            row[str(number)] = f"{100 * share:.1f}"
        return row

    return {"group": group.label} | attempt(compute)


def _curves(
    findings: Findings,
    groups: list[RowGroup],
    has_bands: bool,
    by_rank: bool,
    ax: "Axes",
) -> None:
    settings = findings.calculator.settings
    for group in groups:
        label = group.label if settings.choice.by else None
        signed = settings.choice.negative == "keep"
        draw = partial(
            plot.lorenz,
            **group.copies[0].arguments(by_rank),
            allow_negative=signed,
            label=label,
            ax=ax,
        )
        try:
            with warnings.catch_warnings():
                # Where the poorest hold nothing, the band rightly has no width.
                warnings.filterwarnings("ignore", ".* no deletion moves the estimate")
                draw(confidence_level=settings.confidence_level if has_bands else None)
        except InputError:  # the group's row says why it has no interval
            draw(confidence_level=None)


def _contributions(page: Page, findings: Findings) -> None:
    shown = [
        row
        for row in findings.sources
        if row["part"] == "contribution" and row["estimate"] is not None
    ]
    if not shown:
        return

    def draw(rows: list[Row], ax: "Axes") -> None:
        named = [row | {"index": row["source"]} for row in rows]
        plot.intervals(named, ax=ax)
        ax.axvline(0, color="0.6", linewidth=1, linestyle="--")
        ax.set_xlabel("contribution to the Gini, and interval")

    page.heading("The Gini by source")
    page.paragraph(
        "A contribution is the source's share of the total, times its concentration "
        "index when people are ranked by the sum. A negative one offsets the others."
    )
    by_group = list(split_by(shown, "group").items())
    panels = _first(page, by_group, _MAX_CURVES, "groups' sources")
    has_groups = bool(findings.calculator.settings.choice.by)
    page.figures(
        [
            (
                f"Contributions: {label}" if has_groups else "Contributions",
                partial(draw, rows),
            )
            for label, rows in panels
        ],
        height=max(2.4, 0.3 * len(panels[0][1])),
    )


def _decile_table(page: Page, findings: Findings, groups: list[RowGroup]) -> None:
    page.heading("Shares by decile")
    page.paragraph("The percentage of the total that each tenth holds, poorest first.")
    shown = _first(page, groups, _MAX_INTERVALS, "groups")
    if len(findings.groups) > 1:
        shown = [findings.whole, *shown]
    page.table([_deciles(findings, group) for group in shown])


def _curves_and_intervals(
    page: Page,
    findings: Findings,
    groups: list[RowGroup],
    estimated: dict[str, list[Row]],
) -> None:
    page.heading("Distribution and intervals")
    with_curves = _first(page, groups, _MAX_CURVES, "Lorenz curves")
    is_imputed = len(findings.whole.copies) > 1
    has_bands = len(with_curves) <= _MAX_BANDS and not is_imputed
    remark = ""
    if has_bands:
        level = 100 * findings.calculator.settings.confidence_level
        remark = f", with a pointwise {level:g}% band"
    elif is_imputed:
        remark = " of the first imputation"

    draw = partial(_curves, findings, with_curves, has_bands)
    figures: list[tuple[str, Callable[..., object]]] = []
    figures.append((f"Lorenz curve{remark}", partial(draw, False)))
    if findings.rank is not None:
        caption = f"Concentration curve by {findings.rank}{remark}"
        figures.append((caption, partial(draw, True)))

    with_intervals = _first(page, groups, _MAX_INTERVALS, "groups' intervals")
    rows = [row for group in with_intervals for row in estimated[group.label]]
    if len(findings.groups) > 1:
        panels = split_by(rows, "index")
    else:
        panels = {"Estimates and intervals": rows}
    figures += [(name, partial(plot.intervals, own)) for name, own in panels.items()]
    # In inches, with room for each row of the longest panel.
    height = max(3.4, 0.2 * max(map(len, panels.values())))
    page.figures(figures, height=height)


def _gamma_fits(
    page: Page,
    findings: Findings,
    groups: list[RowGroup],
    estimated: dict[str, list[Row]],
) -> None:
    fitted = [group for group in groups if estimated[group.label][0].get("gamma_shape")]
    for group in _first(page, fitted, _MAX_CURVES, "gamma fits"):
        page.heading(
            f"Gamma fit: {group.label}" if len(findings.groups) > 1 else "Gamma fit"
        )
        copy = group.copies[0]
        page.figures(
            [
                (name, partial(draw, copy.values, **copy.masses))
                for name, draw in _DIAGNOSTICS.items()
            ]
        )


def report_page(title: str, findings: Findings, notes: list[str]) -> str:
    page = Page(title)
    page.heading("What was read")
    page.items(notes)

    design = findings.design()
    page.heading("The design")
    page.paragraph(design or "The rows are taken as independent draws of equal weight.")

    page.heading("Results")
    for caption, table in findings.sections():
        page.paragraph(caption.removesuffix(design))
        page.table(table)

    page.heading("How to read the indices")
    indices = findings.calculator.settings.indices
    page.items([f"{index}: {reading_of(index)}" for index in indices])

    with_estimates = [row for row in findings.rows if row["estimate"] is not None]
    estimated = split_by(with_estimates, "group")
    drawn = [
        group for group in findings.groups if group.label in estimated and group.n > 1
    ]
    if drawn:
        # With --deciles, the results have a fuller table of them.
        if not findings.deciles:
            _decile_table(page, findings, drawn)
        _curves_and_intervals(page, findings, drawn, estimated)
        _gamma_fits(page, findings, drawn, estimated)
    _contributions(page, findings)
    return page.html()
