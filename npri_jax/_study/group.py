"""The steps of the cells that share a population and a size, and so their draws."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree

from npri_jax._numerics.backend import Array, host_scope
from npri_jax._numerics.parameters import cast
from npri_jax._populations import Population, table_of
from npri_jax._populations.table import least_ratio
from npri_jax._run import thresholds
from npri_jax._run.thresholds import RANK_ROWS, Tiling
from npri_jax._study import blocks
from npri_jax._study.estimators import Rule, distinct, form_of, on_columns
from npri_jax._study.plan import Plan, label
from npri_jax._study.procedures import OwnProcedure, Procedure, Samples, procedures_of
from npri_jax._study.quantiles import traced_quantile_function
from npri_jax._study.sums import sum_errors, sum_limits, sum_pvalues
from npri_jax._study.tiles import Tiles

Step: TypeAlias = tuple[Callable[..., Array], PyTree]
"""A function of `blocks`, and the data that all its tiles share."""
Call: TypeAlias = Callable[..., PyTree]
"""Runs a step on a layout's devices."""


class Steps(NamedTuple):
    draws: list[Step]
    """One for each of a replicate's samples."""
    estimates: list[Step]
    """One for each rule."""


def _for_any_n(
    plan: Plan, populations: list[Any], n: int, rules: list[Rule], first: list[int]
) -> Steps | None:
    """By code that is compiled once for every n, if each `first` rule has such code."""
    sizes = plan.sample_sizes(n)
    are_built_in = all(isinstance(one, Population) for one in populations)
    if plan.sampling or max(sizes) >= RANK_ROWS or not are_built_in:
        return None
    with host_scope():
        tables = [table_of(population, plan.dtype) for population in populations]
        least = least_ratio(tables[0])
        found = [rule.for_columns(n, least, plan.dtype) for rule in rules]
    if any(found[i] is None for i in first):
        return None
    found = [
        one or on_columns(cast(rule, plan.dtype, np.asarray), n)
        for one, rule in zip(found, rules, strict=True)
    ]
    return Steps(
        [
            (blocks.draw_any_n, (table, np.int32(size)))
            for table, size in zip(tables, sizes, strict=True)
        ],
        [(blocks.evaluate_any_n, (one, np.int32(n))) for one in found],
    )


def _draw_step(plan: Plan, population: Any) -> Step:
    """By the code for one n."""
    dtype = plan.dtype
    is_built_in = isinstance(population, Population)
    if plan.sampling is None:
        if is_built_in:
            return blocks.draw, table_of(population, dtype)
        return blocks.user_draw(population, dtype), None
    correlation = dtype.type(plan.sampling.correlation)
    if is_built_in:
        return blocks.draw_clusters, (table_of(population, dtype), correlation)
    quantile = traced_quantile_function(population, label(population), dtype)
    return blocks.user_draw_clusters(quantile), correlation


def _for_this_n(plan: Plan, populations: list[Any], rules: list[Rule]) -> Steps:
    return Steps(
        [_draw_step(plan, population) for population in populations],
        [(blocks.evaluate, cast(rule, plan.dtype, np.asarray)) for rule in rules],
    )


