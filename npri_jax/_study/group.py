"""Running the cells that share a population and a size, and so their draws."""

import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree

from npri_jax._estimators import estimating
from npri_jax._indices import functional_of
from npri_jax._inference.limits import interval_rules, interval_work
from npri_jax._inference.recipe import Recipe, tail_probability
from npri_jax._inference.ways import plain_way
from npri_jax._input.rules import Rules
from npri_jax._numerics import random
from npri_jax._numerics.backend import Array, host_scope
from npri_jax._numerics.parameters import cast
from npri_jax._populations import Population, table_of
from npri_jax._populations.table import least_ratio
from npri_jax._protocol.functional import Functional
from npri_jax._run.devices import Layout
from npri_jax._run.thresholds import RANK_ROWS, Tiling
from npri_jax._run.work import Work
from npri_jax._shortcuts import catalogue as shortcuts
from npri_jax._study import blocks
from npri_jax._study.estimators import Rule, distinct, form_of, on_columns
from npri_jax._study.plan import Plan
from npri_jax._study.progress import Totals
from npri_jax._study.sums import INTERVAL_SUMS, sum_errors
from npri_jax._study.tiles import Tiles

Step: TypeAlias = tuple[Callable[..., Array], PyTree]
"""A function of `blocks`, and the data that all its tiles share."""


def _for_any_n(
    plan: Plan, population: Any, n: int, rules: list[Rule], first: list[int]
) -> list[Step] | None:
    """The draw and the estimates by code that is compiled once for every n, if each
    `first` rule has such code."""
    if plan.intervals or n >= RANK_ROWS or not isinstance(population, Population):
        return None
    with host_scope():
        table = table_of(population, plan.dtype)
        found = [rule.for_columns(n, least_ratio(table), plan.dtype) for rule in rules]
    if any(found[i] is None for i in first):
        return None
    found = [
        one or on_columns(cast(rule, plan.dtype, np.asarray), n)
        for one, rule in zip(found, rules, strict=True)
    ]
    return [
        (blocks.draw_any_n, (table, np.int32(n))),
        *((blocks.evaluate_any_n, (one, np.int32(n))) for one in found),
    ]


def _for_this_n(plan: Plan, population: Any, rules: list[Rule]) -> list[Step]:
    draw: Step = blocks.user_draw(population, plan.dtype), None
    if isinstance(population, Population):
        draw = blocks.draw, table_of(population, plan.dtype)
    return [
        draw,
        *((blocks.evaluate, cast(rule, plan.dtype, np.asarray)) for rule in rules),
    ]


def _with_errors(plan: Plan, n: int, i: int, e: int) -> tuple[Functional, bool]:
    """For intervals, and whether its samples are `unbiased`."""
    index = plan.indices[i]
    name = plan.estimators[e]
    assert not callable(name)
    functional = estimating(functional_of(index), name, index)
    functional = shortcuts.for_size(functional, n, with_effects=True)
    return cast(functional, plan.dtype, np.asarray), name != "plug-in"


def _interval_jobs(
    plan: Plan, functional: Functional, n: int
) -> list[tuple[Work, Rules]]:
    """For each of the plan's methods."""
    tail = tail_probability(plan.confidence_level)
    jobs = []
    for method in plan.intervals:
        way = plain_way(functional, n, jackknife=method != "delta")
        recipe = Recipe(method, way, tail, plan.n_resamples)
        jobs.append((interval_work(recipe), interval_rules(method)))
    return jobs


