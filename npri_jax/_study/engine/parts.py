"""Which engine serves which of a group's cells.

Each index has its engine and its tiles chosen as if it were alone, so that adding one
changes no other's digits. The indices that get the same ones make a *part*, and share
their draws, and any rule or procedure that they have in common.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from npri_jax._backends.accelerator import thresholds as accelerator_thresholds
from npri_jax._backends.cpu import thresholds as cpu_thresholds
from npri_jax._base.arrays.library import T
from npri_jax._base.arrays.parameters import cast
from npri_jax._base.rounding import ceiling_division
from npri_jax._base.target import Target
from npri_jax._study.engine.columns import ColumnEngine, column_rules
from npri_jax._study.engine.interface import Engine, Form, Placer, wanted_forms
from npri_jax._study.engine.plain import PlainEngine
from npri_jax._study.engine.procedures import OwnProcedure, Procedure, procedures_of
from npri_jax._study.engine.rules import BuiltInRule, CellRule, OwnRule, cell_rule
from npri_jax._study.engine.samples import GroupDraws
from npri_jax._study.engine.short_grids import Grid
from npri_jax._study.engine.stacks import StackEngine, stack_rules
from npri_jax._study.engine.tiles import Tiling
from npri_jax._study.engine.verbs import ByVerb
from npri_jax._study.plan.plan import Group, Plan


class PartCell(NamedTuple):
    """Where a cell finds its results among those of its part's engine."""

    number: int
    """Among the plan's cells."""
    rule: int
    scale: float
    offset: float
    """Its estimates are `scale` × the rule's + `offset`."""
    procedures: list[int]


class Part(NamedTuple):
    engine: Engine
    cells: list[PartCell]
    cost: int
    """Roughly, the operations that one replicate takes."""


class _Work(NamedTuple):
    """What one cell asks for."""

    number: int
    line: CellRule
    procedures: list[Procedure]


class _Tasks(NamedTuple):
    """The same, in the form that its engine takes."""

    rule: Any
    procedures: Sequence[Any]


class _Choice(NamedTuple):
    """The indices that agree in this make a part."""

    engine: type[Engine]
    tiling: Tiling
    lengths: tuple[tuple[Form, int], ...] = ()
    """For the plain engine, those of the samples that it draws."""


def _place_among(kept: list[T], item: T) -> int:
    """That of its equal, or else its own after it has been added.

    The items hold arrays, and so cannot be the keys of a dict.
    """
    for number, other in enumerate(kept):
        if eqx.tree_equal(item, other):
            return number
    kept.append(item)
    return len(kept) - 1


