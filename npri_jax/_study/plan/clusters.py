"""Samples that come in correlated clusters."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Integer, UInt

from npri_jax._base import limits as _limits
from npri_jax._base.arrays.control import unfused
from npri_jax._base.arrays.library import Array, DType, is_traced, scipy_special
from npri_jax._base.arrays.parameters import as_floats, whole_number
from npri_jax._base.errors import InputError
from npri_jax._base.numerics import random
from npri_jax._base.numerics.elementary import log, log1p_up_to_one
from npri_jax._core.samples.sorting import sort_key
from npri_jax._populations.table import (
    AnyTable,
    look_up,
    raw_draws,
    sample_values,
    tabulate_quantiles,
)


@dataclasses.dataclass(frozen=True)
class ClusterSampling:
    """For `simulate`: samples made of independent clusters, whose members are alike.

    A Gaussian copula ties the members of a cluster. Each member has a normal score, and
    its value is the population's quantile at that score's probability. So each keeps
    the population's law, and the true value of an index is what it was.

    Args:
        size: The observations in each cluster. A study's sample sizes count
            observations, and must be multiples of it.
        correlation: That of the normal scores of two members of one cluster, from 0 to
            1. Under a skewed population the values themselves are less correlated.

    Examples:
        >>> import npri_jax as npri
        >>> households = npri.ClusterSampling(size=4, correlation=0.5)
        >>> study = npri.simulate(
        ...     "gini", "gamma:3", 40, n_replicates=2000, key=0, sampling=households
        ... )
        >>> study.rows()[0]["bias"] < 0  # pairs within a cluster differ less
        True

    References:
        Nelsen (2006), *An Introduction to Copulas*.
    """

    size: int
    correlation: float

    def __post_init__(self) -> None:
        size = whole_number("The cluster size", self.size, 1, _limits.STUDY_SIZE)
        correlation = as_floats("The cluster correlation", self.correlation)
        if is_traced(correlation) or correlation.ndim or not 0 <= correlation <= 1:
            raise InputError(
                "The cluster correlation must be one plain number from 0 to 1; got "
                f"{self.correlation!r}."
            )
        # The class is frozen, and these are the same numbers as plain Python ones.
        object.__setattr__(self, "size", size)
        object.__setattr__(self, "correlation", float(correlation))


def _kept(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The same values. XLA would otherwise compute them anew for each use."""
    return unfused(lambda: values, lambda: jnp.zeros_like(values))


@functools.cache
def _sizes_of_normals(dtype: np.dtype) -> Float[np.ndarray, "degree piece"]:
    """The table of |Z| for a standard normal Z. A CPU is slow at `ndtri`."""

    def size_at(exponential: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return -scipy_special(exponential).ndtri_exp(-exponential - math.log(2))

    return np.asarray(tabulate_quantiles(size_at, np.zeros(()), dtype), dtype)


def _normals(
    key: UInt[Array, "2"],
    places: UInt[np.ndarray, " places"],
    numbers: UInt[Array, " width"],
    dtype: DType,
) -> Float[Array, "places width"]:
    """Standard normals, with a row for each place and a column for each replicate."""
    high, low = random.random_words(key, places[:, None], numbers[None, :])
    # A uniform has its finest steps near zero. So it gives the size of the score alone,
    # which resolves both tails, and a bit that it does not use gives the sign.
    exponentials = -log(random.to_uniform(high, low, dtype))
    sizes = look_up(_sizes_of_normals(np.dtype(dtype)), _kept(exponentials))
    return jnp.where(low & 1, -sizes, sizes)


def normal_scores(
    key: UInt[Array, "2"],
    numbers: UInt[Array, " width"],
    n: int,
    size: int,
    correlation: Float[Array, ""],
) -> Float[Array, "n width"]:
    """The members' scores, cluster after cluster.

    A score is √ρ × its cluster's normal + √(1 - ρ) × a normal of its own.
    """
    places = np.arange(n + n // size, dtype=np.uint32)
    normals = _kept(_normals(key, places, numbers, correlation.dtype))
    own = normals[:n]
    shared = jnp.repeat(normals[n:], size, axis=0)
    return jnp.sqrt(correlation) * shared + jnp.sqrt(1 - correlation) * own


def _smaller_tail(scores: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """P(Z > |score|) for a standard normal Z."""
    return lax.erfc(jnp.abs(scores) * 0.5**0.5) / 2


def from_table(
    table: AnyTable, scores: Float[Array, "n width"]
) -> Float[Array, "n width"]:
    """A built-in population's `sample_values` at these scores."""
    # The table takes -log P(X > x). Each tail is had from its own small probability.
    tail = _smaller_tail(scores)
    from_upper_tail = -log(tail)
    from_lower_tail = log1p_up_to_one(tail / (1 - tail))
    exponentials = jnp.where(scores > 0, from_upper_tail, from_lower_tail)
    draws = _kept(raw_draws(table, _kept(exponentials)))
    return sample_values(table, draws, draws.max(0))


def from_quantiles(
    quantile: Callable[[Array], Array], scores: Float[Array, "n width"]
) -> Float[Array, "n width"]:
    """A user's population's values at these scores, which are not rescaled."""
    tail = _smaller_tail(scores)
    below_one = 1 - float(np.finfo(scores.dtype).epsneg)
    probabilities = jnp.where(scores > 0, jnp.minimum(1 - tail, below_one), tail)
    # The function is promised vectors only.
    values = jax.vmap(quantile, in_axes=1, out_axes=1)(probabilities)
    return values.astype(scores.dtype)


def sorted_with_clusters(
    x: Float[Array, "n width"], size: int
) -> tuple[Float[Array, "n width"], Integer[Array, "n width"]]:
    """The columns of x sorted, and the cluster that each value came from."""
    rows = x.T
    drawn_order = lax.broadcasted_iota(np.int32, rows.shape, 1)
    _, places = lax.sort_key_val(sort_key(rows), drawn_order)
    return jnp.take_along_axis(rows, places, 1).T, (places // size).T
