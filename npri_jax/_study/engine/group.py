"""The steps of the cells that share a population and a size, and so their draws."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float, PyTree, Shaped

from npri_jax._backends.accelerator import thresholds as accelerator_thresholds
from npri_jax._backends.cpu import thresholds
from npri_jax._backends.cpu.thresholds import RANK_ROWS
from npri_jax._base.arrays.library import Array, Real
from npri_jax._base.arrays.parameters import cast
from npri_jax._base.arrays.scopes import host_scope
from npri_jax._base.rounding import ceiling_division
from npri_jax._base.target import Target
from npri_jax._populations import Population, table_in_unit, table_of
from npri_jax._populations.table import least_ratio
from npri_jax._study.engine import any_size, blocks
from npri_jax._study.engine.procedures import (
    OwnProcedure,
    Procedure,
    Samples,
    procedures_of,
)
from npri_jax._study.engine.sums import sum_errors, sum_limits, sum_pvalues
from npri_jax._study.engine.tiles import Tiles, Tiling
from npri_jax._study.plan.estimators import (
    OwnRule,
    Rule,
    cell_rule,
    distinct,
    on_columns,
)
from npri_jax._study.plan.plan import Plan, Sampler, population_label
from npri_jax._study.plan.quantiles import traced_quantile_function

Step: TypeAlias = tuple[Callable[..., Array], PyTree]
"""A function of `blocks` or `any_size`, and the data that all its tiles share."""
StepRunner: TypeAlias = Callable[..., PyTree]
"""Compiles a step and runs it on the devices, as `DeviceLayout.call` does."""
SampleSource: TypeAlias = Callable[[int, bool], Samples]
"""Gives a replicate's first (0) or second (1) sample: in its own unit, or scaled."""


class _Steps(NamedTuple):
    draws: list[Step]
    """One for each of a replicate's samples."""
    draws_in_unit: list[Step]
    """The same in the populations' own unit, if a user's function is to get them."""
    estimates: list[Step]
    """One for each rule."""


def _for_any_n(
    plan: Plan,
    populations: list[Sampler],
    n: int,
    rules: list[Rule],
    leading: list[int],
) -> _Steps | None:
    """The steps of `any_size`, or None if they do not serve this group.

    `leading` has the numbers of the rules of each index's first estimator. Those must
    have code for every n. The others may be compiled for this n, so that adding an
    estimator leaves the first one's figures as they were.
    """
    sizes = plan.sample_sizes(n)
    built_in = [one for one in populations if isinstance(one, Population)]
    if plan.sampling or max(sizes) >= RANK_ROWS or len(built_in) < len(populations):
        return None
    with host_scope():
        tables = [table_of(population, plan.dtype) for population in built_in]
        in_unit = [table_in_unit(one, plan.dtype) for one in built_in if plan.functions]
        least = least_ratio(tables[0])
        for_any_n = [rule.for_columns(n, least, plan.dtype) for rule in rules]
    if any(for_any_n[number] is None for number in leading):
        return None

    draws: list[Step] = [
        (any_size.draw_any_n, (table, np.int32(size)))
        for table, size in zip(tables, sizes, strict=True)
    ]
    draws_in_unit: list[Step] = []
    for table, own, size in zip(tables, in_unit, sizes, strict=False):
        is_restored = any_size.can_restore_unit(table)
        step = any_size.restore_unit if is_restored else any_size.draw_any_n
        draws_in_unit.append((step, (own, np.int32(size))))

    estimates: list[Step] = []
    for found, rule in zip(for_any_n, rules, strict=True):
        estimator = found or on_columns(cast(rule, plan.dtype, np.asarray), n)
        estimates.append((any_size.evaluate_any_n, (estimator, np.int32(n))))
    return _Steps(draws, draws_in_unit, estimates)


def _draw_step(plan: Plan, population: Sampler, in_unit: bool) -> Step:
    """The step of `blocks` that draws from this population."""
    dtype = plan.dtype
    table_for = table_in_unit if in_unit else table_of
    if plan.sampling is None:
        if isinstance(population, Population):
            return blocks.draw, table_for(population, dtype)
        return blocks.user_draw(population, dtype, in_unit), None

    correlation = dtype.type(plan.sampling.correlation)
    if isinstance(population, Population):
        return blocks.draw_clusters, (table_for(population, dtype), correlation)
    quantile = traced_quantile_function(population, population_label(population), dtype)
    return blocks.user_draw_clusters(quantile, in_unit), correlation


def _for_this_n(plan: Plan, populations: list[Sampler], rules: list[Rule]) -> _Steps:
    return _Steps(
        [_draw_step(plan, one, in_unit=False) for one in populations],
        [_draw_step(plan, one, in_unit=True) for one in populations if plan.functions],
        [(blocks.evaluate, cast(rule, plan.dtype, np.asarray)) for rule in rules],
    )


