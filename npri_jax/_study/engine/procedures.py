"""The intervals and tests that a study applies to its samples: ours, and a user's.

Each takes one tile of replicates, and gives an array with a column for each of them.
Its rows are an interval's two limits, or a test's p-value.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Integer, PyTree, UInt

from npri_jax._api.variance import ERROR_RULES
from npri_jax._backends import catalogue as shortcuts
from npri_jax._backends.accelerator.thresholds import side_by_side
from npri_jax._backends.runner.traced import run_rows
from npri_jax._backends.runner.work import Work, with_options
from npri_jax._base.arrays.library import Array
from npri_jax._base.arrays.parameters import cast
from npri_jax._base.arrays.tree import STATIC, Tree
from npri_jax._base.numerics import random
from npri_jax._base.options import Estimator
from npri_jax._base.target import (
    Target,
    compiled_target,
)
from npri_jax._core.protocol.functional import Functional
from npri_jax._core.samples.designs import Units
from npri_jax._core.samples.sample import Sample
from npri_jax._indices.base import Index, functional_of
from npri_jax._indices.estimators import estimating
from npri_jax._inference.differences import (
    conclude,
    one_side,
    pooled_values,
    recipe_to_report,
    resampling_work,
)
from npri_jax._inference.limits import interval_rules, interval_work
from npri_jax._inference.recipe import Recipe, tail_probability
from npri_jax._inference.ways import Way, design_work, plain_way, way_under
from npri_jax._input.design import Labels, read_units
from npri_jax._input.rules import Rules
from npri_jax._study.plan.clusters import cluster_numbers
from npri_jax._study.plan.functions import OwnFunction
from npri_jax._study.plan.plan import Plan
from npri_jax._study.plan.programs import Program


class Samples(NamedTuple):
    """One sample of each replicate. In a tile, each array has a column for each."""

    ascending: Float[Array, "..."]
    by_cluster: Float[Array, "..."] | None = None
    """Under cluster sampling, the same values cluster after cluster. All replicates
    then have one design."""
    clusters: Integer[Array, "..."] | None = None
    """That of each of the `ascending` values, if a user's function asks for them."""

    @property
    def for_design(self) -> Float[Array, "..."]:
        return self.ascending if self.by_cluster is None else self.by_cluster


class _Job(Tree):
    """What the runner needs for one sample, under one built-in method."""

    functional: Functional
    design: Units | None
    unbiased: bool = dataclasses.field(metadata=STATIC)
    rules: Rules = dataclasses.field(metadata=STATIC)
    work: Work = dataclasses.field(metadata=STATIC)

    def run(self, x: Float[Array, "... n"], key: UInt[Array, "2"] | None) -> PyTree:
        """The result for samples along the last axis, or for one if the work is
        `by_row`."""
        sample = Sample(x, unbiased=self.unbiased)
        shared = key, self.design
        return run_rows(self.work, self.rules, self.functional, sample, shared)[0]

    def cost(self, n: int) -> int:
        return self.functional.cost(n) + self.work.extra_cost(n)


def _over_columns(
    function: Callable[..., Array],
    by_row: bool,
    keys: UInt[Array, "2 width"],
    samples: Sequence[Samples],
) -> Float[Array, "results width"]:
    """Apply `function(key, *samples)` to the replicates of a tile.

    If `by_row`, it resamples, and takes one replicate and its key. Otherwise it takes
    them all, and no key.
    """
    rows = [one.for_design.T for one in samples]
    if not by_row:
        return function(None, *rows)
    if compiled_target() is Target.CPU:
        # One replicate's resamples already fill a CPU's cache.
        return lax.map(lambda own: function(*own), (keys.T, *rows)).T
    with side_by_side(keys.shape[1]):
        return jax.vmap(function, out_axes=1)(keys.T, *rows)


class BuiltInInterval(Tree):
    """A method of `confidence_interval`."""

    job: _Job
    way: Way = dataclasses.field(metadata=STATIC)

    @property
    def works(self) -> list[Work]:
        return [self.job.work]

    def cost(self, sizes: tuple[int, ...]) -> int:
        return self.job.cost(sizes[0])

    def __call__(
        self,
        keys: UInt[Array, "2 width"],
        samples: Sequence[Samples],
    ) -> Float[Array, "2 width"]:
        def limits(
            key: UInt[Array, "... 2"] | None,
            x: Float[Array, "*batch n"],
        ) -> Float[Array, " 2 *batch"]:
            interval = self.job.run(x, key)
            return jnp.stack([interval.low, interval.high])

        return _over_columns(limits, self.job.work.by_row, keys, samples)