class _Planner:
    """For one group, on so many devices of a target."""

    def __init__(self, plan: Plan, group: Group, target: Target, devices: int) -> None:
        self.plan = plan
        self.group = group
        self.target = target
        self.replicates = ceiling_division(plan.n_replicates, devices)
        """Those of one device."""
        self.draws = GroupDraws(plan, group)
        self.grid = Grid(plan, group, target, devices, self.draws.have_tables)

    def _column_procedures(self, work: _Work) -> list[Procedure | ByVerb]:
        cell = self.plan.cells[work.number]
        methods = [*self.plan.intervals, *self.plan.tests]
        return [
            self.grid.by_verb(cell, method, procedure) or procedure
            for method, procedure in zip(methods, work.procedures, strict=True)
        ]

    def work_of(self, number: int) -> _Work:
        plan = self.plan
        cell = plan.cells[number]
        line = cell_rule(plan, cell, self.group.n, self.target)
        procedures = procedures_of(plan, cell, self.group.sizes)
        return _Work(
            number,
            line._replace(rule=self.grid.padded_rule(line.rule)),
            list(map(self.grid.padded_procedure, procedures)),
        )

    def _visits(self, procedures: list[Procedure]) -> int:
        return sum(procedure.visits(self.group.sizes) for procedure in procedures)

    def choose(self, works: list[_Work]) -> tuple[_Choice, list[_Tasks]]:
        """For the cells of one index. It also gives each one's tasks."""
        rules = [work.line.rule for work in works]
        procedures = [one for work in works for one in work.procedures]
        if self.target is Target.CPU:
            cost = max(self._visits(work.procedures) for work in works)
            is_quick = cpu_thresholds.suits_wide_tiles(cost)
            if is_quick and (for_columns := column_rules(rules, self.draws)):
                tiling = cpu_thresholds.tiles_for_every_n(self.plan.n_replicates)
                tasks = map(_Tasks, for_columns, map(self._column_procedures, works))
                return _Choice(ColumnEngine, Tiling(*tiling)), list(tasks)
        elif not procedures and (for_stacks := stack_rules(rules, self.draws)):
            width = accelerator_thresholds.stack_width(self.group.n, self.replicates)
            _, tiles = accelerator_thresholds.stack_shape(self.group.n)
            choice = _Choice(StackEngine, Tiling(width, tiles))
            return choice, [_Tasks(rule, []) for rule in for_stacks]

        lengths = wanted_forms(rules, procedures)
        tiling = self._plain_tiling(rules, procedures, lengths)
        typed = [
            _Tasks(cast(work.line.rule, self.plan.dtype, np.asarray), work.procedures)
            for work in works
        ]
        return _Choice(PlainEngine, tiling, tuple(lengths.items())), typed

    def _plain_tiling(
        self,
        rules: list[BuiltInRule | OwnRule],
        procedures: list[Procedure],
        lengths: dict[Form, int],
    ) -> Tiling:
        by_side = {side: length for (side, _), length in lengths.items()}
        # A bootstrap test resamples from both samples together.
        together = sum(by_side.values())
        built_in = [one for one in procedures if not isinstance(one, OwnProcedure)]
        works = [work for procedure in built_in for work in procedure.works]
        resamples = max((max(work.resamples, work.terms) for work in works), default=0)
        if self.target is Target.CPU:
            longest = max(lengths.values())
            resampled = resamples * together
            return Tiling(
                *cpu_thresholds.study_tiles(longest, bool(procedures), resampled)
            )
        cost = sum(rule.cost(rule.length) for rule in rules)
        cost += sum(procedure.cost(procedure.lengths) for procedure in procedures)
        width = accelerator_thresholds.study_width(
            together, self.replicates, cost, resamples
        )
        return Tiling(width, tiles=1)

    def _engine(
        self,
        choice: _Choice,
        rules: list[Any],
        procedures: list[Procedure],
        place: Placer,
    ) -> Engine:
        if choice.engine is ColumnEngine:
            return ColumnEngine(choice.tiling, self.draws, rules, procedures)
        if choice.engine is StackEngine:
            return StackEngine.of(choice.tiling, self.draws, rules, place)
        with_clusters = any(own.takes_clusters for own in self.plan.functions)
        # In a grid, a size that others are padded to is drawn by their program too.
        may_pad = self.grid.may_pad
        sources = {
            form: self.draws.source(*form, length if may_pad else None, with_clusters)
            for form, length in choice.lengths
        }
        return PlainEngine(choice.tiling, *place((sources, rules, procedures)))

    def part(
        self, choice: _Choice, members: list[tuple[_Work, _Tasks]], place: Placer
    ) -> Part:
        """Of these cells. A task that several have is done and counted once."""
        rules: list[Any] = []
        procedures: list[Any] = []
        cells = []
        rule_costs = {}
        procedure_costs: dict[int, int] = {}
        for work, tasks in members:
            plain_rule, scale, offset = work.line
            rule = _place_among(rules, tasks.rule)
            own = [_place_among(procedures, one) for one in tasks.procedures]
            cells.append(PartCell(work.number, rule, scale, offset, own))
            rule_costs[rule] = plain_rule.cost(self.group.n)
            costs = (one.cost(one.lengths) for one in work.procedures)
            procedure_costs.update(zip(own, costs, strict=True))
        cost = sum(rule_costs.values()) + sum(procedure_costs.values())
        return Part(self._engine(choice, rules, procedures, place), cells, cost)


def parts_of(
    plan: Plan,
    group: Group,
    target: Target,
    devices: int = 1,
    place: Placer = lambda data: data,
) -> list[Part]:
    planner = _Planner(plan, group, target, devices)
    members: dict[_Choice, list[tuple[_Work, _Tasks]]] = {}
    for _, numbers in itertools.groupby(
        range(len(plan.cells)), lambda number: plan.cells[number].estimand
    ):
        works = list(map(planner.work_of, numbers))
        choice, tasks = planner.choose(works)
        members.setdefault(choice, []).extend(zip(works, tasks, strict=True))
    return [planner.part(choice, own, place) for choice, own in members.items()]
