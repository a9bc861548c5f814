"""Running an analysis, and the captioned tables that show it to people."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from npri_jax._analysis.estimates import DIFFERENCES, RESULTS, Calculator, Row, joined
from npri_jax._analysis.fits import FIT_COLUMNS, PARAMETRIC_COLUMNS, fit_columns, parametric_columns
from npri_jax._analysis.groups import Group, Part, make_groups
from npri_jax._analysis.settings import Settings
from npri_jax._errors import InputError
from npri_jax._indices import functional_of
from npri_jax._input.surveys import parsed_of
from npri_jax._output.progress import progress_bar
from npri_jax._output.tables import Section, with_footnotes
from npri_jax._samples.designs import Replicates, Units
from npri_jax._samples.sample import Sample
from npri_jax._schedule import resampling_each_of
from npri_jax._verbs.intervals import BOOTSTRAP_METHODS
from npri_jax._verbs.pareto_tail import looks_heavy

if TYPE_CHECKING:
    from npri_jax._analysis.selection import Selection
    from npri_jax._files.source import Note

_SIDES = {"two-sided": "", "less": ", upper limit only", "greater": ", lower limit only"}


@dataclasses.dataclass(frozen=True)
class Findings:
    calculator: Calculator
    roles: dict[str, str]
    whole: Group
    groups: list[Group]
    rows: list[Row]
    parts: list[Row]
    """Of the decompositions."""
    base: Group | None

    def design(self) -> str:
        """In words."""
        texts = [f"{role.capitalize()}: {name}." for role, name in self.roles.items()]
        parts = self.whole.parts
        design = parsed_of(parts[0].survey.design).survey
        if isinstance(design, Units):
            strata = f" in {(design.sizes > 0).sum():,} strata" * (len(design.sizes) > 1)
            lonely = f", lone ones by {design.lonely!r}" * (design.lonely != "raise")
            texts.append(f"The design has {design.sizes.sum():,} units{strata}{lonely}.")
        elif isinstance(design, Replicates):
            kind = self.calculator.settings.choice.replication.kind or "given"
            texts.append(f"The design has {len(design.scales):,} {kind} replicates, of scale {design.scales[0]:.6g}.")
        if design is not None and (len(self.groups) > 1 or len(parts[0].positions) < design.length):
            texts.append("Each result is for a domain of the whole survey.")
        return " ".join(texts + [f"{len(parts)} imputations are combined by Rubin's rules."] * (len(parts) > 1))

    def _methods(self) -> list[str]:
        used = {row["interval"] for row in self.rows if row["low"] is not None} or {self.calculator.method}
        return sorted(used, key=lambda name: (name != self.calculator.method, name))

    def _caption(self) -> str:
        settings, asked, methods = self.calculator.settings, self.calculator.method, self._methods()
        resampled = f" bootstrap ({settings.resamples:,} resamples, seed {settings.seed})"
        used = " or ".join(
            name + resampled * (name in (*BOOTSTRAP_METHODS, "parametric", "pareto-tail")) for name in methods
        )
        why = ", where too few units or values decide the error to studentize a bootstrap"
        used += why * (asked == "studentized" and methods[-1].endswith("jackknife"))
        by_name: dict[str, list[str]] = {}
        for index in settings.indices:
            by_name.setdefault(self.calculator.name(index), []).append(str(index))
        first, *others = sorted(by_name, key=lambda name: name == "plug-in")
        estimators = "; ".join([first, *(f"{name} for {', '.join(by_name[name])}" for name in others)])
        interval = f"{100 * settings.confidence_level:g}% {used}{_SIDES[settings.alternative]}"
        return (
            f"Column: {self.calculator.column}. Estimator: {estimators}. Interval: {interval}. {self.design()}".strip()
        )

    def sections(self) -> list[Section]:
        def only(rows: list[Row], *columns: str) -> list[Row]:
            return [{name: row[name] for name in columns} for row in rows]

        mixed = ["interval"] * (len(self._methods()) > 1)
        found = with_footnotes(self._caption(), only(self.rows, "group", "index", "n", *RESULTS, *mixed, "note"))
        if self.base is not None:
            rows = [row for row in self.rows if row["difference"] is not None]
            rows = [{k.removeprefix("difference_"): row[k] for k in ("group", "index", *DIFFERENCES)} for row in rows]
            found.append((f"Each group less {self.base.label}, with the p-value for no difference.", rows))
        if self.parts:
            rows = [row | {"errors": row["interval"]} for row in self.parts]
            rows = only(rows, "index", "part", "estimate", "standard_error", "errors", "note")
            found += with_footnotes("Inequality within the groups, and between their means.", rows)
        if any(row.get("gamma_shape") for row in self.rows):
            fits = list({row["group"]: row for row in only(self.rows, "group", *FIT_COLUMNS)}.values())
            found.append(("Gamma fit by maximum likelihood. A small p-value speaks against the gamma model.", fits))
            values = only(self.rows, "group", "index", *PARAMETRIC_COLUMNS)
            found.append(("Each index at the fitted shape, with its parametric interval.", values))
        return found


def _base(groups: list[Group], versus: str | None) -> Group | None:
    from npri_jax._analysis.conditions import match_key
    from npri_jax._files.table import near

    if versus is None:
        return None
    found = [g for g in groups if g.label == versus] or [g for g in groups if match_key(g.label) == match_key(versus)]
    if len(found) != 1:
        raise InputError(f"--versus {versus!r} names no one group. {near(versus, [group.label for group in groups])}")
    return found[0]


def _alike(groups: list[Group]) -> list[list[str]]:
    from npri_jax._files.cells import fold

    spellings: dict[str, list[str]] = {}
    for group in groups:
        spellings.setdefault(fold(group.label).rstrip("."), []).append(group.label)
    return [labels for labels in spellings.values() if len(labels) > 1][:3]


def _heavy_tails(groups: list[Group], settings: Settings) -> str | None:
    def exponent(part: Part) -> float | None:
        masses = part.masses
        x = (
            np.repeat(part.values, masses["counts"].astype(int))
            if "counts" in masses and part.n < 1e7
            else part.present()
        )
        weights = masses["weights"][masses["weights"] > 0][x > 0] if "weights" in masses else None
        return looks_heavy(Sample(x[x > 0], weights=weights, is_sorted=True)) if (x > 0).sum() > 2 else None

    heavy = [(found, group.label) for group in groups if (found := exponent(group.parts[0]))]
    if not heavy:
        return None
    (least, label), choice = min(heavy), settings.choice
    where = f" in {len(heavy):,} of the {len(groups):,} groups, most in {label!r}" * (len(groups) > 1)
    can = not (choice.has_design or choice.negative == "keep" or "imputations" in choice.roles)
    advice = "--interval pareto-tail allows for that." if can else "No method here allows for that under this design."
    return (
        f"The upper tail looks heavy{where}, with a Pareto exponent of about {least:.1f}. Estimates then tend to "
        f"understate inequality, and these intervals cover too rarely. {advice}"
    )


def _group_rows(calculator: Calculator, group: Group, base: Group | None) -> list[Row]:
    fit, rows = fit_columns(calculator, group) if calculator.settings.fit_gamma else {}, []
    for index in calculator.settings.indices:
        difference = {} if base is None else calculator.difference(index, group, base)
        parametric = parametric_columns(calculator, index, group, fit.get("gamma_shape"))
        rows.append(joined(calculator.row(index, group), difference, fit, parametric))
    return rows


def find(selection: "Selection", settings: Settings, note: "Note", doubt: "Note") -> Findings:
    whole, groups = make_groups(selection, settings.choice)
    base, has_design = _base(groups, settings.versus), settings.choice.has_design
    split = [index for index in settings.indices if settings.decompose and functional_of(index).splitter()]
    if settings.decompose and not split:
        raise InputError("--decompose needs an index that is a sum of parts: gini, theil, mld or entropy.")
    if "imputations" in selection.roles and len(sizes := sorted(part.n for part in whole.parts)) < 2:
        raise InputError(f"--imputations needs at least two, and {selection.roles['imputations']!r} has one value.")
    if "imputations" in selection.roles and sizes[0] < 0.9 * sizes[-1]:
        doubt(f"The imputations have {sizes[0]:,} to {sizes[-1]:,} rows in use. Each must hold the whole sample.")
    for alike in _alike(groups):
        doubt(f"The groups {' and '.join(map(repr, alike))} differ only in spelling, but are analysed apart.")
    lengths = [len(part.survey.x if has_design else part.positions) for group in groups for part in group.parts]
    calculator, rows = Calculator(settings, settings.method_for(max(lengths)), selection.column), []
    bar = progress_bar("Analysing", None if len(groups) > 1 else False, len(groups))
    with bar as advance, resampling_each_of([len(group.parts[0].positions) for group in groups], settings.resamples):
        for done, group in enumerate(groups, 1):
            rows += _group_rows(calculator, group, base)
            advance(done)
    if not settings.choice.by and all(row["estimate"] is None for row in rows):
        first = rows[0]
        raise InputError(
            f"Column {selection.column!r} gives no {first['index']} with n = {first['n']}: {first['note']}"
        )
    if calculator.method != "pareto-tail" and (remark := _heavy_tails(groups, settings)):
        note(remark)
    parts = [row for index in split for row in calculator.decomposition(index, whole)]
    return Findings(calculator, selection.roles, whole, groups, rows, parts, base)
