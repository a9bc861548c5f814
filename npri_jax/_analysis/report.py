"""An analysis as one HTML page."""

import warnings
from functools import partial
from typing import Any

from npri_jax import plot
from npri_jax._analysis.estimates import Row, attempt
from npri_jax._analysis.findings import Findings
from npri_jax._analysis.groups import RowGroup
from npri_jax._analysis.readings import reading
from npri_jax._errors import InputError
from npri_jax._indices import Share
from npri_jax._output.page import Page
from npri_jax._output.tables import split_by

_MAX_CURVES = 10
_MAX_BANDS = 4
_MAX_INTERVALS = 60
_DIAGNOSTICS = {
    "Density": plot.gamma_histogram,
    "Distribution function": plot.gamma_ecdf,
    "Residuals": plot.gamma_qq,
}


def _cut(page: Page, items: list[Any], limit: int, what: str) -> list[Any]:
    if len(items) > limit:
        page.paragraph(f"The first {limit} of {len(items):,} {what} are shown.")
    return items[:limit]


def _deciles(findings: Findings, group: RowGroup) -> Row:
    def compute() -> Row:
        shares = (
            findings.calculator.value(
                Share(k / 10, (k + 1) / 10), group, estimator=None
            )
            for k in range(10)
        )
        return {str(k): f"{100 * share:.1f}" for k, share in enumerate(shares, 1)}

    return {"group": group.label} | attempt(compute)


def _curves(
    findings: Findings, groups: list[RowGroup], has_bands: bool, by_rank: bool, ax: Any
) -> None:
    settings = findings.calculator.settings
    for group in groups:
        label = group.label if settings.choice.by else None
        signed = settings.choice.negative == "keep"
        draw = partial(
            plot.lorenz,
            **group.parts[0].arguments(by_rank),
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


def _figures(
    page: Page,
    findings: Findings,
    groups: list[RowGroup],
    estimated: dict[str, list[Row]],
) -> None:
    page.heading("Distribution and intervals")
    curves = _cut(page, groups, _MAX_CURVES, "Lorenz curves")
    is_imputed = len(findings.whole.parts) > 1
    has_bands = len(curves) <= _MAX_BANDS and not is_imputed
    level = f"{100 * findings.calculator.settings.confidence_level:g}%"
    remarks = f", with a pointwise {level} band" * has_bands
    remarks += " of the first imputation" * is_imputed
    draw = partial(_curves, findings, curves, has_bands)
    figures = [(f"Lorenz curve{remarks}", partial(draw, False))]
    if findings.rank is not None:
        caption = f"Concentration curve by {findings.rank}{remarks}"
        figures.append((caption, partial(draw, True)))
    shown = [
        row
        for group in _cut(page, groups, _MAX_INTERVALS, "groups' intervals")
        for row in estimated[group.label]
    ]
    panels = (
        split_by(shown, "index")
        if len(findings.groups) > 1
        else {"Estimates and intervals": shown}
    )
    page.figures(
        figures
        + [(name, partial(plot.intervals, rows)) for name, rows in panels.items()],
        height=max(3.4, 0.2 * max(map(len, panels.values()))),
    )
    for group in _cut(
        page,
        [g for g in groups if estimated[g.label][0].get("gamma_shape")],
        _MAX_CURVES,
        "gamma fits",
    ):
        page.heading(
            f"Gamma fit: {group.label}" if len(findings.groups) > 1 else "Gamma fit"
        )
        part = group.parts[0]
        page.figures(
            [
                (name, partial(draw, part.values, **part.masses))
                for name, draw in _DIAGNOSTICS.items()
            ]
        )


def _contributions(page: Page, findings: Findings) -> None:
    shown = [
        row
        for row in findings.sources
        if row["part"] == "contribution" and row["estimate"] is not None
    ]
    if not shown:
        return

    def draw(rows: list[Row], ax: Any) -> None:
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
    panels = _cut(page, by_group, _MAX_CURVES, "groups' sources")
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


def report_page(title: str, findings: Findings, notes: list[str]) -> str:
    page = Page(title)
    page.heading("What was read")
    page.items(notes)
    page.heading("The design")
    page.paragraph(
        findings.design() or "The rows are taken as independent draws of equal weight."
    )
    page.heading("Results")
    for caption, table in findings.sections():
        page.paragraph(caption.removesuffix(findings.design()))
        page.table(table)
    page.heading("How to read the indices")
    page.items(
        [f"{index}: {reading(index)}" for index in findings.calculator.settings.indices]
    )
    estimated = split_by(
        [row for row in findings.rows if row["estimate"] is not None], "group"
    )
    drawn = [
        group for group in findings.groups if group.label in estimated and group.n > 1
    ]
    # With --deciles, the results have a fuller table of them.
    if drawn and not findings.deciles:
        page.heading("Shares by decile")
        page.paragraph(
            "The percentage of the total that each tenth holds, poorest first."
        )
        listed = [findings.whole] * (len(findings.groups) > 1) + _cut(
            page, drawn, _MAX_INTERVALS, "groups"
        )
        page.table([_deciles(findings, group) for group in listed])
    if drawn:
        _figures(page, findings, drawn, estimated)
    _contributions(page, findings)
    return page.html()
