"""The selected rows as the verbs take them.

Multiply imputed data hold several copies of the survey, and other data hold one. So a
group has its rows in each copy. Under a design, a group is a domain of the whole
survey, and the verbs are given every row.
"""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from jaxtyping import Float, Integer, Shaped

from npri_jax import Design, ReplicateDesign
from npri_jax._app.internals import (
    RANK,
    Labels,
    Members,
    Replicates,
    Units,
    by_group,
    full_replicates,
    implied_weights,
    is_amount,
    parsed_of,
    read_units,
)
from npri_jax._app.settings import Choice, Replication
from npri_jax._stored import stored

if TYPE_CHECKING:
    from npri_jax._app.selection.selection import Selection


@stored
@dataclasses.dataclass(frozen=True)
class SurveyColumns:
    """The columns of one copy of the survey, with an element for each row."""

    x: Float[np.ndarray, " rows"]
    groups: Integer[np.ndarray, " rows"]
    """The number of each row's group, or -1 for a row outside the analysis."""
    masses: dict[str, Any]
    """Its counts or weights. It has both where population sizes imply weights, and then
    the counts come first."""
    design: Design | ReplicateDesign | None
    ranks: Float[np.ndarray, " rows"] | None
    sources: list[Float[np.ndarray, " rows"]]


@stored
@dataclasses.dataclass(frozen=True)
class GroupCopy:
    """A group's rows in one copy of the survey.

    They are in the order of their values, so that no index has to sort them.
    """

    survey: SurveyColumns
    positions: Integer[np.ndarray, " members"]
    number: int | None = None
    """The number of its group, or None for all the groups together."""

    @property
    def values(self) -> Float[np.ndarray, " members"]:
        return self.survey.x[self.positions]

    @property
    def masses(self) -> dict[str, Any]:
        return {
            role: values[self.positions] for role, values in self.survey.masses.items()
        }

    def present(self) -> Float[np.ndarray, " _"]:
        """The values that have some weight."""
        if not self.survey.masses:
            return self.values
        first_masses = next(iter(self.masses.values()))
        return self.values[first_masses > 0]

    @property
    def n(self) -> int:
        if "counts" in self.survey.masses:
            return int(self.masses["counts"].sum())
        return len(self.present())

    def column(self, values: Shaped[np.ndarray, " rows"]) -> Shaped[np.ndarray, " _"]:
        """A column of the survey, cut to the rows that `arguments` gives the verbs."""
        return values[self.positions] if self.survey.design is None else values

    def arguments(self, with_ranks: bool = False) -> dict[str, Any]:
        """The keyword arguments that give a verb this sample."""
        survey = self.survey
        if with_ranks:
            assert survey.ranks is not None
            return self.arguments() | {"rank_by": self.column(survey.ranks)}
        if survey.design is None:
            return {"x": self.values, **self.masses}
        domain = Members(self.positions, len(survey.x))
        return {
            "x": survey.x,
            "design": survey.design,
            "domain": domain,
            "counts": survey.masses.get("counts"),
        }

    @property
    def df(self) -> float:
        """The degrees of freedom that complete data would have, for Rubin's rules."""
        design = parsed_of(self.survey.design).survey
        if isinstance(design, Units):
            rows_by_unit = np.bincount(
                design.units[self.positions], minlength=len(design.strata)
            )
            holds_some = (rows_by_unit > 0).astype(float)
            return float(design.counted(holds_some).df)
        return float(design.df) if isinstance(design, Replicates) else self.n - 1


@stored
@dataclasses.dataclass(frozen=True)
class RowGroup:
    label: str
    copies: list[GroupCopy]
    """One for each imputation."""

    @property
    def n(self) -> int:
        return min(copy.n for copy in self.copies)

    def __setstate__(self, state: dict[str, Any]) -> None:
        copies = state["parts"] if "parts" in state else state["copies"]
        vars(self).update(label=state["label"], copies=copies)


