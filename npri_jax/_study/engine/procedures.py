"""The intervals and tests that a study applies to its samples: ours, and a user's.

Each takes one tile of replicates, and gives an array with a column for each of them.
Its rows are an interval's two limits, or a test's p-value. `lengths` has those of the
samples that it is compiled for, and `in_unit` is as for a rule.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, TypeAlias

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
from npri_jax._core.samples.designs import EqualClusters, Units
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
from npri_jax._inference.methods import interval_rules, interval_work
from npri_jax._inference.recipe import Recipe, tail_probability
from npri_jax._inference.ways import Way, design_work, plain_way, way_under
from npri_jax._input.rules import Rules
from npri_jax._study.engine.samples import Samples, sample_of, takes_padding, visits
from npri_jax._study.engine.tiles import Tiling
from npri_jax._study.plan.functions import OwnFunction
from npri_jax._study.plan.plan import Cell, Plan
from npri_jax._study.plan.programs import Program


class _Job(Tree):
    """What the runner needs for one sample, under one built-in method."""

    functional: Functional
    design: Units | None
    unbiased: bool = dataclasses.field(metadata=STATIC)
    is_sorted: bool = dataclasses.field(metadata=STATIC)
    rules: Rules = dataclasses.field(metadata=STATIC)
    work: Work = dataclasses.field(metadata=STATIC)
    n: Integer[Array, ""] | None = None
    """The sample's size, if it is padded."""

    def run(self, x: Float[Array, "... n"], key: UInt[Array, "2"] | None) -> PyTree:
        """The result for samples along the last axis, or for one if the work is
        `by_row`."""
        sample = sample_of(x, self.n, self.unbiased, self.is_sorted)
        shared = key, self.design
        return run_rows(self.work, self.rules, self.functional, sample, shared)[0]

    def cost(self, n: int) -> int:
        return self.functional.cost(n) + self.work.extra_cost(n)

    def visits(self, n: int) -> int:
        return visits(self.functional, n) + self.work.extra_cost(n)

    def padded_from(self, n: int) -> _Job:
        return dataclasses.replace(self, n=np.array(n, np.int32))


def _over_columns(
    function: Callable[..., Array],
    works: Sequence[Work],
    keys: UInt[Array, "2 width"],
    samples: Sequence[Samples],
) -> Float[Array, "results width"]:
    """Apply `function(key, *samples)` to the replicates of a tile.

    If one of its `works` is by row, it takes one replicate and its key. Otherwise it
    takes them all, and no key.
    """
    rows = [one.values.T for one in samples]
    if not any(work.by_row for work in works):
        return function(None, *rows)
    if compiled_target() is Target.CPU:
        # One replicate's resamples already fill a CPU's cache.
        return lax.map(lambda own: function(*own), (keys.T, *rows)).T
    with side_by_side(keys.shape[1]):
        return jax.vmap(function, out_axes=1)(keys.T, *rows)


class BuiltInInterval(Tree):
    """A method of `confidence_interval`."""

    in_unit: ClassVar[bool] = False

    job: _Job
    way: Way = dataclasses.field(metadata=STATIC)
    lengths: tuple[int, ...] = dataclasses.field(metadata=STATIC)

    @property
    def works(self) -> list[Work]:
        return [self.job.work]

    def cost(self, sizes: tuple[int, ...]) -> int:
        return self.job.cost(sizes[0])

    def visits(self, sizes: tuple[int, ...]) -> int:
        return self.job.visits(sizes[0])

    @property
    def can_be_padded(self) -> bool:
        return takes_padding(self.job.functional)

    def padded(self, lengths: tuple[int, ...]) -> BuiltInInterval:
        job = self.job.padded_from(*self.lengths)
        return BuiltInInterval(job, self.way, lengths[:1])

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

        return _over_columns(limits, self.works, keys, samples)


class BuiltInTest(Tree):
    """A method of `compare`, for independent samples."""

    in_unit: ClassVar[bool] = False

    sides: list[_Job]
    pooled: list[_Job]
    """For a bootstrap with no design: resamples of each one's size, from both."""
    recipe: Recipe = dataclasses.field(metadata=STATIC)
    lengths: tuple[int, ...] = dataclasses.field(metadata=STATIC)

    @property
    def way(self) -> Way:
        return self.recipe.way

    @property
    def works(self) -> list[Work]:
        return [job.work for job in self.sides + self.pooled]

    def cost(self, sizes: tuple[int, ...]) -> int:
        own = sum(job.cost(n) for job, n in zip(self.sides, sizes, strict=True))
        return own + sum(job.cost(sum(sizes)) for job in self.pooled)

    def visits(self, sizes: tuple[int, ...]) -> int:
        own = sum(map(_Job.visits, self.sides, sizes))
        return own + sum(job.visits(sum(sizes)) for job in self.pooled)

    @property
    def can_be_padded(self) -> bool:
        return not self.pooled and takes_padding(self.sides[0].functional)

    def padded(self, lengths: tuple[int, ...]) -> BuiltInTest:
        sides = list(map(_Job.padded_from, self.sides, self.lengths))
        return BuiltInTest(sides, self.pooled, self.recipe, lengths)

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

        return _over_columns(pvalue, self.works, keys, samples)


