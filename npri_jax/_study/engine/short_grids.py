"""Sparing compilations, where they would take longer than a study's work does.

The samples of several sizes may be padded to the largest, so that one program serves
them all. Or an interval or a test may be left to its verb, which compiles nothing.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable

import numpy as np

from npri_jax._backends import catalogue as shortcuts
from npri_jax._base.rounding import ceiling_division
from npri_jax._base.target import Target
from npri_jax._indices.base import OwnIndex, functional_of
from npri_jax._study.engine.procedures import OwnProcedure, Procedure
from npri_jax._study.engine.rules import BuiltInRule, OwnRule
from npri_jax._study.engine.samples import takes_padding, visits
from npri_jax._study.engine.verbs import ByVerb
from npri_jax._study.plan.functions import OwnFunction
from npri_jax._study.plan.plan import Cell, Group, Plan


class Grid:
    """The sizes of a study, as one of its groups sees them.

    Attributes:
        may_pad: Whether that group's samples could be padded at all.
    """

    def __init__(
        self, plan: Plan, group: Group, target: Target, devices: int, have_tables: bool
    ) -> None:
        self._plan = plan
        self._group = group
        self._target = target
        self._devices = devices
        peers = (other for other in plan.groups if other.versus == group.versus)
        self._sizes = {other.n: other.sizes for other in peers}
        """By n, those of the groups whose programs this one may share."""
        self.may_pad = have_tables and len(self._sizes) > 1

    def _visits_by_size(
        self, visits_at: Callable[[tuple[int, ...]], int]
    ) -> dict[int, int]:
        """A step's work at each n, in all the groups that would share its program."""
        groups_of_each_size = len(self._plan.groups) // len(self._plan.sizes)
        replicates = ceiling_division(self._plan.n_replicates, self._devices)
        uses = groups_of_each_size * replicates
        sizes = sorted(self._sizes)
        # A cost may fall where another method takes over. Padding never gains by that.
        costs = itertools.accumulate((visits_at(self._sizes[n]) for n in sizes), max)
        return {n: uses * cost for n, cost in zip(sizes, costs, strict=True)}

    def _padded_sizes(
        self, step: object, visits_at: Callable[[tuple[int, ...]], int]
    ) -> tuple[int, ...] | None:
        """Those of the grid that a step's samples are padded to, if that pays."""
        if not self.may_pad:
            return None
        by_size = self._visits_by_size(visits_at)
        spare = self._target.thresholds.PADDING_VISITS
        found = shortcuts.PADDED_SIZE.find(
            self._target, step, self._group.n, by_size, spare
        )
        return None if found is None else self._sizes[found]

    def padded_rule(self, rule: BuiltInRule | OwnRule) -> BuiltInRule | OwnRule:
        if isinstance(rule, OwnRule) or not takes_padding(rule.functional):
            return rule
        functional = rule.functional
        sizes = self._padded_sizes(rule, lambda sizes: visits(functional, sizes[0]))
        if sizes is None:
            return rule
        n = np.array(rule.length, np.int32)
        return dataclasses.replace(rule, length=sizes[0], n=n)

    def padded_procedure(self, procedure: Procedure) -> Procedure:
        if isinstance(procedure, OwnProcedure) or not procedure.can_be_padded:
            return procedure
        sizes = self._padded_sizes(procedure, procedure.visits)
        return procedure if sizes is None else procedure.padded(sizes)

    def by_verb(
        self, cell: Cell, method: object, procedure: Procedure
    ) -> ByVerb | None:
        """For a procedure that NumPy finishes before it could be compiled."""
        index = self._plan.indices[cell.estimand]
        estimator = self._plan.estimators[cell.estimator]
        if isinstance(procedure, OwnProcedure) or isinstance(estimator, OwnFunction):
            return None
        # The verbs would compile for a user's index, or for automatic effects.
        is_in_numpy = procedure.can_be_padded and not isinstance(index, OwnIndex)
        resamples = any(work.by_row for work in procedure.works)
        if resamples or not is_in_numpy or self._devices > 1:
            return None
        values = sum(self._visits_by_size(sum).values())
        if not shortcuts.STUDY_BY_VERBS.find(
            self._target, functional_of(index), values
        ):
            return None
        sizes = self._group.sizes[: len(procedure.lengths)]
        return ByVerb(index, method, estimator, self._plan.confidence_level, sizes)
