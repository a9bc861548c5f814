"""Running the cells that share a population and a size, and so their draws."""

import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from npri_jax._families.protocol import Functional
from npri_jax._indices import functional_of, study_form
from npri_jax._numerics import random
from npri_jax._numerics.backend import Array, host_scope
from npri_jax._numerics.parameters import cast
from npri_jax._populations import Population, law_of
from npri_jax._populations.table import least_ratio
from npri_jax._schedule import RANK_ROWS, Tiling
from npri_jax._study import blocks
from npri_jax._study.blocks import Tiles
from npri_jax._study.layout import Layout
from npri_jax._study.plan import Plan
from npri_jax._study.progress import Totals
from npri_jax._verbs.intervals import interval_rules, interval_work, tail_probability
from npri_jax._verbs.limits import Recipe


def _distinct(given: list[Functional]) -> tuple[list[Functional], list[int]]:
    """The different ones, and where each of the given ones is among them."""
    firsts = [next(j for j, b in enumerate(given) if j == i or eqx.tree_equal(a, b)) for i, a in enumerate(given)]
    kept = sorted(set(firsts))
    return [given[j] for j in kept], [kept.index(j) for j in firsts]


Step: TypeAlias = tuple[Callable[..., Array], PyTree]
"""A function of `blocks`, and the data that all its tiles share."""


def _for_any_n(plan: Plan, population: Any, n: int, bases: list[Functional]) -> list[Step] | None:
    """The draw and the estimates by code that is compiled once for every n, if each has such code."""
    if plan.intervals or n >= RANK_ROWS or not isinstance(population, Population):
        return None
    with host_scope():
        table = law_of(population).table(plan.dtype)
        estimators = [base.for_columns(n, least_ratio(table), plan.dtype) for base in bases]
    if any(estimator is None for estimator in estimators):
        return None
    return [
        (blocks.draw_any_n, (table, np.int32(n))),
        *((blocks.evaluate_any_n, (one, np.int32(n))) for one in estimators),
    ]


def _for_this_n(plan: Plan, population: Any, bases: list[Functional]) -> list[Step]:
    draw: Step = blocks.user_draw(population, plan.dtype), None
    if isinstance(population, Population):
        draw = blocks.draw, law_of(population).table(plan.dtype)
    return [draw, *((blocks.evaluate, cast(base, plan.dtype, np.asarray)) for base in bases)]


class Group:
    """One round of a group's work, on a platform with this many devices."""

    def __init__(self, plan: Plan, population: Any, n: int, platform: str, devices: int) -> None:
        forms = [study_form(index) for index in plan.indices]
        bases, self._base_of = _distinct([base for base, _, _ in forms])
        self._scales, self._offsets = np.array([form[1:] for form in forms]).T
        functionals = [functional_of(index) for index in plan.indices] if plan.intervals else []
        self._functionals, self._dtype = cast(functionals, plan.dtype, np.asarray), plan.dtype
        tail = tail_probability(plan.confidence_level)
        recipes = [Recipe(m, "delta" if m == "delta" else "jackknife", tail, plan.n_resamples) for m in plan.intervals]
        self._intervals = [(interval_work(recipe), interval_rules(recipe.method)) for recipe in recipes]
        self.cost = sum(base.cost(n) for base in bases) + sum(work.extra_cost(n) for work, _ in self._intervals)

        any_n = _for_any_n(plan, population, n, bases) if platform == "cpu" else None
        self.steps = any_n or _for_this_n(plan, population, bases)
        if platform != "cpu":
            resamples = plan.n_resamples * any(work.by_row for work, _ in self._intervals)
            self.tiling = Tiling.on_accelerator(n, -(-plan.n_replicates // devices), self.cost, resamples)
        else:
            self.tiling = Tiling.for_every_n(plan.n_replicates) if any_n else Tiling.on_cpu(n, bool(plan.intervals))

    def launch(
        self, call: Callable[..., Array], truths: np.ndarray, tiles: Tiles, on_host: bool, spare: list[Array]
    ) -> list[Array]:
        """Each index's sums for these tiles. `call` and `spare` are a layout's; `on_host` has NumPy sum the errors."""
        (draw, table), *estimators = self.steps
        x = call(draw, self.tiling, table, tiles, *spare)
        spare[:] = [x] * len(spare)
        estimates = [call(step, self.tiling, shared, tiles, x) for step, shared in estimators]
        lines = np.column_stack([self._scales, self._offsets - truths]).astype(self._dtype)

        def sums(i: int) -> list[Array]:
            own, truth = estimates[self._base_of[i]], self._dtype.type(truths[i])
            summing = self.tiling, lines[i], tiles, np.asarray(own) if on_host else own
            return [blocks.sum_errors(*summing) if on_host else call(blocks.sum_errors, *summing)] + [
                call(blocks.cover, (self.tiling, *interval), (self._functionals[i], truth), tiles, x)
                for interval in self._intervals
            ]

        # In the order of their estimates, so that NumPy sums the earlier ones while XLA makes the later.
        pieces = {i: sums(i) for i in sorted(range(len(truths)), key=self._base_of.__getitem__)}
        return [piece for i in range(len(truths)) for piece in pieces[i]]

    def idle_calls(self, call: Callable[..., Array]) -> dict[Hashable, Callable[[], Array]]:
        """Each step of the code for every n, on no replicates."""
        tiling, dtype = self.tiling, self._dtype

        def idle(step: Callable[..., Array], shared: PyTree) -> Array:
            tiles = Tiles.covering(np.zeros(2, np.uint32), tiling, 1, 0, 0, range(0))
            return call(step, tiling, shared, tiles, jax.device_put(np.zeros((RANK_ROWS, tiling.width), dtype)))

        return {
            (step, tiling, jax.tree.structure(data), dtype, *map(np.shape, jax.tree.leaves(data))): functools.partial(
                idle, step, data
            )
            for step, data in self.steps
        }


def run_group(
    plan: Plan, layout: Layout, population: Any, n: int, truths: np.ndarray, totals: Totals
) -> Iterator[Totals]:
    """The totals after each further round of replicates."""
    if totals.done == plan.n_replicates:
        return
    devices, wanted = len(layout.devices), range(totals.done, plan.n_replicates)
    key, group = plan.key_for(random.Stream.STUDY, population, n), Group(plan, population, n, layout.platform, devices)
    tiling, used = group.tiling, group.tiling.tiles_per_call(n, len(wanted), layout.workers, group.cost)
    scope = functools.partial(plan.scope, allow_float64=tiling.n is None)
    if tiling.n is None:
        layout.compile_side_by_side(group.idle_calls(layout.call), scope)

    on_host = layout.platform == "cpu" and not layout.is_shared

    def launch(first: int) -> list[Array]:
        tiles = Tiles.covering(key, tiling, devices, used, first, wanted)
        if tiling.n is not None:
            return group.launch(layout.call, truths, tiles, on_host, [])
        with layout.spare((RANK_ROWS, tiling.width), plan.dtype) as spare:
            return group.launch(layout.call, truths, tiles, on_host, spare)

    firsts = range(wanted.start - wanted.start % tiling.width, wanted.stop, devices * used * tiling.width)
    for first, by_tile in zip(firsts, layout.rounds(launch, firsts, scope), strict=True):
        # Tiles are added one by one, in order, so how they were grouped into rounds leaves no trace.
        sums = np.cumsum(np.concatenate([totals.sums.reshape(1, -1), by_tile]), axis=0)[-1]
        totals = Totals(min(first + firsts.step, wanted.stop), sums.reshape(totals.sums.shape))
        yield totals