class GroupSteps:
    """How one group is drawn, estimated and summed, on so many devices of a target.

    The methods take `call`, which runs a step, and `spare`, which holds a buffer for
    each sample that the steps of `any_size` may write over.

    Attributes:
        sizes: The sizes of a replicate's one or two samples.
        lines: For each cell, the scale and the offset that turn its rule's results into
            its estimates.
        cost: Roughly, the operations that one replicate takes.
        tiling: The shape of the tiles. Its `n` is None under the steps of `any_size`.
    """

    def __init__(
        self, plan: Plan, population: Sampler, n: int, target: Target, devices: int
    ) -> None:
        self._plan = plan
        self.sizes = plan.sample_sizes(n)
        self._labels_clusters = any(own.takes_clusters for own in plan.functions)

        cell_rules = [
            cell_rule(plan.indices[i], plan.estimators[e], n, target)
            for i, e in plan.cells
        ]
        rules, self._rule_of_cell = distinct([one.rule for one in cell_rules])
        self._are_own_rules = [isinstance(rule, OwnRule) for rule in rules]
        self.lines = np.array([(one.scale, one.offset) for one in cell_rules])
        self._procedures_of_cell = [procedures_of(plan, i, e, n) for i, e in plan.cells]

        # The tiling suits the cell whose intervals and tests cost the most.
        procedure_cost = max(
            sum(procedure.cost(self.sizes) for procedure in procedures)
            for procedures in self._procedures_of_cell
        )
        self.cost = sum(rule.cost(n) for rule in rules) + procedure_cost

        populations = [population]
        if plan.versus is not None:
            populations.append(plan.versus.population)
        steps = None
        if target is Target.CPU and thresholds.suits_wide_tiles(procedure_cost):
            of_first_estimators = self._rule_of_cell[:: len(plan.estimators)]
            steps = _for_any_n(plan, populations, n, rules, of_first_estimators)
        if steps is None:
            self._steps = _for_this_n(plan, populations, rules)
            self.tiling = self._tiling_for_this_n(target, devices)
        else:
            self._steps = steps
            self.tiling = Tiling(None, *thresholds.tiles_for_every_n(plan.n_replicates))

    def _tiling_for_this_n(self, target: Target, devices: int) -> Tiling:
        plan = self._plan
        n = self.sizes[0]
        works = [
            work
            for of_cell in self._procedures_of_cell
            for procedure in of_cell
            if not isinstance(procedure, OwnProcedure)
            for work in procedure.works
        ]
        # A bootstrap test resamples from both samples together.
        longest = sum(self.sizes)
        resamples = max((max(work.resamples, work.terms) for work in works), default=0)
        if target is Target.ACCELERATOR:
            replicates = ceiling_division(plan.n_replicates, devices)
            width = accelerator_thresholds.study_width(
                longest, replicates, self.cost, resamples
            )
            return Tiling(n, width, tiles=1)
        has_procedures = bool(plan.intervals or plan.tests)
        resampled = resamples * longest
        return Tiling(
            n, *thresholds.study_tiles(max(self.sizes), has_procedures, resampled)
        )

    def _draw(
        self,
        call: StepRunner,
        tiles: Tiles,
        spare: list[Float[Array, "rows lanes"]],
        scaled: Callable[[int], Samples] | None,
        side: int,
    ) -> Samples:
        """Each replicate's first sample if `side` is 0, and its second if it is 1.

        It is in the population's unit if the source of the `scaled` ones is given.
        """
        in_unit = scaled is not None
        steps = self._steps.draws_in_unit if in_unit else self._steps.draws
        step, shared = steps[side]
        if side:
            tiles = tiles.for_second_sample()

        if self.tiling.n is None:
            by_tile: list[PyTree] = [tiles]
            if scaled is not None and step is any_size.restore_unit:
                by_tile.append(scaled(side).ascending)
            if not spare:
                return Samples(call(step, self.tiling, shared, *by_tile))
            # The call uses up the old buffer, and its result is the next round's.
            place = side + in_unit * len(self.sizes)
            spare[place] = call(step, self.tiling, shared, *by_tile, spare[place])
            return Samples(spare[place])

        tiling = self.tiling._replace(n=self.sizes[side])
        sampling = self._plan.sampling
        if sampling is None:
            return Samples(call(step, tiling, shared, tiles))
        by_cluster = call(step, (tiling, sampling.size), shared, tiles)
        size = sampling.size if self._labels_clusters else None
        ascending, clusters = call(blocks.sort_clusters, size, None, tiles, by_cluster)
        return Samples(ascending, by_cluster, clusters)

    @property
    def buffers(self) -> int:
        """How many `spare` must hold."""
        return len(self._steps.draws + self._steps.draws_in_unit)

    def samples(
        self, call: StepRunner, tiles: Tiles, spare: list[Float[Array, "rows lanes"]]
    ) -> SampleSource:
        """Each form of a sample is drawn when it is first asked for.

        Built-in code takes samples that are scaled, and so cannot overflow. A user's
        function may heed their unit, and gets them in that.
        """
        draw = functools.partial(self._draw, call, tiles, spare)
        scaled = functools.cache(functools.partial(draw, None))
        in_unit = functools.cache(functools.partial(draw, scaled))
        return lambda side, is_own: in_unit(side) if is_own else scaled(side)

    def estimates(
        self, call: StepRunner, tiles: Tiles, samples: SampleSource
    ) -> list[Float[Array, "tiles width"]]:
        """For each cell, its rule's results, to which its line is still to be
        applied."""
        steps = zip(self._steps.estimates, self._are_own_rules, strict=True)
        by_rule = [
            call(step, self.tiling, shared, tiles, samples(0, is_own))
            for (step, shared), is_own in steps
        ]
        return [by_rule[number] for number in self._rule_of_cell]

    def _outcomes(
        self, call: StepRunner, tiles: Tiles, samples: SampleSource
    ) -> list[list[Float[Array, "tiles _ width"]]]:
        """For each cell, the limits of its intervals, and its tests' p-values."""

        def run(
            place: int, procedure: Procedure
        ) -> Float[Array, "tiles outcomes lanes"]:
            is_interval = place < len(self._plan.intervals)
            is_own = isinstance(procedure, OwnProcedure)
            given = [samples(side, is_own) for side in range(1 if is_interval else 2)]
            if self.tiling.n is not None:
                return call(
                    blocks.apply_procedure, self.tiling, procedure, tiles, *given
                )
            static = self.tiling, self.sizes[: len(given)]
            return call(any_size.apply_to_columns, static, procedure, tiles, *given)

        # A user's function knows no index or estimator, so all the cells share it.
        shared = {
            place: run(place, procedure)
            for place, procedure in enumerate(self._procedures_of_cell[0])
            if isinstance(procedure, OwnProcedure)
        }
        return [
            [
                shared[place] if place in shared else run(place, procedure)
                for place, procedure in enumerate(of_cell)
            ]
            for of_cell in self._procedures_of_cell
        ]

    def launch(
        self,
        call: StepRunner,
        truths: Float[np.ndarray, " index"],
        tiles: Tiles,
        on_host: bool,
        spare: list[Float[Array, "rows lanes"]],
    ) -> list[Float[Array, "tiles _"]]:
        """Run every step on these tiles, and give each tile's sums.

        Each index's sums of errors come first, and then each cell's sums for its
        intervals and tests. If `on_host`, NumPy does the summing.
        """
        plan = self._plan
        samples = self.samples(call, tiles, spare)
        estimates = self.estimates(call, tiles, samples)
        outcomes = self._outcomes(call, tiles, samples)

        def run_sum(
            step: Callable[..., Array], shared: Real, *results: Float[Array, "..."]
        ) -> Float[Array, "tiles sums"]:
            arguments = self.tiling, np.asarray(shared, plan.dtype), tiles
            if on_host:
                return step(*arguments, *map(np.asarray, results))
            return call(step, *arguments, *results)

        # With the true value taken from its offset, a cell's line gives its errors.
        cells_per_index = len(plan.estimators)
        cell_truths = truths.repeat(cells_per_index)
        error_lines = (self.lines - np.outer(cell_truths, [0, 1])).astype(plan.dtype)

        # They are summed in the order in which their rules ran, so that NumPy sums the
        # earlier ones while XLA makes the later.
        first_cells = range(0, len(error_lines), cells_per_index)
        errors = {}
        for first in sorted(first_cells, key=self._rule_of_cell.__getitem__):
            cells = slice(first, first + cells_per_index)
            errors[first] = run_sum(sum_errors, error_lines[cells], *estimates[cells])
        sums = [errors[first] for first in first_cells]

        interval_count = len(plan.intervals)
        for truth, of_cell in zip(cell_truths, outcomes, strict=True):
            for limits in of_cell[:interval_count]:
                sums.append(run_sum(sum_limits, truth, limits))
            for pvalues in of_cell[interval_count:]:
                sums.append(run_sum(sum_pvalues, plan.test_level, pvalues))
        return sums

    def idle_calls(self, call: StepRunner) -> dict[Hashable, Callable[[], Array]]:
        """Calls of the steps of `any_size` on no replicates, which only compile them.

        Two calls with the same key would compile the same code.
        """
        tiling = self.tiling
        dtype = self._plan.dtype

        def idle(step: Callable[..., Array], shared: PyTree) -> Shaped[Array, "..."]:
            any_key = np.zeros(2, np.uint32)
            tiles = Tiles.covering(
                any_key, tiling, devices=1, used=0, first=0, wanted=range(0)
            )
            # A drawing step also takes a spare buffer.
            count = 2 if step is any_size.restore_unit else 1
            shape = RANK_ROWS, tiling.width
            buffers = [jax.device_put(np.zeros(shape, dtype)) for _ in range(count)]
            if step is any_size.evaluate_any_n:
                return call(step, tiling, shared, tiles, Samples(buffers[0]))
            return call(step, tiling, shared, tiles, *buffers)

        calls: dict[Hashable, Callable[[], Array]] = {}
        for step, shared in itertools.chain(*self._steps):
            leaves, structure = jax.tree.flatten(shared)
            key = step, tiling, structure, dtype, *map(np.shape, leaves)
            calls[key] = functools.partial(idle, step, shared)
        return calls
