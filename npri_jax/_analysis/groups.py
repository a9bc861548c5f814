"""The selected rows as the verbs take them. Under a design, a group is a domain of the
whole survey."""

import dataclasses
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from npri_jax._analysis.settings import Choice, Replication
from npri_jax._input.design import Labels, implied_weights, read_units
from npri_jax._input.domains import Members
from npri_jax._input.replicates import full_replicates
from npri_jax._input.surveys import Design, ReplicateDesign, parsed_of
from npri_jax._samples.covariates import RANK, is_amount
from npri_jax._samples.designs import Replicates, Units
from npri_jax._samples.ragged import by_group

if TYPE_CHECKING:
    from npri_jax._analysis.selection import Selection


@dataclasses.dataclass(frozen=True)
class SurveyColumns:
    """One imputation of the data."""

    x: np.ndarray
    groups: np.ndarray
    masses: dict[str, Any]
    """Its counts or weights. It has both where population sizes imply weights, and then
    the counts come first."""
    design: Design | ReplicateDesign | None
    ranks: np.ndarray | None
    sources: list[np.ndarray]


@dataclasses.dataclass(frozen=True)
class GroupCopy:
    """Some rows of a survey, in the order of their values, so that no index has to sort
    them."""

    survey: SurveyColumns
    positions: np.ndarray
    number: int | None = None
    """Of its group among the survey's `groups`. None for all the groups together."""

    @property
    def values(self) -> np.ndarray:
        return self.survey.x[self.positions]

    @property
    def masses(self) -> dict[str, Any]:
        return {
            role: values[self.positions] for role, values in self.survey.masses.items()
        }

    def present(self) -> np.ndarray:
        """The values that have some weight."""
        return (
            self.values[next(iter(self.masses.values())) > 0]
            if self.survey.masses
            else self.values
        )

    @property
    def n(self) -> int:
        return (
            int(self.masses["counts"].sum())
            if "counts" in self.survey.masses
            else len(self.present())
        )

    def column(self, values: np.ndarray) -> np.ndarray:
        """One of the survey's, for the rows that `arguments` describes."""
        return values[self.positions] if self.survey.design is None else values

    def arguments(self, with_ranks: bool = False) -> dict[str, Any]:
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
        design = parsed_of(self.survey.design).survey
        if isinstance(design, Units):
            held = (
                np.bincount(design.units[self.positions], minlength=len(design.strata))
                > 0
            )
            return float(design.counted(1.0 * held).df)
        return float(design.df) if isinstance(design, Replicates) else self.n - 1


@dataclasses.dataclass(frozen=True)
class RowGroup:
    label: str
    parts: list[GroupCopy]
    """One for each imputation."""

    @property
    def n(self) -> int:
        return min(part.n for part in self.parts)


def _replicate_design(
    weights: np.ndarray,
    matrix: np.ndarray,
    persons: np.ndarray | None,
    replication: Replication,
) -> ReplicateDesign:
    # Before persons blur what they are.
    full, _ = full_replicates(weights, matrix, replication.form)
    matrix = np.asarray(full)
    if persons is not None:
        weights = weights * persons
        matrix = matrix * persons[:, None]
    options = {
        name: value
        for name, value in vars(replication).items()
        if name not in ("columns", "form")
    }
    return ReplicateDesign(weights, matrix, form="weights", **options)


def _survey(
    own: dict[str, Any], matrix: np.ndarray | None, choice: Choice
) -> SurveyColumns:
    """From one copy's columns, by role."""
    weights, counts, persons, strata, fpc = (
        np.asarray(own[role]) if role in own else None
        for role in ("weights", "counts", "persons", "strata", "fpc")
    )
    clusters = own["clusters"].codes if "clusters" in own else None
    if weights is None and fpc is not None:
        units = read_units(Labels.read(len(fpc), clusters, strata, fpc), len(fpc))
        weights = cast(
            np.ndarray | None, implied_weights(units, clusters is not None, counts)
        )
    of_persons = (
        weights if persons is None else persons * (1.0 if weights is None else weights)
    )
    design: Design | ReplicateDesign | None = None
    if matrix is not None:
        assert weights is not None
        design = _replicate_design(weights, matrix, persons, choice.replication)
    elif choice.has_units:
        design = Design(of_persons, clusters, strata, fpc, choice.lonely)
    masses = {
        role: values
        for role, values in (("counts", counts), ("weights", of_persons))
        if values is not None
    }
    x = np.asarray(own["x"])
    ranks = np.asarray(own[RANK]) if RANK in own else None
    sources = [np.asarray(own[name]) for name in filter(is_amount, own)]
    return SurveyColumns(x, np.asarray(own["group"]), masses, design, ranks, sources)


def _surveys(selection: "Selection", choice: Choice) -> Iterator[SurveyColumns]:
    frame = selection.survey
    imputed = (
        frame.groupby("imputations", observed=True).indices.values()
        if "imputations" in frame
        else [slice(None)]
    )
    for rows in imputed:
        own = {str(role): column.array for role, column in frame.iloc[rows].items()}
        yield _survey(
            own,
            None if selection.replicates is None else selection.replicates[rows],
            choice,
        )


def _natural(label: str) -> list[tuple[float, str]]:
    parts = re.findall(r"([0-9]+)|([^0-9]+)", label)
    return [
        (float(digits), "") if digits else (np.inf, text.casefold())
        for digits, text in parts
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
    for survey in _surveys(selection, choice):
        members = np.flatnonzero(survey.groups >= 0)
        members = members[np.argsort(survey.x[members])]
        whole.parts.append(GroupCopy(survey, members))
        order, samples = by_group(survey.groups[members], len(groups))
        together = members[order]
        for number, group in enumerate(groups):
            group.parts.append(
                GroupCopy(survey, together[samples.span(number)], number)
            )
    return whole, in_natural_order(groups)
