"""Refusing the gradient of a study whose estimate jumps as the values move.

Each replicate's own slope is then right, but their mean is not the slope of the mean
estimate, which also changes as replicates cross a jump.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float, PyTree

from npri_jax._api.estimate import estimate
from npri_jax._base.arrays.library import Array, is_traced
from npri_jax._base.arrays.scopes import host_scope
from npri_jax._base.errors import InputError
from npri_jax._base.options import GAMMA_ESTIMATORS
from npri_jax._indices.base import Index, OwnIndex, arrays_of, functional_to_inspect
from npri_jax._study.plan.functions import AnyEstimator

_PATHS = 256
_HALVINGS = 44
"""They leave a step of 6e-14, over which no smooth estimate moves by 1e-6."""
_MOST_VALUES = 2**20
"""In the samples of all the paths together."""


def _has_jump(estimates_of: Callable[[np.ndarray], Array], n: int) -> bool:
    """Whether the estimate still changes over a step that is halved to nothing.

    Each path joins two sorted samples, at a scale of its own. The half over which the
    estimate changes more is kept, so a jump stays once it outweighs the slope.
    """
    rng = np.random.default_rng(0)
    paths = int(np.clip(_MOST_VALUES // n, 16, _PATHS))
    scales = np.geomspace(1e-3, 1e9, paths)[:, None]
    start = np.sort(rng.lognormal(0, 1.5, (paths, n))) * scales
    end = np.sort(start * rng.lognormal(0, 0.5, (paths, n)))

    def at(x: Float[np.ndarray, "paths n"]) -> Float[np.ndarray, " paths"]:
        return np.asarray(estimates_of(x), float).reshape(paths)

    at_start, at_end = at(start), at(end)
    for _ in range(_HALVINGS):
        middle = (start + end) / 2
        at_middle = at(middle)
        takes_first = abs(at_middle - at_start) > abs(at_end - at_middle)
        start = np.where(takes_first[:, None], start, middle)
        end = np.where(takes_first[:, None], middle, end)
        at_start = np.where(takes_first, at_start, at_middle)
        at_end = np.where(takes_first, at_middle, at_end)
    return bool(np.any(abs(at_end - at_start) > 1e-6 * (abs(at_start) + 1e-3)))


def _jumps(index: Index, estimator: AnyEstimator, n: int) -> bool:
    """A user's function that holds tracers cannot be tried, and counts as smooth."""
    if callable(estimator):
        of_rows = jax.jit(jax.vmap(lambda x: estimator(x)))
        if is_traced(jax.make_jaxpr(lambda x: estimator(x))(np.ones(n)).consts):
            return False
        with host_scope():
            return _has_jump(of_rows, n)
    if estimator in GAMMA_ESTIMATORS:
        return False
    functional = functional_to_inspect(index)
    if not isinstance(index, OwnIndex) or is_traced(arrays_of(index)):
        return functional.jumps
    # In a short sample, one tuple's jump is a large part of the estimate.
    length = functional.facts.least_n + 3
    with host_scope():
        return _has_jump(functools.partial(estimate, index, on_invalid="nan"), length)


def guard_against_jumps(
    index: Index, estimator: AnyEstimator, n: int
) -> Callable[[PyTree], PyTree]:
    """The identity, for whatever the estimates depend on.

    The estimator is tried for jumps only once such an array is differentiated.
    """
    jumps = functools.cache(lambda: _jumps(index, estimator, n))
    is_built_in = not (callable(estimator) or isinstance(index, OwnIndex))
    if is_built_in and not jumps():
        return lambda tree: tree

    def refuse_or_pass(tangent: Array, *_: Array) -> Array:
        if jumps():
            raise InputError(
                f"The estimate of {index} jumps as the values move, and the slopes of "
                "the replicates miss those jumps. Differentiate population_value, or "
                "take differences of the mean estimate with one key."
            )
        return tangent

    guarded = jax.custom_jvp(lambda values: values)
    guarded.defjvps(refuse_or_pass)
    return functools.partial(jax.tree.map, lambda a: guarded(a) if is_traced(a) else a)
