"""What an analysis found, and the captioned tables that show it to people."""

import dataclasses
import decimal
from collections.abc import Sequence

from npri_jax._app.analysis.estimates import Calculator
from npri_jax._app.analysis.fits import FIT_COLUMNS, PARAMETRIC_COLUMNS
from npri_jax._app.analysis.groups import RowGroup
from npri_jax._app.analysis.rows import DIFFERENCES, RESULTS, Row
from npri_jax._app.internals import Replicates, Units, parsed_of
from npri_jax._base.options import BOOTSTRAP_METHODS
from npri_jax._base.output.tables import Section, with_footnotes
from npri_jax._stored import stored

_SIDES = {
    "two-sided": "",
    "less": ", upper limit only",
    "greater": ", lower limit only",
}


def with_columns(rows: list[Row], *columns: str) -> list[Row]:
    return [{name: row[name] for name in columns} for row in rows]


def _bound_text(bound: float | None) -> str | None:
    """An error bound, rounded upwards to two digits. Five decimals would show it as
    0."""
    if bound is None:
        return None
    upwards = decimal.Context(prec=2, rounding=decimal.ROUND_UP)
    return f"{float(upwards.create_decimal_from_float(bound)):.1e}"


def _estimates_table(rows: Sequence[Row], *columns: str) -> list[Row]:
    """These columns; the error bound, if the rows are from a summary; and the note."""
    return [
        {name: row[name] for name in columns}
        | {"error_bound": _bound_text(row.get("error_bound")), "note": row["note"]}
        for row in rows
    ]


def _units_text(design: Units) -> str:
    text = f"The design has {design.sizes.sum():,} units"
    if len(design.sizes) > 1:
        text += f" in {(design.sizes > 0).sum():,} strata"
    if design.lonely != "raise":
        text += f", lone ones by {design.lonely!r}"
    return f"{text}."


def _replicates_text(design: Replicates, kind: str) -> str:
    least = f"{design.scales.min():.6g}"
    greatest = f"{design.scales.max():.6g}"
    scales = least if least == greatest else f"{least} to {greatest}"
    return (
        f"The design has {len(design.scales):,} {kind} replicates, of scale {scales}."
    )


