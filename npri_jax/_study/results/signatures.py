"""How a checkpoint knows its study: by names, and by values where a name is not enough.

A user's index, population or function can change while its name stays. So it is
evaluated at fixed points, and those values are its signature. Checkpoints hold them, so
the points must never change.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from npri_jax._indices.base import signature_of
from npri_jax._populations import Population, mean_of
from npri_jax._study.plan.functions import OwnFunction, method_names
from npri_jax._study.plan.plan import Plan, Sampler
from npri_jax._study.plan.quantiles import quantile_function
from npri_jax._study.plan.truth import user_draws
from npri_jax._study.results.probes import estimator_values, signature

_POPULATION_POINTS = 4096
_OWNERS = {
    "index_signatures": "indices",
    "population_signatures": "populations",
    "estimator_signatures": "estimators",
    "function_signatures": "functions",
    "unit_signatures": "functions",
}
"""For each list of signatures, the list that names what they belong to."""


def _block_means(x: Float[np.ndarray, " points"]) -> list[float]:
    """The means of 32 blocks of the sorted values, with -1 for one that is not
    finite."""
    x = np.sort(np.where(np.isfinite(x), x, -1))
    return x.reshape(32, -1).mean(1).tolist()


def _population_signature(plan: Plan, population: Sampler) -> list[float]:
    """A user's population is known by one fixed sample.

    Clusters are drawn from its quantiles, and so it is then known by those.
    """
    if isinstance(population, Population):
        return []
    if plan.sampling and (quantile := quantile_function(population)):
        levels = (np.arange(_POPULATION_POINTS) + 0.5) / _POPULATION_POINTS
        return _block_means(quantile(levels))
    with plan.scope():
        draw = jax.jit(lambda key: user_draws(population, key, _POPULATION_POINTS))
        x = np.array(draw(np.zeros(2, np.uint32)), float)
    return _block_means(x)


def _mean(plan: Plan, population: Sampler) -> float:
    if isinstance(population, Population):
        return mean_of(population)
    blocks = _population_signature(plan, population)
    return float(np.mean(np.abs(blocks))) or 1.0


def _function_signature(
    plan: Plan, own: OwnFunction, means: Sequence[float] = ()
) -> list[float]:
    """At every size of the study, since it may do something else at each."""
    values = []
    for sizes in plan.sizes_for(own):
        values += signature(own, sizes, plan.cluster_size, means)
    return values


def _estimator_signature(plan: Plan, estimator: object) -> list[float]:
    if not isinstance(estimator, OwnFunction):
        return []
    return estimator_values(estimator, min(plan.sizes), plan.cluster_size)


def describe(plan: Plan) -> dict[str, Any]:
    """All that fixes a study's numbers, except how many replicates it runs."""
    has_methods = bool(plan.intervals or plan.tests)
    names = list(map(plan.lasting_name, plan.all_populations))
    versus = [[plan.lasting_name(population), size] for population, size in plan.versus]
    means = [_mean(plan, one) for one in plan.all_populations if plan.functions]
    return {
        "key": plan.key.tolist(),
        "dtype": plan.dtype.name,
        "indices": [str(index) for index in plan.indices],
        "versus": versus,
        "populations": names,
        "estimators": plan.estimator_names(),
        "sizes": plan.sizes,
        "sampling": plan.sampling and dataclasses.asdict(plan.sampling),
        "intervals": method_names(plan.intervals),
        "tests": method_names(plan.tests),
        "functions": [f"{own.role.noun} {own.name}" for own in plan.functions],
        "confidence_level": plan.confidence_level if has_methods else None,
        "n_resamples": plan.n_resamples if has_methods else None,
        "index_signatures": [signature_of(index) for index in plan.indices],
        "population_signatures": [
            _population_signature(plan, one) for one in plan.all_populations
        ],
        "estimator_signatures": [
            _estimator_signature(plan, one) for one in plan.estimators
        ],
        "function_signatures": [
            _function_signature(plan, own) for own in plan.functions
        ],
        "unit_signatures": [
            _function_signature(plan, own, means) for own in plan.functions
        ],
    }


def _agree(theirs: list[float], ours: list[float], dtype: str) -> bool:
    """Whether two signatures differ by no more than another machine's rounding."""
    if len(theirs) != len(ours):
        return False
    tolerance = 1e-9 if dtype == "float64" else 1e-5
    near_zero = 1e-15 * np.max(np.abs(ours), initial=0)
    return np.allclose(theirs, ours, rtol=tolerance, atol=near_zero)


def difference(theirs: dict[str, Any], ours: dict[str, Any]) -> str | None:
    """The first way in which two descriptions differ."""
    for name, value in ours.items():
        if name not in _OWNERS:
            if theirs[name] != value:
                return f"it has {name} {theirs[name]}, not {value}"
            continue
        owners = ours[_OWNERS[name]]
        for owner, saved, current in zip(owners, theirs[name], value, strict=True):
            # None is a signature that an earlier version did not keep.
            if saved is not None and not _agree(saved, current, ours["dtype"]):
                return f"its {owner} gives other values than this one"
    return None
