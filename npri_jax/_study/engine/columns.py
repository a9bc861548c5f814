"""A CPU's engine, which keeps the samples of a call in one buffer of `Columns`."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float, PyTree, Shaped

from npri_jax._backends import catalogue as shortcuts
from npri_jax._backends.cpu.thresholds import RANK_ROWS, tile_rows
from npri_jax._backends.jobs import OfColumns
from npri_jax._base.arrays.library import Array
from npri_jax._base.arrays.parameters import cast
from npri_jax._base.arrays.scopes import host_scope
from npri_jax._base.target import Target
from npri_jax._core.samples.columns import Columns
from npri_jax._populations.table import AnyTable, InOwnUnit, StepTable, least_ratio
from npri_jax._study.engine import column_steps as steps
from npri_jax._study.engine.interface import Engine, Form, Results, Runner, wanted_forms
from npri_jax._study.engine.procedures import OwnProcedure, Procedure
from npri_jax._study.engine.rules import BuiltInRule, OwnRule, Rule
from npri_jax._study.engine.samples import GroupDraws, Samples
from npri_jax._study.engine.tiles import Tiles, Tiling
from npri_jax._study.engine.verbs import ByVerb


class ColumnRule(NamedTuple):
    """A rule, as this engine takes it."""

    estimator: OfColumns
    in_unit: bool


def _by_plain_rule(rule: Rule, columns: Columns) -> Float[Array, " lanes"]:
    """For a rule that has no code for every n, and is compiled for its own length."""
    return rule(Samples(columns.padded(rule.length)))


def column_rules(
    rules: Sequence[BuiltInRule | OwnRule], draws: GroupDraws
) -> list[ColumnRule] | None:
    """Those of one index, or None if this engine does not serve it.

    Its first rule must have code for every n. The others need not, so that adding an
    estimator leaves the first one's figures as they were.
    """
    if not draws.have_tables or max(draws.sizes) >= RANK_ROWS:
        return None
    dtype = draws.plan.dtype
    converted: list[ColumnRule] = []
    for rule in rules:
        estimator = None
        if isinstance(rule, BuiltInRule):
            with host_scope():
                known = draws.known(rule.unbiased)
                estimator = shortcuts.COLUMNS.find(Target.CPU, rule.functional, known)
        if estimator is None and not converted:
            return None
        if estimator is None:
            estimator = Partial(_by_plain_rule, cast(rule, dtype, np.asarray))
        converted.append(ColumnRule(estimator, rule.in_unit))
    return converted


def _can_restore_unit(table: AnyTable) -> bool:
    """Whether `restore_unit` serves the draws from this table.

    It divides by each sample's least value, which must not have underflowed. It would
    also round a value of a discrete law to the wrong side of a threshold.
    """
    if isinstance(table, StepTable | InOwnUnit):
        return False
    return least_ratio(table) > np.finfo(table.dtype).tiny


@dataclasses.dataclass
class ColumnEngine(Engine):
    needs_float64: ClassVar[bool] = True

    tiling: Tiling
    draws: GroupDraws
    rules: Sequence[ColumnRule]
    procedures: Sequence[Procedure | ByVerb]

    @functools.cached_property
    def _drawing(self) -> dict[Form, tuple[Callable[..., Array], PyTree]]:
        """Each wanted form's step, and its data. The scaled forms come first."""
        forms = {(0, rule.in_unit) for rule in self.rules}
        forms |= set(wanted_forms([], self.procedures))
        drawing: dict[Form, tuple[Callable[..., Array], PyTree]] = {}
        for side, in_unit in sorted(forms):
            n = np.int32(self.draws.sizes[side])
            scaled = self.draws.table(side, False)
            step: Callable[..., Array] = steps.draw_any_n
            if in_unit and _can_restore_unit(scaled):
                drawing[side, False] = steps.draw_any_n, (scaled, n)
                step = steps.restore_unit
            drawing[side, in_unit] = step, (self.draws.table(side, in_unit), n)
        return drawing

    @property
    def _buffer_shape(self) -> tuple[int, int]:
        return RANK_ROWS, self.tiling.width

    def tiles_per_round(self, replicates: int, workers: int, cost: int) -> int:
        room = min(self.tiling.tiles, RANK_ROWS // tile_rows(max(self.draws.sizes)))
        return self.tiling._replace(tiles=room).shared_out(replicates, workers, cost)

    def _buffers(
        self, runner: Runner, tiles: Tiles, spare: list[Float[Array, "rows lanes"]]
    ) -> dict[Form, Float[Array, "rows lanes"]]:
        """Each form's samples. They are written over the `spare` buffers, if any."""
        buffers: dict[Form, Float[Array, "rows lanes"]] = {}
        for place, ((side, in_unit), (step, data)) in enumerate(self._drawing.items()):
            arrays = [buffers[side, False]] if step is steps.restore_unit else []
            arrays += spare[place : place + 1]
            drawn = runner.call(step, self.tiling, data, tiles.for_side(side), *arrays)
            buffers[side, in_unit] = drawn
            if spare:
                # The call has used up the old buffer, and this is the next round's.
                spare[place] = drawn
        return buffers

    def _by_verb(
        self, verb: ByVerb, tiles: Tiles, buffers: list[Float[Array, "rows lanes"]]
    ) -> Float[np.ndarray, "tiles results width"]:
        used = int(tiles.used[0])

        def samples(
            buffer: Float[Array, "rows lanes"], n: int
        ) -> Float[np.ndarray, "_ n"]:
            by_tile = np.asarray(buffer)[: used * tile_rows(n)].reshape(
                used, tile_rows(n), -1
            )
            return by_tile[:, :n].swapaxes(1, 2).reshape(-1, n)

        results = verb(*map(samples, buffers, verb.lengths))
        by_tile = results.reshape(-1, used, self.tiling.width).swapaxes(0, 1)
        unused = (0, self.tiling.tiles - used), (0, 0), (0, 0)
        return np.pad(by_tile.astype(self.draws.plan.dtype), unused)

    def _outcomes(
        self,
        runner: Runner,
        tiles: Tiles,
        buffers: dict[Form, Float[Array, "rows lanes"]],
        procedure: Procedure | ByVerb,
    ) -> Float[Array, "tiles results width"]:
        given = [buffers[form] for form in wanted_forms([], [procedure])]
        if isinstance(procedure, ByVerb):
            return self._by_verb(procedure, tiles, given)
        is_own = isinstance(procedure, OwnProcedure)
        step = steps.apply_to_columns if is_own else steps.apply_built_in
        sizes = np.array(self.draws.sizes[: len(given)], np.int32)
        return runner.call(step, self.tiling, (procedure, sizes), tiles, *given)

    def results(self, runner: Runner, tiles: Tiles) -> Results:
        n = np.int32(self.draws.sizes[0])
        count = len(self._drawing)
        with runner.spare(self._buffer_shape, self.draws.plan.dtype, count) as spare:
            buffers = self._buffers(runner, tiles, spare)
            evaluate = functools.partial(runner.call, steps.evaluate_any_n, self.tiling)
            results = Results(
                [
                    evaluate((estimator, n), tiles, buffers[0, in_unit])
                    for estimator, in_unit in self.rules
                ],
                [
                    self._outcomes(runner, tiles, buffers, one)
                    for one in self.procedures
                ],
            )
            # A thread that took these buffers any sooner would have to wait for them.
            return jax.block_until_ready(results) if spare else results

    def idle_calls(self, runner: Runner) -> dict[Hashable, Callable[[], Array]]:
        tiling = self.tiling
        dtype = self.draws.plan.dtype

        def idle(step: Callable[..., Array], data: PyTree) -> Shaped[Array, "..."]:
            any_key = np.zeros(2, np.uint32)
            tiles = Tiles.covering(
                any_key, tiling, devices=1, used=0, first=0, wanted=range(0)
            )
            # A step takes the samples or a spare buffer, and `restore_unit` takes both.
            count = 2 if step is steps.restore_unit else 1
            zeros = np.zeros(self._buffer_shape, dtype)
            buffers = [jax.device_put(zeros, may_alias=False) for _ in range(count)]
            return runner.call(step, tiling, data, tiles, *buffers)

        n = np.int32(self.draws.sizes[0])
        evaluating = [(steps.evaluate_any_n, (one.estimator, n)) for one in self.rules]
        calls: dict[Hashable, Callable[[], Array]] = {}
        for step, data in [*self._drawing.values(), *evaluating]:
            leaves, structure = jax.tree.flatten(data)
            key = step, tiling, structure, dtype, *map(np.shape, leaves)
            calls[key] = functools.partial(idle, step, data)
        return calls
