"""The values that a study's estimates are compared with."""

import functools
from typing import Any

import jax
import numpy as np

from npri_jax._errors import InputError, warn
from npri_jax._indices import Custom, Gini, Index, functional_of
from npri_jax._numerics import random
from npri_jax._numerics.closures import with_own_arrays
from npri_jax._populations import Population
from npri_jax._samples.sample import Sample
from npri_jax._shortcuts.costs import cost_of, require_feasible
from npri_jax._study.plan import Plan, label
from npri_jax._study.quantiles import quantile_function, tail_exponent, weighted_points
from npri_jax._verbs.estimate import estimate
from npri_jax._verbs.population import population_value

_SAMPLES = 64
_SIZE = 2**16
_POINTS = 2**15


def user_draws(population: Any, key: Any, n: int) -> jax.Array:
    """One sample from a user's population, for a key of two words."""
    try:
        x = with_own_arrays(population.sample)(
            jax.random.wrap_key_data(key, impl="threefry2x32"), (n,)
        )
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"{label(population)}.sample must be a JAX function of its key: "
            f"{str(error).splitlines()[0]}"
        ) from error
    if np.shape(x) != (n,):
        raise InputError(
            f"{label(population)}.sample(key, ({n},)) must give {n} numbers, not "
            f"shape {np.shape(x)}."
        )
    return x


def _usable_draws(plan: Plan, population: Any) -> np.ndarray:
    key = plan.key_for(random.Stream.TRUE_VALUE, population, _SIZE)
    with plan.scope():
        draw = jax.jit(lambda key: user_draws(population, key, _SIZE))
        x = np.array([draw(random.derive(key, i)) for i in range(_SAMPLES)], np.float64)
    x[~((x >= 0) & (x < np.inf))] = np.nan
    if not (x > 0).any(-1).all():
        raise InputError(
            f"{label(population)} gives almost no positive, finite draws, so it has "
            "no index."
        )
    return x


def _estimated(index: Index, x: np.ndarray) -> list[float]:
    try:
        # Far inside the work limit, or by random tuples.
        require_feasible(functional_of(index), Sample(x), resamples=1024)
        values = estimate(index, x, nan_policy="omit")
    except InputError:
        if not isinstance(index, Custom):
            raise
        values = estimate(
            index, x, nan_policy="omit", method="incomplete", n_terms=2**19
        )
    return [float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values)))]


def _warn_if_moving(name: str, index: Index, x: np.ndarray) -> None:
    """Under a heavy tail the estimate is still biased at this n, which shows when the
    samples are pooled."""
    proxy = Gini() if isinstance(index, Custom) else index
    value, error = _estimated(proxy, x)
    pooled = float(estimate(proxy, x, axis=None, nan_policy="omit"))
    if abs(pooled - value) > max(error / 2, 1e-9):
        warn(
            f"The true value of {index} under {name} is estimated from draws, and "
            f"still moves with n: {proxy} is {value:.4f} at n = {_SIZE:,} and "
            f"{pooled:.4f} at {x.size:,}. Bias, RMSE and coverage are off by at least "
            "that. Give the population a method icdf, ppf or population_value."
        )


def _by_quadrature(name: str, index: Index, population: Any) -> list[float] | None:
    """The value and its error, if the population has a quantile function and the sum is
    within the work limit."""
    quantile = quantile_function(population)
    functional = functional_of(index)
    if quantile is None or cost_of(functional, _POINTS) > 2**31:
        return None
    if (xi := tail_exponent(quantile)) * max(
        1, functional.facts.needed_moments[1]
    ) > 1 - 1e-6:
        raise InputError(
            f"{index} is undefined under {name}: its tail falls as x^-{1 / xi:.3g}, "
            "so a mean is infinite."
        )
    points = (weighted_points(quantile, count) for count in (_POINTS, _POINTS // 2))
    fine, coarse = (
        float(estimate(index, x, weights=weights, unbiased=False))
        for x, weights in points
    )
    return [fine, abs(fine - coarse)]


def true_values(plan: Plan, population: Any) -> list[list[float]]:
    """For each index, its value and the error of that value."""
    if isinstance(population, Population):
        return [
            [float(population_value(index, population)), 0.0] for index in plan.indices
        ]
    name = plan.label_of(population)
    known = getattr(population, "population_value", lambda index: None)
    draws = functools.cache(lambda: _usable_draws(plan, population))

    def value_of(index: Index) -> list[float]:
        if (given := known(index)) is not None:
            return [float(given), 0.0]
        if found := _by_quadrature(name, index, population):
            return found
        _warn_if_moving(name, index, draws())
        return _estimated(index, draws())

    return list(map(value_of, plan.indices))
