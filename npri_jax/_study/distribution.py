"""`sampling_distribution`: the estimates of one cell of a study, which JAX can
trace."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree, UInt

from npri_jax._backends import catalogue as shortcuts
from npri_jax._backends.runner.devices import DeviceLayout
from npri_jax._backends.runner.traced import tile_height
from npri_jax._base import limits as _limits
from npri_jax._base.arrays.library import Array, is_traced, on_host
from npri_jax._base.arrays.parameters import (
    Key,
    cast,
    float_type,
    key_words,
    whole_number,
    working_type,
)
from npri_jax._base.arrays.scopes import numpy_rules, own_function_rules
from npri_jax._base.arrays.tree import STATIC, Tree
from npri_jax._base.numerics import random
from npri_jax._base.target import for_each_platform
from npri_jax._indices.base import Index, arrays_of, functional_of
from npri_jax._indices.estimators import estimating
from npri_jax._populations import (
    Population,
    SciPyLaw,
    is_valid,
    table_in_unit,
    table_of,
)
from npri_jax._study.engine.driver import all_estimates, traced_estimates
from npri_jax._study.engine.jumps import guard_against_jumps
from npri_jax._study.engine.plain import PlainEngine
from npri_jax._study.engine.rules import BuiltInRule, Rule
from npri_jax._study.engine.samples import FromTable, FromUser, Samples, Source
from npri_jax._study.engine.tiles import Tiling
from npri_jax._study.plan.arguments import make_plan, read_index, read_population
from npri_jax._study.plan.checks import check_cell
from npri_jax._study.plan.functions import AnyEstimator, function_name
from npri_jax._study.plan.plan import (
    Sampler,
    named_key,
    population_label,
)
from npri_jax._study.plan.programs import require_repeatable
from npri_jax._study.plan.truth import require_keyed_population, user_draws


def _stream_name(population: Sampler) -> str:
    """The name that the draws go by. A JAX parameter may be traced, and has no text."""
    if isinstance(population, Population):
        return str(population) if on_host(population) else type(population).__name__
    if is_traced(population):
        return type(population).__name__
    return population_label(population)


class _OwnRule(Tree):
    """A user's estimator, which may close over the caller's tracers."""

    in_unit: ClassVar[bool] = True

    estimator: Callable[[jax.Array], Any] = dataclasses.field(metadata=STATIC)
    length: int = dataclasses.field(metadata=STATIC)

    def __call__(self, samples: Samples) -> Float[Array, " width"]:
        with own_function_rules():
            return jax.vmap(self.estimator)(jnp.asarray(samples.values).T)


class _Guarded(Source):
    """Draws whose gradient is refused if the estimate jumps."""

    source: Source
    guard: Callable[[PyTree], PyTree] = dataclasses.field(metadata=STATIC)

    def __call__(
        self, key: UInt[Array, "2"], numbers: UInt[Array, " width"]
    ) -> Samples:
        return self.guard(self.source(key, numbers))


def _traced(
    index: Index,
    population: Sampler,
    n: int,
    count: int,
    key: UInt[Array, "2"],
    estimator: AnyEstimator,
    dtype: np.dtype,
) -> Float[Array, " count"]:
    """The estimates by the plain engine, with parameters that may be traced."""
    guard = guard_against_jumps(index, estimator, n)
    functional = functional_of(guard(index), dtype)
    rule: Rule
    if callable(estimator):
        rule = _OwnRule(estimator, n)
    else:
        sized = shortcuts.for_size(estimating(functional, estimator, index), n)
        rule = BuiltInRule(cast(sized, dtype), n, unbiased=estimator != "plug-in")

    source: Source
    is_admissible: Array | bool = True
    if isinstance(population, Population):
        typed = population if on_host(population) else cast(population, dtype)
        table = (table_in_unit if rule.in_unit else table_of)(typed, dtype)
        source = FromTable(n, dtype, cast(table, dtype))
        is_admissible = is_valid(typed)
    else:
        source = FromUser.of(population, n, dtype, rule.in_unit)
    sources = {(0, rule.in_unit): _Guarded(n, dtype, source, guard)}

    def estimates() -> Float[Array, " count"]:
        width = min(count, tile_height(functional, count, n))
        engine = PlainEngine(Tiling(width, tiles=1), sources, [rule])
        return traced_estimates(engine, key, count)

    values = for_each_platform(estimates)
    # A product, so that inadmissible parameters make the gradient NaN too.
    one_or_nan = jnp.where(is_admissible & functional.facts.is_valid, 1, np.nan)
    return values * one_or_nan.astype(dtype)


def sampling_distribution(
    index: Index | str,
    population: Sampler | str | SciPyLaw,
    n: int,
    *,
    n_replicates: int,
    key: Key,
    estimator: AnyEstimator = None,
    draws_of: Sampler | str | None = None,
) -> Float[Array, " replicates"]:
    """The estimates of one cell of a study, as an array. It works under `jit`, `vmap`
    and `grad`.

    A study names its random numbers after the population's text, which a traced
    parameter lacks. So a population with plain parameters gives the replicates of
    `simulate`, and one with JAX parameters takes the same random numbers at every
    value. Its estimates are then smooth in those parameters, as a gradient or a curve
    needs.

    Args:
        index: An index, or its text form.
        population: As in `simulate`.
        n: The sample size.
        n_replicates: How many samples.
        key: A seed or JAX key.
        estimator: As in `simulate`: a name, or a JAX function of one sorted sample.
        draws_of: A population with plain parameters, or its text form, whose random
            numbers to take. At its parameters, the replicates are then those of
            `simulate`.

    Returns:
        A vector of `n_replicates` estimates, with NaN for a sample that has none. It is
        NumPy float64 unless a parameter or the key is a JAX array.

    Raises:
        InputError: Under `grad`, if the estimate jumps as the values move, as that of
            an `Indicator` does. The slopes of the replicates would miss those jumps.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import npri_jax as npri
        >>> def rmse(shape):
        ...     population = npri.Gamma(shape)
        ...     estimates = npri.sampling_distribution(
        ...         npri.Gini(), population, 10, n_replicates=2000, key=0
        ...     )
        ...     truth = npri.population_value(npri.Gini(), population)
        ...     return jnp.sqrt(jnp.mean((estimates - truth) ** 2))
        >>> round(float(jax.grad(rmse)(3.0)), 2)  # more equal populations are easier
        -0.01

    References:
        Morris, White and Crowther (2019), *Statistics in Medicine* 38.
    """
    index = read_index(index)
    count = whole_number(
        "The number of replicates", n_replicates, 2, _limits.KEPT_REPLICATES
    )
    sampler = read_population(population)
    words = key_words(key)
    name = _stream_name(sampler if draws_of is None else read_population(draws_of))
    parameters = [jax.tree.leaves(sampler), arrays_of(index)]
    dtype = float_type(parameters) or float_type(key)

    if is_traced(parameters, words) or _may_hide_tracers(sampler, estimator, n):
        n = whole_number("n", n, 2, _limits.STUDY_SIZE)
        check_cell(index, estimator, [n], {})
        require_keyed_population(sampler, n)
        if callable(estimator):
            title = f"The estimator {function_name(estimator)}"
            require_repeatable(
                title, lambda: jax.make_jaxpr(lambda x: estimator(x))(jnp.ones(n))
            )
        dtype = dtype or jnp.result_type(float)
        with numpy_rules():
            group_key = named_key(words, random.Stream.STUDY, name, n)
            values = _traced(
                index, sampler, n, count, group_key, estimator, working_type(dtype)
            )
            return values.astype(dtype)

    working = None if dtype is None else working_type(dtype)
    plan = make_plan(
        index, [sampler], n, n_replicates, key, dtype=working, estimators=[estimator]
    )
    group_key = named_key(plan.key, random.Stream.STUDY, name, plan.sizes[0])
    values = all_estimates(plan, DeviceLayout(None), group_key)
    return values if dtype is None else jnp.asarray(values, dtype)


def _may_hide_tracers(population: Sampler, estimator: AnyEstimator, n: int) -> bool:
    """Whether a user's population or estimator closes over the caller's tracers."""
    if isinstance(population, Population) and not callable(estimator):
        return False

    def probe() -> Float[Array, ""]:
        if isinstance(population, Population):
            x = jnp.ones(n)
        else:
            x = user_draws(population, np.zeros(2, np.uint32), n)
        return estimator(x) if callable(estimator) else x

    return is_traced(jax.make_jaxpr(probe)().consts)
