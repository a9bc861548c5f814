"""From the selected rows to findings."""

import dataclasses
import math

import jax
import numpy as np

from npri_jax import Index
from npri_jax._app.analysis.estimates import Calculator
from npri_jax._app.analysis.findings import Findings
from npri_jax._app.analysis.fits import fit_columns, parametric_columns
from npri_jax._app.analysis.groups import GroupCopy, RowGroup, make_groups
from npri_jax._app.analysis.rank_rows import decile_rows, source_rows
from npri_jax._app.analysis.rows import Row, joined
from npri_jax._app.files.source import Note
from npri_jax._app.files.table import near
from npri_jax._app.internals import (
    Decomposable,
    Sample,
    functional_of,
    resampling_each_of,
    tail_of,
)
from npri_jax._app.selection.matching import match_key
from npri_jax._app.selection.selection import Selection
from npri_jax._app.selection.suspects import refuse_alike
from npri_jax._app.settings import Choice, Settings
from npri_jax._base.errors import InputError
from npri_jax._base.options import goes_with, method_option
from npri_jax._base.output.progress import progress_bar


def _base(groups: list[RowGroup], versus: str | None) -> RowGroup | None:
    """The group that --versus names."""
    if versus is None:
        return None
    exact = [group for group in groups if group.label == versus]
    found = exact or [
        group for group in groups if match_key(group.label) == match_key(versus)
    ]
    if len(found) != 1:
        raise InputError(
            f"--versus {versus!r} names no one group. "
            f"{near(versus, [group.label for group in groups])}"
        )
    return found[0]


def _check_the_design(
    selection: Selection, whole: RowGroup, choice: Choice, note: Note
) -> None:
    roles = selection.roles
    if "imputations" in roles and len(whole.copies) < 2:
        raise InputError(
            f"--imputations needs at least two, and {roles['imputations']!r} has one "
            "value."
        )
    if "strata" not in roles:
        return
    strata = selection.frame["strata"].unique()
    refuse_alike("strata", strata, choice.roles["strata"], choice.keep)
    if "fpc" in roles and "weights" not in roles:
        note(
            "With no --weights, each row weighs its stratum's population over its "
            "sample, as --fpc gives them."
        )


def _tail_exponent(copy: GroupCopy) -> float | None:
    """The Pareto exponent of the upper tail, or None unless that looks heavy."""
    masses = copy.masses
    is_kept = np.all([copy.values > 0, *(own > 0 for own in masses.values())], axis=0)
    sample = Sample(copy.values, **masses, repeats=True, is_sorted=True)
    sample = jax.tree.map(lambda vector: vector[is_kept], sample)
    n = sample.n[0]
    if n < 20:
        return None
    (xi,) = tail_of(sample).xi
    # Under an exponential law, Hill's estimate falls only as slowly as this.
    if_exponential = 1 / (math.log(n) / 2 + 0.75)
    return float(1 / xi) if xi > max(0.3, 1.3 * if_exponential) else None


def _heavy_tails(groups: list[RowGroup], settings: Settings) -> str | None:
    """The note for groups whose upper tail looks heavy, if any does."""
    heavy = []
    for group in groups:
        if exponent := _tail_exponent(group.copies[0]):
            heavy.append((exponent, group.label))
    if not heavy:
        return None

    least, label = min(heavy)
    where = ""
    if len(groups) > 1:
        where = f" in {len(heavy):,} of the {len(groups):,} groups, most in {label!r}"
    remedy = method_option("adaptive")
    if all(goes_with(remedy, option) for option in settings.choice.options()):
        advice = "--interval adaptive allows for that."
    else:
        advice = "No method here allows for that under this design."
    return (
        f"The upper tail looks heavy{where}, with a Pareto exponent of about "
        f"{least:.1f}. Estimates then tend to understate inequality, and these "
        f"intervals cover too rarely. {advice}"
    )


def _group_rows(
    calculator: Calculator, group: RowGroup, base: RowGroup | None
) -> list[Row]:
    fit = fit_columns(calculator, group) if calculator.settings.fit_gamma else {}
    rows = []
    for index in calculator.settings.indices:
        difference = {} if base is None else calculator.difference(index, group, base)
        parametric = parametric_columns(
            calculator, index, group, fit.get("gamma_shape")
        )
        rows.append(joined(calculator.row(index, group), difference, fit, parametric))
    return rows


def _indices_to_decompose(settings: Settings) -> list[Index]:
    if not settings.decompose:
        return []
    indices = [
        index
        for index in settings.indices
        if isinstance(functional_of(index), Decomposable)
    ]
    if not indices:
        raise InputError(
            "--decompose needs an index that is a sum of parts: gini, theil, mld or "
            "entropy."
        )
    return indices


def _all_rows(
    calculator: Calculator,
    whole: RowGroup,
    groups: list[RowGroup],
    base: RowGroup | None,
) -> list[Row]:
    settings = calculator.settings
    has_several = len(groups) > 1
    if has_several:
        for index in settings.indices:
            calculator.prepare(index, whole, len(groups))

    rows = []
    sizes = [len(group.copies[0].positions) for group in groups]
    show_bar = None if has_several else False  # None shows it on a terminal
    with (
        progress_bar("Analysing", show_bar, len(groups)) as advance,
        resampling_each_of(sizes, settings.resamples),
    ):
        for done, group in enumerate(groups, 1):
            rows += _group_rows(calculator, group, base)
            advance(done)
    return rows


def find_in_groups(
    calculator: Calculator,
    roles: dict[str, str],
    whole: RowGroup,
    groups: list[RowGroup],
    note: Note,
) -> Findings:
    """The findings, but for the rank's name and the sources, which a stream lacks."""
    settings = calculator.settings
    base = _base(groups, settings.versus)
    to_decompose = _indices_to_decompose(settings)
    labels = [group.label for group in groups]
    refuse_alike("groups", labels, settings.choice.by, settings.choice.keep)

    rows = _all_rows(calculator, whole, groups, base)
    if not settings.choice.by and all(row["estimate"] is None for row in rows):
        first = rows[0]
        raise InputError(
            f"Column {calculator.column!r} gives no {first['index']} with n = "
            f"{first['n']}: {first['note']}"
        )
    allows_for_tails = calculator.method in ("adaptive", "pareto-tail")
    if not allows_for_tails and (remark := _heavy_tails(groups, settings)):
        note(remark)

    parts = [
        row for index in to_decompose for row in calculator.decomposition(index, whole)
    ]
    deciles = decile_rows(calculator, whole, groups) if settings.deciles else []
    return Findings(calculator, roles, whole, groups, rows, parts, base, deciles)


def find_in_rows(selection: Selection, settings: Settings, note: Note) -> Findings:
    whole, groups = make_groups(selection, settings.choice)
    _check_the_design(selection, whole, settings.choice, note)
    calculator = Calculator(settings, settings.method, selection.column)
    findings = find_in_groups(calculator, selection.roles, whole, groups, note)
    sources = []
    if selection.sources:
        for group in groups:
            sources += source_rows(calculator, group, selection.sources)
    return dataclasses.replace(findings, rank=selection.rank, sources=sources)