@stored
@dataclasses.dataclass(frozen=True)
class Findings:
    calculator: Calculator
    roles: dict[str, str]
    whole: RowGroup
    groups: list[RowGroup]
    rows: list[Row]
    parts: list[Row]
    """The rows of the decompositions."""
    base: RowGroup | None
    """The group that the others are compared with."""
    # An `Analysis` that a release pickled lacks these, and so they have plain defaults.
    deciles: Sequence[Row] = ()
    rank: str | None = None
    """The name of the column of ranks."""
    sources: Sequence[Row] = ()

    def design(self) -> str:
        """The design in words, or no text for independent rows of equal weight."""
        sentences = [
            f"{role.capitalize()}: {name}." for role, name in self.roles.items()
        ]
        copies = self.whole.copies
        design = parsed_of(copies[0].survey.design).survey
        if isinstance(design, Units):
            sentences.append(_units_text(design))
        elif isinstance(design, Replicates):
            kind = self.calculator.settings.choice.replication.kind or "given"
            sentences.append(_replicates_text(design, kind))

        if design is not None:
            leaves_rows_out = len(copies[0].positions) < design.length
            if len(self.groups) > 1 or leaves_rows_out:
                sentences.append("Each result is for a domain of the whole survey.")
        if len(copies) > 1:
            sentences.append(
                f"{len(copies)} imputations are combined by Rubin's rules."
            )
        return " ".join(sentences)

    def _methods(self) -> list[str]:
        """The methods that gave the intervals, with the one that was asked for
        first."""
        asked = self.calculator.method
        used = {row["interval"] for row in self.rows if row["low"] is not None}
        return sorted(used or {asked}, key=lambda name: (name != asked, name))

    def _intervals_text(self) -> str:
        settings = self.calculator.settings
        methods = self._methods()

        def described(method: str) -> str:
            if method not in (*BOOTSTRAP_METHODS, "parametric", "pareto-tail"):
                return method
            details = f"{settings.resamples:,} resamples, seed {settings.seed}"
            return f"{method} bootstrap ({details})"

        text = " or ".join(map(described, methods))
        if self.calculator.method == "studentized" and methods[-1].endswith(
            "jackknife"
        ):
            text += (
                ", where too few units or values decide the error to studentize a "
                "bootstrap"
            )
        return (
            f"{100 * settings.confidence_level:g}% {text}{_SIDES[settings.alternative]}"
        )

    def _estimators_text(self) -> str:
        """The main estimator, and then each other with the indices that it serves."""
        indices_by_name: dict[str, list[str]] = {}
        for index in self.calculator.settings.indices:
            indices_by_name.setdefault(self.calculator.name(index), []).append(
                str(index)
            )
        main, *others = sorted(indices_by_name, key=lambda name: name == "plug-in")
        exceptions = [
            f"{name} for {', '.join(indices_by_name[name])}" for name in others
        ]
        return "; ".join([main, *exceptions])

    def _caption(self) -> str:
        sentences = [f"Column: {self.calculator.column}."]
        if self.rank is not None:
            sentences.append(f"Ranked by: {self.rank}.")
        if self.calculator.settings.choice.is_streamed:
            sentences.append(
                "From a summary: each estimate is within error_bound of the exact one."
            )
        sentences.append(f"Estimator: {self._estimators_text()}.")
        sentences.append(f"Interval: {self._intervals_text()}.")
        sentences.append(self.design())
        return " ".join(sentences).strip()

    def _table_of_parts(
        self, caption: str, rows: Sequence[Row], *labels: str
    ) -> list[Section]:
        """The table of deciles or of sources, if there is one. It names its own
        intervals."""
        if not rows:
            return []
        settings = self.calculator.settings
        used = {row["interval"] for row in rows if row["low"] is not None}
        methods = " or ".join(sorted(used)) or "none"
        level = f"{100 * settings.confidence_level:g}%"
        interval = f"Interval: {level} {methods}{_SIDES[settings.alternative]}."
        table = _estimates_table(rows, "group", *labels, *RESULTS)
        return with_footnotes(f"{caption} {interval}", table)

    def _rank_sections(self) -> list[Section]:
        first = "poorest" if self.rank is None else f"lowest {self.rank}"
        of_deciles = f"The share of the total that each tenth holds, {first} first."
        of_sources = (
            "The Gini of the sources' sum, which their contributions add up to."
        )
        return [
            *self._table_of_parts(of_deciles, self.deciles, "part"),
            *self._table_of_parts(of_sources, self.sources, "source", "part"),
        ]

    def _estimate_sections(self) -> list[Section]:
        columns = ["group", "index", "n", *RESULTS]
        if len(self._methods()) > 1:
            columns.append("interval")
        return with_footnotes(self._caption(), _estimates_table(self.rows, *columns))

    def _difference_sections(self) -> list[Section]:
        if self.base is None:
            return []
        columns = ("group", "index", *DIFFERENCES)
        table = [
            {name.removeprefix("difference_"): row[name] for name in columns}
            for row in self.rows
            if row["difference"] is not None
        ]
        caption = (
            f"Each group less {self.base.label}, with the p-value for no difference."
        )
        return [(caption, table)]

    def _decomposition_sections(self) -> list[Section]:
        if not self.parts:
            return []
        rows = [row | {"errors": row["interval"]} for row in self.parts]
        table = with_columns(
            rows, "index", "part", "estimate", "standard_error", "errors", "note"
        )
        return with_footnotes(
            "Inequality within the groups, and between their means.", table
        )

    def _gamma_sections(self) -> list[Section]:
        if not any(row.get("gamma_shape") for row in self.rows):
            return []
        # Each of a group's rows repeats its fit.
        fits = with_columns(self.rows, "group", *FIT_COLUMNS)
        one_for_each_group = list({row["group"]: row for row in fits}.values())
        of_fits = (
            "Gamma fit by maximum likelihood. A small p-value speaks against the gamma "
            "model."
        )
        of_values = "Each index at the fitted shape, with its parametric interval."
        values = with_columns(self.rows, "group", "index", *PARAMETRIC_COLUMNS)
        return [(of_fits, one_for_each_group), (of_values, values)]

    def sections(self) -> list[Section]:
        return [
            *self._estimate_sections(),
            *self._difference_sections(),
            *self._decomposition_sections(),
            *self._rank_sections(),
            *self._gamma_sections(),
        ]
