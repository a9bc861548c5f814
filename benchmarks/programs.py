"""The main programs at the sizes for which one would use an accelerator. Nothing here
runs them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import npri_jax as npri
from benchmarks.procedures import delta, rough_test
from npri_jax._base.arrays.scopes import numpy_rules
from npri_jax._base.target import Target, compiling_for
from npri_jax._study.engine.driver import running_sums
from npri_jax._study.engine.interface import InTrace, Runner
from npri_jax._study.engine.parts import parts_of
from npri_jax._study.engine.sums import summations
from npri_jax._study.engine.tiles import Tiles
from npri_jax._study.plan.arguments import make_plan
from npri_jax._study.plan.plan import Plan


class Program(NamedTuple):
    function: Callable[..., Any]
    shape: tuple[int, ...]
    """Of its one argument."""
    job: int
    """A loop that is narrower than 2²⁰ elements must hold at least this many: all that
    it has to work on."""


def one_round(plan: Plan, runner: Runner) -> tuple[list[Any], int]:
    """The sums of a study's first round on an accelerator, and its number of draws."""
    (group,) = plan.groups
    (part,) = parts_of(plan, group, Target.ACCELERATOR)
    tiling = part.engine.tiling
    used = part.engine.tiles_per_round(plan.n_replicates, 1, part.cost)
    tiles = Tiles.covering(plan.key, tiling, 1, used, 0, range(plan.n_replicates))
    calls = summations(plan, part, np.zeros(1))
    with numpy_rules(), compiling_for(Target.ACCELERATOR):
        zeros = [np.zeros((1, call.width)) for call in calls]
        sums = running_sums(runner, part.engine, calls, zeros, [tiles])
    return sums, used * tiling.width * sum(group.sizes)


def study(index: Any, n: int, replicates: int, **options: Any) -> Program:
    def run(reference: jax.Array) -> Any:
        # A plan tries a user's functions on real numbers, outside the trace.
        with jax.core.eval_context():
            plan = make_plan(
                index, "gamma:3", n, replicates, 0, dtype=reference.dtype, **options
            )

        class Unknown(InTrace):
            """XLA would run a step while compiling, if it knew the step's tiles."""

            def call(self, step: Any, static: Any, shared: Any, *by_tile: Any) -> Any:
                by_tile = jax.tree.map(
                    lambda a: a + reference.astype(a.dtype)[0], by_tile
                )
                # Nor may it fuse two steps, which a study compiles apart.
                by_tile = jax.lax.optimization_barrier(by_tile)
                return jax.jit(step, static_argnums=0)(static, shared, *by_tile)

        return one_round(plan, Unknown())[0]

    return Program(run, (1,), replicates)


def first_cluster_test(x: Any, y: Any, key: Any, clusters: Any) -> jax.Array:
    """It reads its key and its clusters, so that those are compiled too."""
    is_same = clusters[0][0] == clusters[1][0]
    return jnp.where(is_same, jax.random.uniform(key, dtype=x.dtype), 1)