class OwnProcedure(Tree):
    """A user's interval or test."""

    in_unit: ClassVar[bool] = True

    program: Program = dataclasses.field(metadata=STATIC)
    lengths: tuple[int, ...] = dataclasses.field(metadata=STATIC)

    def cost(self, sizes: tuple[int, ...]) -> int:
        return self.program.footprint.operations

    def visits(self, sizes: tuple[int, ...]) -> int:
        """Any of its operations may take as long as a draw."""
        return self.cost(sizes)

    def __call__(
        self,
        keys: UInt[Array, "2 width"],
        samples: Sequence[Samples],
    ) -> Float[Array, "results width"]:
        values = [one.values for one in samples]
        clusters = []
        if self.program.takes_clusters:
            clusters = [one.clusters for one in samples if one.clusters is not None]
        results = self.program.over_columns([keys, *values, *clusters])
        # A sample that could not be drawn is NaN, which a function need not pass on.
        is_drawn = ~jnp.isnan(sum(x[-1] for x in values))
        return jnp.where(is_drawn, results, np.nan)


BuiltInProcedure: TypeAlias = BuiltInInterval | BuiltInTest
Procedure: TypeAlias = BuiltInProcedure | OwnProcedure


def no_results(
    procedure: Procedure, tiling: Tiling, dtype: np.dtype
) -> Float[Array, "tiles results width"]:
    """Zeros in the shape of its results."""
    # An interval has one sample and two results, and a test has two samples and one.
    results = 2 if len(procedure.lengths) == 1 else 1
    return jnp.zeros((tiling.tiles, results, tiling.width), dtype)


class _Maker(NamedTuple):
    """Makes the built-in procedures of one index and estimator."""

    plan: Plan
    estimand: Index
    """The index. A tuple has a method of that name."""
    estimator: Estimator | None

    @property
    def _is_unbiased(self) -> bool:
        # An index with no kernel has one value, so its two cells can share the work.
        has_two_values = functional_of(self.estimand).facts.is_u_statistic
        return not (has_two_values and self.estimator == "plug-in")

    def _functional(self) -> Functional:
        return estimating(functional_of(self.estimand), self.estimator, self.estimand)

    def _design(self, n: int) -> Units | None:
        if self.plan.sampling is None:
            return None
        return EqualClusters.of(n, self.plan.sampling.size)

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

    def _job(
        self, work: Work, rules: Rules, way: Way, n: int, is_pooled: bool = False
    ) -> _Job:
        sized = shortcuts.for_size(self._functional(), n, with_effects=True)
        functional = cast(sized, self.plan.dtype, np.asarray)
        design = self._design(n)
        if not work.by_row:
            work = design_work(work.core, design, functional, n, way)
        is_sorted = design is None and not is_pooled
        return _Job(functional, design, self._is_unbiased, is_sorted, rules, work)

    def interval(self, method: str, n: int) -> BuiltInInterval:
        recipe = self._recipe(method, n)
        job = self._job(interval_work(recipe), interval_rules(method), recipe.way, n)
        return BuiltInInterval(job, recipe.way, (n,))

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
            work = resampling_work(recipe)
            return self._job(work, ERROR_RULES, recipe.way, n, is_pooled=True)

        sides = list(map(own, recipes, sizes))
        from_both = list(map(pooled, sizes)) if pools else []
        return BuiltInTest(sides, from_both, recipe_to_report(recipes), sizes)


def procedures_of(plan: Plan, cell: Cell, sizes: tuple[int, ...]) -> list[Procedure]:
    """The plan's intervals and then its tests, for one cell at these sizes."""
    estimator = plan.estimators[cell.estimator]
    # The plan has refused a built-in method beside a user's estimator.
    name = None if isinstance(estimator, OwnFunction) else estimator
    maker = _Maker(plan, plan.indices[cell.estimand], name)

    procedures: list[Procedure] = []
    for interval in plan.intervals:
        if isinstance(interval, str):
            procedures.append(maker.interval(interval, sizes[0]))
        else:
            procedures.append(OwnProcedure(interval.program(sizes[:1]), sizes[:1]))
    for test in plan.tests:
        if isinstance(test, str):
            procedures.append(maker.test(test, sizes))
        else:
            procedures.append(OwnProcedure(test.program(sizes), sizes))
    return procedures
