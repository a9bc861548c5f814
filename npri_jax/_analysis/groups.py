"""The selected rows as the verbs take them. Under a design, a group is a domain of the whole survey."""

import dataclasses
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from npri_jax._analysis.settings import Choice
from npri_jax._input.domains import Members
from npri_jax._input.surveys import Design, ReplicateDesign, parsed_of
from npri_jax._samples.designs import Replicates, Units

if TYPE_CHECKING:
    from npri_jax._analysis.selection import Selection


@dataclasses.dataclass(frozen=True)
class Survey:
    """One imputation of the data."""

    x: np.ndarray
    groups: np.ndarray
    masses: dict[str, Any]
    """Its counts or weights."""
    design: Design | ReplicateDesign | None


@dataclasses.dataclass(frozen=True)
class Part:
    """Some rows of a survey, in the order of their values, so that no index has to sort them."""

    survey: Survey
    positions: np.ndarray

    @property
    def values(self) -> np.ndarray:
        return self.survey.x[self.positions]

    @property
    def masses(self) -> dict[str, Any]:
        return {role: values[self.positions] for role, values in self.survey.masses.items()}

    def present(self) -> np.ndarray:
        """The values that have some weight."""
        return self.values[next(iter(self.masses.values())) > 0] if self.survey.masses else self.values

    @property
    def n(self) -> int:
        return int(self.masses["counts"].sum()) if "counts" in self.survey.masses else len(self.present())

    def arguments(self) -> dict[str, Any]:
        survey = self.survey
        if survey.design is None:
            return {"x": self.values, **self.masses}
        domain = Members(self.positions, len(survey.x))
        return {"x": survey.x, "design": survey.design, "domain": domain, "counts": survey.masses.get("counts")}

    @property
    def df(self) -> float:
        design = parsed_of(self.survey.design).survey
        if isinstance(design, Units):
            held = np.bincount(design.units[self.positions], minlength=len(design.strata)) > 0
            return float(design.counted(1.0 * held).df)
        return float(design.df) if isinstance(design, Replicates) else self.n - 1


@dataclasses.dataclass(frozen=True)
class Group:
    label: str
    parts: list[Part]
    """One for each imputation."""

    @property
    def n(self) -> int:
        return min(part.n for part in self.parts)


def _surveys(selection: "Selection", choice: Choice) -> Iterator[Survey]:
    frame, replication = selection.survey, choice.replication
    imputed = frame.groupby("imputations", observed=True).indices.values() if "imputations" in frame else [slice(None)]
    for rows in imputed:
        own = {str(role): column.array for role, column in frame.iloc[rows].items()}
        masses: dict[str, Any] = {role: np.asarray(own[role]) for role in ("weights", "counts") if role in own}
        persons = np.asarray(own.get("persons", 1.0))
        masses |= {"weights": masses.get("weights", 1.0) * persons} if persons.ndim else {}
        design: Design | ReplicateDesign | None = None
        if selection.replicates is not None:
            matrix = selection.replicates[rows] * persons[:, None] if persons.ndim else selection.replicates[rows]
            kind, rho, scale, mse = replication.kind, replication.rho, replication.scale, replication.mse
            design = ReplicateDesign(masses["weights"], matrix, kind=kind, rho=rho, scale=scale, mse=mse)
        elif choice.has_units:
            strata, fpc = (np.asarray(own[role]) if role in own else None for role in ("strata", "fpc"))
            clusters = own["clusters"].codes if "clusters" in own else None
            design = Design(masses.get("weights"), clusters, strata, fpc, choice.lonely)
        yield Survey(np.asarray(own["x"]), np.asarray(own["group"]), masses, design)


def _natural(label: str) -> list[tuple[float, str]]:
    parts = re.findall(r"([0-9]+)|([^0-9]+)", label)
    return [(float(digits), "") if digits else (np.inf, text.casefold()) for digits, text in parts]


def make_groups(selection: "Selection", choice: Choice) -> tuple[Group, list[Group]]:
    """All that is analysed, and its groups."""
    whole, groups = Group("all", []), [Group(label, []) for label in selection.labels]
    for survey in _surveys(selection, choice):
        members = np.flatnonzero(survey.groups >= 0)
        members = members[np.argsort(survey.x[members])]
        numbers = survey.groups[members].astype(np.min_scalar_type(len(groups)))
        ends = np.cumsum(np.bincount(numbers, minlength=len(groups)))[:-1]
        whole.parts.append(Part(survey, members))
        for group, own in zip(groups, np.split(members[np.argsort(numbers, kind="stable")], ends), strict=True):
            group.parts.append(Part(survey, own))
    return whole, sorted(groups, key=lambda group: _natural(group.label))