class BuiltInTest(Tree):
    """A method of `compare`, for independent samples."""

    sides: list[_Job]
    pooled: list[_Job]
    """For a bootstrap with no design: resamples of each one's size, from both."""
    recipe: Recipe = dataclasses.field(metadata=STATIC)

    @property
    def way(self) -> Way:
        return self.recipe.way

    @property
    def works(self) -> list[Work]:
        return [job.work for job in self.sides + self.pooled]

    def cost(self, sizes: tuple[int, ...]) -> int:
        own = sum(job.cost(n) for job, n in zip(self.sides, sizes, strict=True))
        return own + sum(job.cost(sum(sizes)) for job in self.pooled)

    def __call__(
        self,
        keys: UInt[Array, "2 width"],
        samples: Sequence[Samples],
    ) -> Float[Array, "1 width"]:
        def pvalue(
            key: UInt[Array, "... 2"] | None,
            x: Float[Array, "*batch n"],
            y: Float[Array, "*batch other_n"],
        ) -> Float[Array, " 1 *batch"]:
            def side(
                job: _Job, values: Float[Array, "*batch n"], stream: int
            ) -> PyTree:
                if key is None:
                    return job.run(values, None)
                # As in `compare`, so that the same key gives the same p-value.
                own_key = random.derive_key(key, random.Stream.SIDES, stream)
                return job.run(values, own_key)

            first = side(self.sides[0], x, 0)
            second = side(self.sides[1], y, 1)
            # The streams 0 and 1 are those of the samples' own resamples.
            pooled = [
                side(job, pooled_values([x, y]), stream)
                for stream, job in enumerate(self.pooled, start=2)
            ]
            result = conclude(first, second, pooled, None, self.recipe, "independent")
            return result.pvalue[None]

        by_row = any(work.by_row for work in self.works)
        return _over_columns(pvalue, by_row, keys, samples)


class OwnProcedure(Tree):
    """A user's interval or test."""

    program: Program = dataclasses.field(metadata=STATIC)

    def cost(self, sizes: tuple[int, ...]) -> int:
        return self.program.footprint.operations

    def __call__(
        self,
        keys: UInt[Array, "2 width"],
        samples: Sequence[Samples],
    ) -> Float[Array, "results width"]:
        values = [one.ascending for one in samples]
        clusters = []
        if self.program.takes_clusters:
            clusters = [one.clusters for one in samples if one.clusters is not None]
        results = self.program.over_columns([keys, *values, *clusters])
        # A sample that could not be drawn is NaN, which a function need not pass on.
        is_drawn = ~jnp.isnan(sum(x[-1] for x in values))
        return jnp.where(is_drawn, results, np.nan)


BuiltInProcedure: TypeAlias = BuiltInInterval | BuiltInTest
Procedure: TypeAlias = BuiltInProcedure | OwnProcedure


class _Cell(NamedTuple):
    """Makes the built-in procedures of one index and estimator."""

    plan: Plan
    estimand: Index
    """The index. A tuple has a method of that name."""
    estimator: Estimator | None

    @property
    def _is_unbiased(self) -> bool:
        return self.estimator != "plug-in"

    def _functional(self) -> Functional:
        return estimating(functional_of(self.estimand), self.estimator, self.estimand)

    def _design(self, n: int) -> Units | None:
        if self.plan.sampling is None:
            return None
        return read_units(Labels(cluster_numbers(n, self.plan.sampling.size)), n)

    def _recipe(self, method: str, n: int) -> Recipe:
        functional = self._functional()
        design = self._design(n)
        jackknife = method != "delta"
        if design is None:
            way = plain_way(functional, n, jackknife)
        else:
            # The way depends on the sample's length, and not on its values.
            stand_in = Sample(np.broadcast_to(1.0, n), unbiased=self._is_unbiased)
            way = way_under(design, functional, stand_in, jackknife)
        tail = tail_probability(self.plan.confidence_level)
        return Recipe(method, way, tail, self.plan.n_resamples)

    def _job(self, work: Work, rules: Rules, way: Way, n: int) -> _Job:
        sized = shortcuts.for_size(self._functional(), n, with_effects=True)
        functional = cast(sized, self.plan.dtype, np.asarray)
        design = self._design(n)
        if not work.by_row:
            work = design_work(work.core, design, functional, n, way)
        return _Job(functional, design, self._is_unbiased, rules, work)

    def interval(self, method: str, n: int) -> BuiltInInterval:
        recipe = self._recipe(method, n)
        job = self._job(interval_work(recipe), interval_rules(method), recipe.way, n)
        return BuiltInInterval(job, recipe.way)

    def test(self, method: str, sizes: tuple[int, ...]) -> BuiltInTest:
        recipes = [self._recipe(method, n) for n in sizes]
        pools = method == "studentized" and self.plan.sampling is None

        def own(recipe: Recipe, n: int) -> _Job:
            if method != "studentized":
                work = Work(with_options(one_side, recipe, "independent"))
            elif pools:
                # Beside pooled resamples, a sample gives only its estimate and error.
                work = resampling_work(recipe._replace(resamples=2))
            else:
                work = resampling_work(recipe)
            return self._job(work, ERROR_RULES, recipe.way, n)

        def pooled(n: int) -> _Job:
            recipe = recipes[0]._replace(size=n)
            return self._job(resampling_work(recipe), ERROR_RULES, recipe.way, n)

        sides = list(map(own, recipes, sizes))
        from_both = list(map(pooled, sizes)) if pools else []
        return BuiltInTest(sides, from_both, recipe_to_report(recipes))


def procedures_of(
    plan: Plan, index_number: int, estimator_number: int, n: int
) -> list[Procedure]:
    """The plan's intervals and then its tests, for one cell."""
    estimator = plan.estimators[estimator_number]
    # The plan has refused a built-in method beside a user's estimator.
    name = None if isinstance(estimator, OwnFunction) else estimator
    cell = _Cell(plan, plan.indices[index_number], name)
    both_sizes = plan.sample_sizes(n)

    procedures: list[Procedure] = []
    for interval in plan.intervals:
        if isinstance(interval, str):
            procedures.append(cell.interval(interval, n))
        else:
            procedures.append(OwnProcedure(interval.program((n,))))
    for test in plan.tests:
        if isinstance(test, str):
            procedures.append(cell.test(test, both_sizes))
        else:
            procedures.append(OwnProcedure(test.program(both_sizes)))
    return procedures
