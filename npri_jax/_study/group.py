"""Running the cells that share a population and a size, and so their draws."""

import functools
import math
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
from npri_jax._populations.table import look_up
from npri_jax._schedule import RANK_ROWS, Tiling
from npri_jax._study import blocks
from npri_jax._study.blocks import Tiles
from npri_jax._study.layout import Layout
from npri_jax._study.plan import Plan
from npri_jax._study.progress import Totals
from npri_jax._verbs.intervals import interval_rules, interval_work, tail_probability


def _distinct(given: list[Functional]) -> tuple[list[Functional], list[int]]:
    """The different ones, and where each of the given ones is among them."""
    firsts = [next(j for j, b in enumerate(given) if j == i or eqx.tree_equal(a, b)) for i, a in enumerate(given)]
    kept = sorted(set(firsts))
    return [given[j] for j in kept], [kept.index(j) for j in firsts]


Step: TypeAlias = tuple[Callable[..., Array], PyTree]
"""A function of `blocks`, and the data that all its tiles share."""


def _for_any_n(plan: Plan, population: Any, n: int, bases: list[Functional]) -> list[Step] | None:
    """The draw and the estimates by code that is compiled once for every n, if each has such code."""
    if plan.intervals or n > RANK_ROWS or not isinstance(population, Population):
        return None
    with host_scope():
        table = law_of(population).table(plan.dtype)
        ends = look_up(table, np.array([0, np.inf], plan.dtype))
        estimators = [base.for_columns(n, math.exp(ends[0] - ends[1]), plan.dtype) for base in bases]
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


def _idle_calls(layout: Layout, tiling: Tiling, steps: list[Step], line: Array) -> dict[Hashable, Callable[[], Array]]:
    """Each step of the code for every n, on no replicates."""
    shapes: dict[Any, list[int]] = {blocks.evaluate_any_n: [RANK_ROWS], blocks.sum_errors: [tiling.tiles]}

    def idle(step: Callable[..., Array], shared: PyTree) -> Array:
        tiles = Tiles.covering(np.zeros(2, np.uint32), tiling, 1, 0, 0, range(0))
        inputs = [jax.device_put(np.zeros((rows, tiling.width), line.dtype)) for rows in shapes.get(step, [])]
        return layout.call(step, tiling, shared, tiles, *inputs)

    every = [*steps, (blocks.sum_errors, line)]
    return {(step, jax.tree.structure(data), line.dtype): functools.partial(idle, step, data) for step, data in every}


def run_group(plan: Plan, layout: Layout, population: Any, n: int, truths: Array, totals: Totals) -> Iterator[Totals]:
    """The totals after each further round of replicates."""
    if totals.done == plan.n_replicates:
        return
    devices, wanted = len(layout.devices), range(totals.done, plan.n_replicates)
    key, forms = plan.key_for(random.Stream.STUDY, population, n), [study_form(index) for index in plan.indices]
    bases, base_of = _distinct([base for base, _, _ in forms])
    lines = np.array([[scale, offset - truth] for (_, scale, offset), truth in zip(forms, truths, strict=True)])
    functionals = [functional_of(index) for index in plan.indices] if plan.intervals else []
    functionals, lines, truths = cast((functionals, lines, truths), plan.dtype, np.asarray)
    tail = tail_probability(plan.confidence_level)
    intervals = [(interval_work(m, tail, plan.n_resamples), interval_rules(m)) for m in plan.intervals]
    cost = sum(base.cost(n) for base in bases) + sum(work.extra_cost(n) for work, _ in intervals)

    steps = _for_any_n(plan, population, n, bases) if layout.platform == "cpu" else None
    if layout.platform != "cpu":
        tiling = Tiling.on_accelerator(
            n, -(-plan.n_replicates // devices), cost, plan.n_resamples * any(w.by_row for w, _ in intervals)
        )
    else:
        tiling = Tiling.for_every_n() if steps else Tiling.on_cpu(n, bool(intervals))
    scope = functools.partial(plan.scope, allow_float64=bool(steps))
    draw, *estimators = steps or _for_this_n(plan, population, bases)
    used = tiling.tiles_per_call(n, len(wanted), layout.workers, cost)

    def launch(first: int) -> list[Array]:
        tiles = Tiles.covering(key, tiling, devices, used, first, wanted)
        x = layout.call(draw[0], tiling, draw[1], tiles)
        estimates = [layout.call(step, tiling, shared, tiles, x) for step, shared in estimators]
        pieces = []
        for i, base in enumerate(base_of):
            pieces.append(layout.call(blocks.sum_errors, tiling, lines[i], tiles, estimates[base]))
            for interval in intervals:
                pieces.append(layout.call(blocks.cover, (tiling, *interval), (functionals[i], truths[i]), tiles, x))
        return pieces

    if steps:
        layout.compile_side_by_side(_idle_calls(layout, tiling, steps, lines[0]), scope)
    firsts = range(wanted.start - wanted.start % tiling.width, wanted.stop, devices * used * tiling.width)
    for first, by_tile in zip(firsts, layout.rounds(launch, firsts, scope), strict=True):
        # Tiles are added one by one, in order, so how they were grouped into rounds leaves no trace.
        sums = np.cumsum(np.concatenate([totals.sums.reshape(1, -1), by_tile]), axis=0)[-1]
        totals = Totals(min(first + firsts.step, wanted.stop), sums.reshape(totals.sums.shape))
        yield totals
