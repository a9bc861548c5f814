"""What an analysis found, and the captioned tables that show it to people."""

import dataclasses
import decimal

from npri_jax._analysis.estimates import DIFFERENCES, RESULTS, Calculator, Row
from npri_jax._analysis.fits import FIT_COLUMNS, PARAMETRIC_COLUMNS
from npri_jax._analysis.groups import RowGroup
from npri_jax._input.surveys import parsed_of
from npri_jax._options import BOOTSTRAP_METHODS
from npri_jax._output.tables import Section, with_footnotes
from npri_jax._samples.designs import Replicates, Units

_SIDES = {
    "two-sided": "",
    "less": ", upper limit only",
    "greater": ", lower limit only",
}
_FROM_A_SUMMARY = (
    " From a summary: each estimate is within error_bound of the exact one."
)


def only(rows: list[Row], *columns: str) -> list[Row]:
    return [{name: row[name] for name in columns} for row in rows]


def _bound_text(bound: float | None) -> str | None:
    """Rounded upwards to two digits. Five decimals would show it as zero."""
    if bound is None:
        return None
    upwards = decimal.Context(prec=2, rounding=decimal.ROUND_UP)
    return f"{float(upwards.create_decimal_from_float(bound)):.1e}"


def _estimates_table(rows: list[Row], *columns: str) -> list[Row]:
    """These columns; the error bound, if the rows are from a summary; and the note."""
    return [
        {name: row[name] for name in columns}
        | {"error_bound": _bound_text(row.get("error_bound")), "note": row["note"]}
        for row in rows
    ]


@dataclasses.dataclass(frozen=True)
class Findings:
    calculator: Calculator
    roles: dict[str, str]
    whole: RowGroup
    groups: list[RowGroup]
    rows: list[Row]
    parts: list[Row]
    """Of the decompositions."""
    base: RowGroup | None
    deciles: list[Row]
    rank: str | None = None
    """The name of the column of ranks."""
    sources: list[Row] = dataclasses.field(default_factory=list)

    def design(self) -> str:
        """In words."""
        texts = [f"{role.capitalize()}: {name}." for role, name in self.roles.items()]
        parts = self.whole.parts
        design = parsed_of(parts[0].survey.design).survey
        if isinstance(design, Units):
            strata = f" in {(design.sizes > 0).sum():,} strata" * (
                len(design.sizes) > 1
            )
            lonely = f", lone ones by {design.lonely!r}" * (design.lonely != "raise")
            texts.append(
                f"The design has {design.sizes.sum():,} units{strata}{lonely}."
            )
        elif isinstance(design, Replicates):
            kind = self.calculator.settings.choice.replication.kind or "given"
            scales = " to ".join(
                dict.fromkeys(
                    f"{scale:.6g}"
                    for scale in (design.scales.min(), design.scales.max())
                )
            )
            texts.append(
                f"The design has {len(design.scales):,} {kind} replicates, of scale "
                f"{scales}."
            )
        if design is not None and (
            len(self.groups) > 1 or len(parts[0].positions) < design.length
        ):
            texts.append("Each result is for a domain of the whole survey.")
        return " ".join(
            texts
            + [f"{len(parts)} imputations are combined by Rubin's rules."]
            * (len(parts) > 1)
        )

    def _methods(self) -> list[str]:
        used = {row["interval"] for row in self.rows if row["low"] is not None} or {
            self.calculator.method
        }
        return sorted(used, key=lambda name: (name != self.calculator.method, name))

    def _caption(self) -> str:
        settings = self.calculator.settings
        asked = self.calculator.method
        methods = self._methods()
        resampled = (
            f" bootstrap ({settings.resamples:,} resamples, seed {settings.seed})"
        )
        used = " or ".join(
            name
            + resampled * (name in (*BOOTSTRAP_METHODS, "parametric", "pareto-tail"))
            for name in methods
        )
        why = (
            ", where too few units or values decide the error to studentize a bootstrap"
        )
        used += why * (asked == "studentized" and methods[-1].endswith("jackknife"))
        by_name: dict[str, list[str]] = {}
        for index in settings.indices:
            by_name.setdefault(self.calculator.name(index), []).append(str(index))
        first, *others = sorted(by_name, key=lambda name: name == "plug-in")
        estimators = "; ".join(
            [first, *(f"{name} for {', '.join(by_name[name])}" for name in others)]
        )
        interval = (
            f"{100 * settings.confidence_level:g}% {used}{_SIDES[settings.alternative]}"
        )
        ranked = "" if self.rank is None else f" Ranked by: {self.rank}."
        binned = _FROM_A_SUMMARY if settings.choice.is_streamed else ""
        return (
            f"Column: {self.calculator.column}.{ranked}{binned} "
            f"Estimator: {estimators}. "
            f"Interval: {interval}. {self.design()}"
        ).strip()

    def _table_of_parts(
        self, caption: str, rows: list[Row], *labels: str
    ) -> list[Section]:
        """Of deciles or of sources, if there are any. It names its own intervals."""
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

    def sections(self) -> list[Section]:
        mixed = ["interval"] * (len(self._methods()) > 1)
        found = with_footnotes(
            self._caption(),
            _estimates_table(self.rows, "group", "index", "n", *RESULTS, *mixed),
        )
        if self.base is not None:
            rows = [row for row in self.rows if row["difference"] is not None]
            rows = [
                {
                    k.removeprefix("difference_"): row[k]
                    for k in ("group", "index", *DIFFERENCES)
                }
                for row in rows
            ]
            found.append(
                (
                    f"Each group less {self.base.label}, with the p-value for no "
                    "difference.",
                    rows,
                )
            )
        if self.parts:
            rows = [row | {"errors": row["interval"]} for row in self.parts]
            rows = only(
                rows, "index", "part", "estimate", "standard_error", "errors", "note"
            )
            found += with_footnotes(
                "Inequality within the groups, and between their means.", rows
            )
        found += self._rank_sections()
        if any(row.get("gamma_shape") for row in self.rows):
            fits = list(
                {
                    row["group"]: row for row in only(self.rows, "group", *FIT_COLUMNS)
                }.values()
            )
            found.append(
                (
                    "Gamma fit by maximum likelihood. A small p-value speaks against "
                    "the gamma model.",
                    fits,
                )
            )
            values = only(self.rows, "group", "index", *PARAMETRIC_COLUMNS)
            found.append(
                (
                    "Each index at the fitted shape, with its parametric interval.",
                    values,
                )
            )
        return found
