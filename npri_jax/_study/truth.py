"""The values that a study's estimates are compared with."""

from typing import Any

import jax
import numpy as np

from npri_jax._errors import InputError
from npri_jax._indices import Custom, Index, functional_of
from npri_jax._numerics import random
from npri_jax._populations import Population
from npri_jax._samples.sample import Sample
from npri_jax._study.plan import Plan, label
from npri_jax._verbs.estimate import estimate
from npri_jax._verbs.population import population_value

_SAMPLES, _SIZE = 64, 2**16


def user_draws(population: Any, key: Any, n: int) -> jax.Array:
    """One sample from a user's population, for a key of two words."""
    try:
        x = population.sample(jax.random.wrap_key_data(key, impl="threefry2x32"), (n,))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"{label(population)}.sample must be a JAX function of its key: {str(error).splitlines()[0]}"
        ) from error
    if np.shape(x) != (n,):
        raise InputError(f"{label(population)}.sample(key, ({n},)) must give {n} numbers, not shape {np.shape(x)}.")
    return x


def _usable_draws(plan: Plan, population: Any) -> np.ndarray:
    key = plan.key_for(random.Stream.TRUE_VALUE, population, _SIZE)
    with plan.scope():
        draw = jax.jit(lambda key: user_draws(population, key, _SIZE))
        x = np.array([draw(random.derive(key, i)) for i in range(_SAMPLES)], np.float64)
    x[~((x >= 0) & (x < np.inf))] = np.nan
    if not (x > 0).any(-1).all():
        raise InputError(f"{label(population)} gives almost no positive, finite draws, so it has no index.")
    return x


def _estimated(index: Index, x: np.ndarray) -> list[float]:
    try:
        functional_of(index).check(Sample(x), resamples=1024)  # far inside the work limit, or by random tuples
        values = estimate(index, x, nan_policy="omit")
    except InputError:
        if not isinstance(index, Custom):
            raise
        values = estimate(index, x, nan_policy="omit", method="incomplete", n_terms=2**19)
    return [float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values)))]


def true_values(plan: Plan, population: Any) -> list[list[float]]:
    """For each index, its value and the Monte Carlo error of that value."""
    if isinstance(population, Population):
        return [[float(population_value(index, population)), 0.0] for index in plan.indices]
    known = getattr(population, "population_value", lambda index: None)
    values = [known(index) for index in plan.indices]
    x = _usable_draws(plan, population) if any(value is None for value in values) else np.empty(0)
    return [
        _estimated(index, x) if value is None else [float(value), 0.0]
        for index, value in zip(plan.indices, values, strict=True)
    ]