def programs() -> dict[str, Program]:
    gini = npri.Gini()
    scv = npri.SCV()
    theil = npri.Theil()
    pair = npri.Custom(lambda a, b: jnp.abs(a - b) * a / (a + b), 2, 1, name="pair")
    smooth = npri.Custom(lambda a, b: jnp.sqrt(a * b), 2, 0.5, smooth=True)
    triple = npri.Custom(lambda a, b, c: jnp.cbrt(a * b * c), 3, 1)

    def verb(
        function: Callable[..., Any], index: npri.Index, *shape: int, **options: Any
    ) -> Program:
        return Program(
            functools.partial(function, index, **options), shape, int(np.prod(shape))
        )

    def gradient(index: npri.Index, x: jax.Array) -> jax.Array:
        return jax.grad(lambda x: npri.estimate(index, x).sum())(x)

    def by_group(function: Callable[..., Any], index: npri.Index, x: jax.Array) -> Any:
        ids = (1e6 * x).astype(np.int32) % 3000
        return function(index, x, groups=ids, n_groups=3000, on_invalid="nan")

    def group_gradient(index: npri.Index, x: jax.Array) -> jax.Array:
        return jax.grad(lambda x: jnp.nanmean(by_group(npri.estimate, index, x)))(x)

    group_estimates = functools.partial(by_group, npri.estimate)
    group_errors = functools.partial(by_group, npri.standard_error)

    def mapped(index: npri.Index, x: jax.Array) -> npri.ConfidenceInterval:
        return jax.vmap(
            lambda row: npri.confidence_interval(
                index, row, method="studentized", n_resamples=999
            )
        )(x)

    def population(
        function: Callable[..., Any], index: npri.Index, count: int
    ) -> Program:
        return Program(
            lambda sigma: function(index, npri.LogNormal(sigma)), (count,), 8
        )

    interval = npri.confidence_interval
    bootstrap = functools.partial(interval, method="studentized")
    clusters = np.arange(20_000) // 4
    return {
        "Gini, 50,000 × 50": verb(npri.estimate, gini, 50_000, 50),
        "SCV gradient, 50,000 × 50": verb(gradient, scv, 50_000, 50),
        "Gini gradient, n = 1e6": verb(gradient, gini, 10**6),
        "Gini, 2e6 rows in groups": verb(group_estimates, gini, 2_000_000),
        "Gini gradient, 2e6 rows in groups": verb(group_gradient, gini, 2_000_000),
        "Theil gradient, 2e6 rows in groups": verb(group_gradient, theil, 2_000_000),
        "Gini standard error, 2e6 rows in groups": verb(group_errors, gini, 2_000_000),
        "SCV standard error, n = 1e6": verb(npri.standard_error, scv, 10**6),
        "concentration standard error, n = 1e6": Program(
            lambda x: npri.standard_error(npri.Concentration(), x[0], rank_by=x[1]),
            (2, 10**6),
            10**6,
        ),
        "P90/P10 interval, 50,000 × 200": verb(
            interval, npri.QuantileRatio(0.9, 0.1), 50_000, 200
        ),
        "Lorenz curve of 99 points, n = 1e6": Program(
            lambda x: npri.lorenz(x, np.arange(1, 100) / 100), (10**6,), 10**6
        ),
        "ten sources, n = 1e6": Program(npri.decompose_sources, (10, 10**6), 10**6),
        "Indicator, n = 1e5": verb(npri.estimate, npri.Indicator(0.3), 10**5),
        "custom pair, n = 1e5": verb(npri.estimate, pair, 10**5),
        "custom pair gradient, n = 1e5": verb(gradient, pair, 10**5),
        "smooth custom pair, n = 1e5": verb(npri.estimate, smooth, 10**5),
        "custom triple standard error, n = 1,000": verb(
            npri.standard_error, triple, 1000
        ),
        "incomplete, 1e8 terms": verb(
            npri.estimate, triple, 10**5, method="incomplete", n_terms=10**8
        ),
        "Gini interval, 50,000 × 50": verb(interval, gini, 50_000, 50),
        "Gini interval, n = 1e6": verb(interval, gini, 10**6),
        "Gini bootstrap, n = 20,000": verb(bootstrap, gini, 20_000),
        "SCV bootstrap, n = 20,000": verb(bootstrap, scv, 20_000),
        "Indicator bootstrap, n = 20,000": verb(bootstrap, npri.Indicator(0.3), 20_000),
        "Theil bootstrap, clusters, n = 20,000": verb(
            bootstrap, theil, 20_000, clusters=clusters
        ),
        "Gini pareto-tail, n = 20,000": verb(
            interval, gini, 20_000, method="pareto-tail"
        ),
        "Theil gamma-umvue, 1e5 × 50": verb(
            npri.estimate, theil, 10**5, 50, estimator="gamma-umvue"
        ),
        "Gini sampling distribution, 1e6 × 50": Program(
            lambda a: npri.sampling_distribution(
                gini, npri.GB2(a[0], 1, 2), 50, n_replicates=10**6, key=0
            ),
            (1,),
            8960,
        ),
        "SCV intervals by vmap, 1,000 × 100": verb(mapped, scv, 1000, 100),
        "goodness of fit, n = 20,000": Program(
            npri.goodness_of_fit, (20_000,), 8960
        ),  # the points of its quantile table
        "SCV population values, 100 laws": population(npri.population_value, scv, 100),
        "custom triple asymptotic variance": population(
            npri.asymptotic_variance, triple, 1
        ),
        "Gini study, 5,000 × 10": study(gini, 10, 5000),
        "Shannon study, 1e6 × 50": study("shannon", 50, 10**6),
        "custom triple study, 5,000 × 200": study(triple, 200, 5000),
        "SCV study with intervals, 5,000 × 50": study(
            scv, 50, 5000, intervals=("studentized", "jackknife")
        ),
        "study of a user's interval and test, 1e6 × 50": study(
            gini, 50, 10**6, intervals=delta, versus="gamma:2", tests=rough_test
        ),
        "power study, 5,000 × 50 and 200": study(
            gini, 50, 5000, versus=("gamma:2", 200), tests=("jackknife", "studentized")
        ),
        "cluster study with an interval and tests, 50,000 × 100": study(
            gini,
            100,
            50_000,
            intervals="jackknife",
            versus="gamma:2",
            tests=("delta", first_cluster_test),
            sampling=npri.ClusterSampling(10, 0.3),
        ),
    }
