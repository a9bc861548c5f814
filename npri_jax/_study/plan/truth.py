"""The values that a study's estimates are compared with."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Float, Shaped, UInt

from npri_jax._api.estimate import estimate
from npri_jax._api.population import population_value
from npri_jax._base.arrays.closures import with_own_arrays
from npri_jax._base.arrays.library import Array, is_traced
from npri_jax._base.arrays.programs import trace_own
from npri_jax._base.errors import InputError
from npri_jax._base.numerics import random
from npri_jax._core.samples.sample import Sample
from npri_jax._indices.base import Index, OwnIndex, functional_of
from npri_jax._indices.ginis.gini import Gini
from npri_jax._populations import Population
from npri_jax._study.plan.plan import Plan, Sampler, population_label
from npri_jax._study.plan.programs import require_repeatable
from npri_jax._study.plan.quantiles import (
    quantile_function,
    tail_exponent,
    weighted_points,
)

# Without a quantile function, the true value is the mean estimate of these samples.
_SAMPLES = 64
_SIZE = 2**16
# With one, it is the plug-in value of so many weighted points, if that is affordable.
_POINTS = 2**15
_MOST_OPERATIONS = 2**31


class TrueValue(NamedTuple):
    value: float
    error: float = 0.0
    """The standard error of a value from draws, or the error of a quadrature.

    It is NaN if the true value is not known. `value` then only centres the sums.
    """


def user_draws(
    population: Sampler, key: UInt[Array, "2"], n: int
) -> Shaped[jax.Array, " n"]:
    """One sample from a user's population."""
    jax_key = jax.random.wrap_key_data(jnp.asarray(key), impl="threefry2x32")
    try:
        x = with_own_arrays(population.sample)(jax_key, (n,))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        cause = str(error).splitlines()[0]
        raise TypeError(
            f"{population_label(population)}.sample must be a JAX function of its "
            f"key: {cause}"
        ) from error
    if np.shape(x) != (n,):
        raise InputError(
            f"{population_label(population)}.sample(key, ({n},)) must give {n} "
            f"numbers, not shape {np.shape(x)}."
        )
    return x


def require_keyed_population(population: Sampler, n: int) -> None:
    """A user's population must take all its random numbers from its key."""
    if isinstance(population, Population):
        return

    def trace() -> ClosedJaxpr:
        draw = functools.partial(user_draws, population, n=n)
        return trace_own(draw, words, x64=jax.enable_x64.value)[0]

    words = jax.ShapeDtypeStruct((2,), np.uint32)
    name = (
        type(population).__name__
        if is_traced(population)
        else population_label(population)
    )
    require_repeatable(f"{name}.sample", trace)


def _usable_draws(plan: Plan, population: Sampler) -> Float[np.ndarray, "samples size"]:
    """Large samples, with NaN in place of a value that no income can have."""
    key = plan.key_for(random.Stream.TRUE_VALUE, population, _SIZE)
    with plan.scope():
        draw = jax.jit(lambda key: user_draws(population, key, _SIZE))
        samples = [draw(random.derive_key(key, number)) for number in range(_SAMPLES)]
        x = np.array(samples, np.float64)
    is_usable = (x >= 0) & (x < np.inf)
    x[~is_usable] = np.nan
    if not (x > 0).any(-1).all():
        raise InputError(
            f"{population_label(population)} gives almost no positive, finite draws, "
            "so it has no index."
        )
    return x


def _is_own_kernel(index: Index) -> bool:
    """Whether its estimate may need a sum over all the tuples."""
    return isinstance(index, OwnIndex) and functional_of(index).facts.is_u_statistic


def _estimated(index: Index, x: Float[np.ndarray, "samples size"]) -> TrueValue:
    """The mean of the samples' estimates."""
    try:
        # All the tuples, if 1,024 times that work would still be within the limit.
        functional_of(index).require_feasible(Sample(x), resamples=1024)
        values = estimate(index, x, nan_policy="omit")
    except InputError:
        if not _is_own_kernel(index):
            raise
        values = estimate(
            index, x, nan_policy="omit", method="incomplete", n_terms=2**19
        )
    error = values.std(ddof=1) / np.sqrt(len(values))
    return TrueValue(float(values.mean()), float(error))


def _still_moves(index: Index, x: Float[np.ndarray, "samples size"]) -> bool:
    """Under a heavy tail the estimate is still biased at this n, which shows when the
    samples are pooled."""
    # A user's kernel would take too long on the pooled sample.
    proxy = Gini() if _is_own_kernel(index) else index
    value, error = _estimated(proxy, x)
    pooled = float(estimate(proxy, x, axis=None, nan_policy="omit"))
    return abs(pooled - value) > max(error / 2, 1e-9)


def _by_quadrature(name: str, index: Index, population: Sampler) -> TrueValue | None:
    """None if the population has no quantile function, or the sum would take too
    long."""
    quantile = quantile_function(population)
    functional = functional_of(index)
    if quantile is None or functional.cost(_POINTS) > _MOST_OPERATIONS:
        return None

    # Under a tail of exponent ξ, the mean of X^power is finite if power × ξ < 1.
    xi = tail_exponent(quantile)
    _, greatest_power = functional.facts.needed_moments
    if xi * max(1, greatest_power) > 1 - 1e-6:
        raise InputError(
            f"{index} is undefined under {name}: its tail falls as x^-{1 / xi:.3g}, "
            "so a mean is infinite."
        )

    def plug_in_value(count: int) -> float:
        x, weights = weighted_points(quantile, count)
        return float(estimate(index, x, weights=weights, unbiased=False))

    fine = plug_in_value(_POINTS)
    coarse = plug_in_value(_POINTS // 2)
    return TrueValue(fine, abs(fine - coarse))


def true_values(plan: Plan, population: Sampler) -> list[TrueValue]:
    """Each index's value under the population, by the most exact way that it allows."""
    if isinstance(population, Population):
        return [
            TrueValue(float(population_value(index, population)))
            for index in plan.indices
        ]
    name = plan.label_of(population)
    known = getattr(population, "population_value", lambda index: None)
    draws = functools.cache(lambda: _usable_draws(plan, population))

    def value_of(index: Index) -> TrueValue:
        if (given := known(index)) is not None:
            return TrueValue(float(given))
        if found := _by_quadrature(name, index, population):
            return found
        found = _estimated(index, draws())
        return found._replace(error=math.nan) if _still_moves(index, draws()) else found

    return list(map(value_of, plan.indices))