def _replicate_design(
    weights: Float[np.ndarray, " rows"],
    matrix: Float[np.ndarray, "rows replicates"],
    persons: Float[np.ndarray, " rows"] | None,
    replication: Replication,
) -> ReplicateDesign:
    # Whether the columns are weights or factors is told from their size. That must be
    # done before the persons multiply them.
    full, _ = full_replicates(weights, matrix, replication.form)
    matrix = np.asarray(full)
    if persons is not None:
        weights = weights * persons
        matrix = matrix * persons[:, None]
    return ReplicateDesign(
        weights,
        matrix,
        form="weights",
        kind=replication.kind,
        rho=replication.rho,
        scale=replication.scale,
        mse=replication.mse,
        rscales=replication.rscales,
    )


def _survey_columns(
    by_role: dict[str, Any],
    replicates: Float[np.ndarray, "rows replicates"] | None,
    choice: Choice,
) -> SurveyColumns:
    """From one copy's pandas arrays."""

    def optional(role: str) -> Shaped[np.ndarray, " rows"] | None:
        return np.asarray(by_role[role]) if role in by_role else None

    weights = optional("weights")
    counts = optional("counts")
    persons = optional("persons")
    strata = optional("strata")
    fpc = optional("fpc")
    clusters = by_role["clusters"].codes if "clusters" in by_role else None
    if weights is None and fpc is not None:
        units = read_units(Labels.read(len(fpc), clusters, strata, fpc), len(fpc))
        weights = cast(
            np.ndarray | None, implied_weights(units, clusters is not None, counts)
        )

    # A household counts once for each of its members.
    person_weights = weights
    if persons is not None:
        person_weights = persons * (1.0 if weights is None else weights)

    design: Design | ReplicateDesign | None = None
    if replicates is not None:
        assert weights is not None
        design = _replicate_design(weights, replicates, persons, choice.replication)
    elif choice.has_units:
        design = Design(person_weights, clusters, strata, fpc, choice.lonely)

    masses = {"counts": counts, "weights": person_weights}
    return SurveyColumns(
        x=np.asarray(by_role["x"]),
        groups=np.asarray(by_role["group"]),
        masses={role: values for role, values in masses.items() if values is not None},
        design=design,
        ranks=optional(RANK),
        sources=[np.asarray(by_role[name]) for name in filter(is_amount, by_role)],
    )


def _each_copy(selection: "Selection", choice: Choice) -> Iterator[SurveyColumns]:
    frame = selection.frame
    rows_by_copy = [slice(None)]
    if "imputations" in frame:
        rows_by_copy = frame.groupby("imputations", observed=True).indices.values()
    for rows in rows_by_copy:
        by_role = {str(role): column.array for role, column in frame.iloc[rows].items()}
        replicates = (
            None if selection.replicates is None else selection.replicates[rows]
        )
        yield _survey_columns(by_role, replicates, choice)


def _natural(label: str) -> list[tuple[float, str]]:
    """A key that compares runs of digits as numbers, and puts them before text."""
    runs = re.findall(r"([0-9]+)|([^0-9]+)", label)
    return [
        (float(digits), "") if digits else (np.inf, text.casefold())
        for digits, text in runs
    ]


def in_natural_order(groups: list[RowGroup]) -> list[RowGroup]:
    """So that "zone 9" comes before "zone 10"."""
    return sorted(groups, key=lambda group: _natural(group.label))


def make_groups(
    selection: "Selection", choice: Choice
) -> tuple[RowGroup, list[RowGroup]]:
    """All that is analysed, and its groups."""
    whole = RowGroup("all", [])
    groups = [RowGroup(label, []) for label in selection.labels]
    for survey in _each_copy(selection, choice):
        members = np.flatnonzero(survey.groups >= 0)
        ascending = members[np.argsort(survey.x[members])]
        whole.copies.append(GroupCopy(survey, ascending))

        # This order is stable, so the values still ascend within each group.
        order, spans = by_group(survey.groups[ascending], len(groups))
        group_by_group = ascending[order]
        for number, group in enumerate(groups):
            positions = group_by_group[spans.span(number)]
            group.copies.append(GroupCopy(survey, positions, number))
    return whole, in_natural_order(groups)