class Group:
    """One round of a group's work, on a platform with this many devices."""

    def __init__(
        self, plan: Plan, population: Any, n: int, platform: str, devices: int
    ) -> None:
        self._plan = plan
        self.sizes = plan.sample_sizes(n)
        forms = [form_of(plan.indices[i], plan.estimators[e], n) for i, e in plan.cells]
        rules, self._rule_of = distinct([form.rule for form in forms])
        self.lines = np.array([form[1:] for form in forms])
        """Each cell's scale and offset."""
        self._procedures = [procedures_of(plan, i, e, n) for i, e in plan.cells]
        """For each cell."""
        self._labels_clusters = any(own.takes_clusters for own in plan.functions)

        # The tiling suits the cell whose intervals and tests cost the most.
        costs = [sum(p.cost(self.sizes) for p in own) for own in self._procedures]
        self.cost = sum(rule.cost(n) for rule in rules) + max(costs)
        """Roughly, the operations that one replicate takes."""

        populations = [population, *plan.all_populations[len(plan.populations) :]]
        any_n = None
        if platform == "cpu" and thresholds.suits_wide_tiles(max(costs)):
            of_first_estimators = self._rule_of[:: len(plan.estimators)]
            any_n = _for_any_n(plan, populations, n, rules, of_first_estimators)
        self._steps = any_n or _for_this_n(plan, populations, rules)
        if any_n:
            self.tiling = Tiling.for_every_n(plan.n_replicates)
        else:
            self.tiling = self._tiling_for_this_n(platform, devices)

    def _tiling_for_this_n(self, platform: str, devices: int) -> Tiling:
        plan = self._plan
        n = self.sizes[0]
        works = [
            work
            for of_cell in self._procedures
            for procedure in of_cell
            if not isinstance(procedure, OwnProcedure)
            for work in procedure.works
        ]
        # A bootstrap test resamples from both samples together.
        longest = sum(self.sizes)
        resamples = max((max(w.resamples, w.terms) for w in works), default=0)
        if platform != "cpu":
            replicates = thresholds.ceiling_division(plan.n_replicates, devices)
            tiling = Tiling.on_accelerator(longest, replicates, self.cost, resamples)
            return tiling._replace(n=n)
        has_procedures = bool(plan.intervals or plan.tests)
        return Tiling.on_cpu(n, max(self.sizes), has_procedures, resamples * longest)

    def _draw(self, call: Call, side: int, tiles: Tiles, spare: list[Array]) -> Samples:
        """Each replicate's first sample, or its second."""
        step, shared = self._steps.draws[side]
        if side:
            tiles = tiles.for_second_sample()
        if self.tiling.n is None:
            x = call(step, self.tiling, shared, tiles, *spare[side : side + 1])
            if spare:
                spare[side] = x
            return Samples(x)
        tiling = self.tiling._replace(n=self.sizes[side])
        sampling = self._plan.sampling
        if sampling is None:
            return Samples(call(step, tiling, shared, tiles))
        by_cluster = call(step, (tiling, sampling.size), shared, tiles)
        size = sampling.size if self._labels_clusters else None
        ascending, clusters = call(blocks.sort_clusters, size, None, tiles, by_cluster)
        return Samples(ascending, by_cluster, clusters)

    def samples(self, call: Call, tiles: Tiles, spare: list[Array]) -> list[Samples]:
        """`call` and `spare` are a layout's."""
        return [self._draw(call, side, tiles, spare) for side in range(len(self.sizes))]

    def estimates(self, call: Call, tiles: Tiles, first: Samples) -> list[Array]:
        """Each cell's, before its line."""
        by_rule = [
            call(step, self.tiling, shared, tiles, first)
            for step, shared in self._steps.estimates
        ]
        return [by_rule[number] for number in self._rule_of]

    def _outcomes(
        self, call: Call, tiles: Tiles, samples: list[Samples]
    ) -> list[list[Array]]:
        """For each cell, the limits of its intervals, and its tests' p-values."""

        def run(place: int, procedure: Procedure) -> Array:
            is_interval = place < len(self._plan.intervals)
            given = samples[:1] if is_interval else samples
            if self.tiling.n is not None:
                return call(blocks.apply, self.tiling, procedure, tiles, *given)
            static = self.tiling, self.sizes[: len(given)]
            return call(blocks.apply_to_columns, static, procedure, tiles, *given)

        # A user's function knows no index or estimator, so all the cells share it.
        shared = {
            place: run(place, procedure)
            for place, procedure in enumerate(self._procedures[0])
            if isinstance(procedure, OwnProcedure)
        }
        return [
            [
                shared[place] if place in shared else run(place, procedure)
                for place, procedure in enumerate(of_cell)
            ]
            for of_cell in self._procedures
        ]

    def launch(
        self,
        call: Call,
        truths: np.ndarray,
        tiles: Tiles,
        on_host: bool,
        spare: list[Array],
    ) -> list[Array]:
        """For these tiles, each index's sums of errors, and then each cell's sums for
        its intervals and tests. `on_host` has NumPy sum."""
        plan = self._plan
        samples = self.samples(call, tiles, spare)
        estimates = self.estimates(call, tiles, samples[0])
        outcomes = self._outcomes(call, tiles, samples)
        each = len(plan.estimators)
        truths = truths.repeat(each)
        lines = (self.lines - np.outer(truths, [0, 1])).astype(plan.dtype)

        def summed(step: Callable[..., Array], shared: Any, *results: Array) -> Array:
            arguments = self.tiling, np.asarray(shared, plan.dtype), tiles
            if on_host:
                return step(*arguments, *map(np.asarray, results))
            return call(step, *arguments, *results)

        # In the order of their estimates, so that NumPy sums the earlier ones while XLA
        # makes the later.
        starts = range(0, len(lines), each)
        errors = {}
        for start in sorted(starts, key=self._rule_of.__getitem__):
            of_index = slice(start, start + each)
            errors[start] = summed(sum_errors, lines[of_index], *estimates[of_index])
        sums = [errors[start] for start in starts]
        intervals = len(plan.intervals)
        for truth, of_cell in zip(truths, outcomes, strict=True):
            sums += [summed(sum_limits, truth, one) for one in of_cell[:intervals]]
            level = plan.test_level
            sums += [summed(sum_pvalues, level, one) for one in of_cell[intervals:]]
        return sums

    def idle_calls(
        self, call: Callable[..., Array]
    ) -> dict[Hashable, Callable[[], Array]]:
        """Each step of the code for every n, on no replicates."""
        tiling = self.tiling
        dtype = self._plan.dtype

        def idle(step: Callable[..., Array], shared: PyTree) -> Array:
            tiles = Tiles.covering(np.zeros(2, np.uint32), tiling, 1, 0, 0, range(0))
            draws = jax.device_put(np.zeros((RANK_ROWS, tiling.width), dtype))
            # The drawing step takes it as its spare.
            given = draws if step is blocks.draw_any_n else Samples(draws)
            return call(step, tiling, shared, tiles, given)

        return {
            (
                step,
                tiling,
                jax.tree.structure(data),
                dtype,
                *map(np.shape, jax.tree.leaves(data)),
            ): functools.partial(idle, step, data)
            for step, data in self._steps.draws + self._steps.estimates
        }
