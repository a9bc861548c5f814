"""What the runner is given to do.

A *core* is the pure function at the heart of a verb. It takes a clean sample, and knows
nothing of where it runs or how a batch is cut up.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, PyTree, Shaped

from npri_jax._base.arrays.library import Array, namespace
from npri_jax._core.samples.sample import Sample

Core: TypeAlias = Callable[[Any, Sample, PyTree], PyTree]
"""From a functional, a sample and arrays that all its rows share, to a pytree whose
leaves start with the sample's batch axes. The estimate comes first."""

_RESAMPLED = [
    (jax.tree_util.GetAttrKey(name),)
    for name in ("replicates", "moves", "variances", "values")
]
"""Fields in which a NaN is one resample's, and fails only if it reaches an error."""

_LIMITS = [(jax.tree_util.GetAttrKey(name),) for name in ("low", "high")]
"""Fields that may be infinite, as an interval's limit is for an unbounded index."""


class Gradient(NamedTuple):
    """For a core that gives one number a row. Two of these give what that core does."""

    slopes: Core
    """The gradient in the values."""
    beside: Core
    """By steps that `slopes` takes too, and that need then be taken only once."""
    differentiable: Core
    """For JAX to differentiate in anything else."""


class Work(NamedTuple):
    """A core, and what the runner needs to know of it."""

    core: Core
    by_row: bool = False
    """Whether it takes one sample at a time."""
    terms: int = 0
    """A sample's operations beyond those of one estimate and of its resamples."""
    resamples: int = 0
    gradient: Gradient | None = None
    with_effects: bool = True
    """Whether it may ask a statistic for more than its value."""
    is_estimate: bool = False
    """Whether it gives the estimate, which a shortcut may then give in its place."""
    plain_error: str | None = None
    """If it gives the standard error of independent observations, the way to that."""

    def extra_cost(self, length: int) -> int:
        return self.terms + self.resamples * length


@functools.lru_cache(maxsize=256)
def with_options(core: Callable[..., PyTree], *options: Any) -> Core:
    """The same function for the same options, so that JAX finds its compiled code."""
    return lambda functional, sample, shared: core(functional, sample, shared, *options)


def failed_rows(result: PyTree, valid: Bool[Array, "*batch"]) -> Bool[Array, "*batch"]:
    """In the shape of `valid`, whether a result is not finite where it must be."""
    xp = namespace(*jax.tree.leaves(result))
    failed = xp.zeros(valid.shape, bool)
    for path, leaf in jax.tree.leaves_with_path(result):
        if path[-1:] in _RESAMPLED:
            continue
        flags = xp.isnan(leaf) if path[-1:] in _LIMITS else ~xp.isfinite(leaf)
        failed = failed | flags.any(tuple(range(valid.ndim, flags.ndim)))
    return failed


def masked(
    result: PyTree, valid: Bool[Array, "*batch"], where: Callable[..., Array]
) -> PyTree:
    """With NaN in the rows that are not valid."""

    def mask(leaf: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
        more_axes = (1,) * (leaf.ndim - valid.ndim)
        return where(valid.reshape(valid.shape + more_axes), leaf, np.nan)

    return jax.tree.map(mask, result)