class Group:
    """One round of a group's work, on a platform with this many devices."""

    def __init__(
        self, plan: Plan, population: Any, n: int, platform: str, devices: int
    ) -> None:
        forms = [
            form_of(plan.indices[i], plan.estimators[e], n, plan.dtype)
            for i, e in plan.cells
        ]
        rules, self._rule_of = distinct([form.rule for form in forms])
        self.lines = np.array([form[1:] for form in forms])
        """Each cell's scale and offset."""
        self._each = len(plan.estimators)
        self._functionals = [
            _with_errors(plan, n, *cell) for cell in plan.cells if plan.intervals
        ]
        self._dtype = plan.dtype
        self._intervals = [
            _interval_jobs(plan, functional, n) for functional, _ in self._functionals
        ]
        """For each cell."""

        def cost_of_intervals(works: list[Work]) -> int:
            return sum(work.extra_cost(n) for work in works)

        # The tiling suits the cell whose intervals cost the most.
        by_cell = [[work for work, _ in jobs] for jobs in self._intervals]
        works = max(by_cell, key=cost_of_intervals, default=[])
        self.cost = sum(rule.cost(n) for rule in rules) + cost_of_intervals(works)

        any_n = (
            _for_any_n(plan, population, n, rules, self._rule_of[:: self._each])
            if platform == "cpu"
            else None
        )
        self.steps = any_n or _for_this_n(plan, population, rules)
        if platform != "cpu":
            resamples = plan.n_resamples * any(work.by_row for work in works)
            self.tiling = Tiling.on_accelerator(
                n, -(-plan.n_replicates // devices), self.cost, resamples
            )
        else:
            self.tiling = (
                Tiling.for_every_n(plan.n_replicates)
                if any_n
                else Tiling.on_cpu(n, bool(plan.intervals))
            )

    def estimates(
        self, call: Callable[..., Array], tiles: Tiles, spare: list[Array]
    ) -> tuple[Array, list[Array]]:
        """The draws, and each cell's estimates before its line.

        `call` and `spare` are a layout's.
        """
        (draw, table), *estimators = self.steps
        x = call(draw, self.tiling, table, tiles, *spare)
        if spare:
            spare[0] = x
        estimates = [
            call(step, self.tiling, shared, tiles, x) for step, shared in estimators
        ]
        return x, [estimates[number] for number in self._rule_of]

    def launch(
        self,
        call: Callable[..., Array],
        truths: np.ndarray,
        tiles: Tiles,
        on_host: bool,
        spare: list[Array],
    ) -> list[Array]:
        """Each index's sums of errors for these tiles, then each cell's for intervals.
        `on_host` has NumPy sum."""
        x, estimates = self.estimates(call, tiles, spare)
        each = self._each
        lines = (self.lines - np.outer(truths.repeat(each), [0, 1])).astype(self._dtype)

        def sums(start: int) -> Array:
            own = estimates[start : start + each]
            arguments = (self.tiling, lines[start : start + each], tiles)
            return (
                sum_errors(*arguments, *map(np.asarray, own))
                if on_host
                else call(sum_errors, *arguments, *own)
            )

        covering = [
            call(
                blocks.cover,
                (self.tiling, *interval, unbiased),
                (functional, self._dtype.type(truth)),
                tiles,
                x,
            )
            for (functional, unbiased), jobs, truth in zip(
                self._functionals, self._intervals, truths.repeat(each), strict=False
            )
            for interval in jobs
        ]
        # In the order of their estimates, so that NumPy sums the earlier ones while XLA
        # makes the later.
        errors = {
            start: sums(start)
            for start in sorted(
                range(0, len(lines), each), key=self._rule_of.__getitem__
            )
        }
        return [*(errors[start] for start in sorted(errors)), *covering]

    def idle_calls(
        self, call: Callable[..., Array]
    ) -> dict[Hashable, Callable[[], Array]]:
        """Each step of the code for every n, on no replicates."""
        tiling = self.tiling
        dtype = self._dtype

        def idle(step: Callable[..., Array], shared: PyTree) -> Array:
            tiles = Tiles.covering(np.zeros(2, np.uint32), tiling, 1, 0, 0, range(0))
            # The drawing step takes it as its spare.
            draws = jax.device_put(np.zeros((RANK_ROWS, tiling.width), dtype))
            return call(step, tiling, shared, tiles, draws)

        return {
            (
                step,
                tiling,
                jax.tree.structure(data),
                dtype,
                *map(np.shape, jax.tree.leaves(data)),
            ): functools.partial(idle, step, data)
            for step, data in self.steps
        }


def run_rounds(
    plan: Plan,
    layout: Layout,
    group: Group,
    key: Array,
    n: int,
    start: int,
    work: Callable[..., list[Array]],
) -> Iterator[tuple[int, np.ndarray]]:
    """For each round of the replicates from `start` on: where it ends, and
    `work(tiles, spare)` side by side."""
    devices = len(layout.devices)
    wanted = range(start, plan.n_replicates)
    tiling = group.tiling
    used = group.tiling.tiles_per_call(n, len(wanted), layout.workers, group.cost)
    scope = functools.partial(plan.scope, allow_float64=tiling.n is None)
    if tiling.n is None:
        layout.compile_side_by_side(group.idle_calls(layout.call), scope)

    def launch(first: int) -> list[Array]:
        tiles = Tiles.covering(key, tiling, devices, used, first, wanted)
        if tiling.n is not None:
            return work(tiles, [])
        with layout.spare((RANK_ROWS, tiling.width), plan.dtype) as spare:
            return work(tiles, spare)

    firsts = range(
        wanted.start - wanted.start % tiling.width,
        wanted.stop,
        devices * used * tiling.width,
    )
    for first, by_tile in zip(
        firsts, layout.rounds(launch, firsts, scope, used), strict=True
    ):
        yield min(first + firsts.step, wanted.stop), by_tile


def run_group(
    plan: Plan,
    layout: Layout,
    population: Any,
    n: int,
    truths: np.ndarray,
    totals: Totals,
) -> Iterator[Totals]:
    """The totals after each further round of replicates."""
    if totals.done == plan.n_replicates:
        return
    group = Group(plan, population, n, layout.platform, len(layout.devices))
    on_host = layout.sums_on_host
    key = plan.key_for(random.Stream.STUDY, population, n)
    cells = len(plan.cells)

    def sums(tiles: Tiles, spare: list[Array]) -> list[Array]:
        return group.launch(layout.call, truths, tiles, on_host, spare)

    for done, by_tile in run_rounds(plan, layout, group, key, n, totals.done, sums):
        parts = np.split(
            by_tile,
            [by_tile.shape[1] - cells * INTERVAL_SUMS * len(plan.intervals)],
            axis=1,
        )
        by_cell = np.concatenate(
            [part.reshape(len(part), cells, -1) for part in parts if part.size], axis=2
        )
        # Tiles are added one by one, in order, so how they were grouped into rounds
        # leaves no trace.
        totals = Totals(
            done, np.cumsum(np.concatenate([totals.sums[None], by_cell]), axis=0)[-1]
        )
        yield totals
