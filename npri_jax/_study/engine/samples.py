"""Where a study's samples come from, in pure JAX.

A *source* turns a key and the numbers of some replicates into their samples. Built-in
code gets those scaled to end near 1, so that nothing overflows. A user's function may
heed their unit, and gets them in that.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Integer, UInt

from npri_jax._backends.jobs import Draws
from npri_jax._base.arrays.compiling import from_a_user
from npri_jax._base.arrays.library import Array, stop_gradient
from npri_jax._base.arrays.scopes import host_scope
from npri_jax._base.arrays.tree import STATIC, Tree
from npri_jax._base.numerics import random
from npri_jax._core.protocol.functional import Functional
from npri_jax._core.samples.sample import Sample
from npri_jax._core.samples.sorting import sort
from npri_jax._input.clean import clean_traced
from npri_jax._input.rules import Rules
from npri_jax._populations import Population, table_of
from npri_jax._populations.base import table_in_unit
from npri_jax._populations.table import (
    AnyTable,
    InOwnUnit,
    StepTable,
    least_ratio,
    ordered_exponentials,
    raw_draws,
    sample_values,
)
from npri_jax._study.plan import clusters
from npri_jax._study.plan.clusters import ClusterSampling
from npri_jax._study.plan.plan import Group, Plan, Sampler, population_label
from npri_jax._study.plan.quantiles import traced_quantile_function
from npri_jax._study.plan.truth import user_draws

_OPERATIONS_PER_VISIT = 16
"""Those that a functional counts are mostly pairs, each of which is quick."""


class Samples(NamedTuple):
    """One sample of each replicate. In a tile, each array has a column for each.

    A sample ascends, and is padded with its greatest value if it has room to spare.
    Only built-in code gets a clustered one unsorted, cluster after cluster, so that all
    the replicates have one design.
    """

    values: Float[Array, "..."]
    clusters: Integer[Array, "..."] | None = None
    """That of each value, if a user's function asks for them."""

    def first(self, length: int) -> Samples:
        """Of one tile: without the padding that goes past this length."""
        return jax.tree.map(lambda rows: rows[:length], self)


def sample_of(
    x: Float[Array, "*batch length"],
    n: Integer[Array, ""] | None,
    unbiased: bool,
    is_sorted: bool,
) -> Sample:
    """As the rest of the library takes it. Given n, all that follows is padding."""
    counts = None
    if n is not None:
        is_present = jnp.arange(x.shape[-1], dtype=np.int32) < n
        counts = jnp.broadcast_to(is_present.astype(x.dtype), x.shape)
    return Sample(x, counts, unbiased=unbiased, is_sorted=is_sorted)


def takes_padding(functional: Functional) -> bool:
    """Any other index chooses how to find its errors by the length of its sample."""
    return functional.facts.has_closed_effects


def visits(functional: Functional, n: int) -> int:
    """The time of an estimate, counted in values that are drawn or resampled."""
    return n + functional.cost(n) // _OPERATIONS_PER_VISIT


class Source(Tree):
    has_clusters: ClassVar[bool] = False
    """Whether its `Samples` have those."""

    length: int = dataclasses.field(metadata=STATIC)
    dtype: np.dtype = dataclasses.field(metadata=STATIC)

    def __call__(
        self, key: UInt[Array, "2"], numbers: UInt[Array, " width"]
    ) -> Samples:
        raise NotImplementedError


class FromTable(Source):
    """Independent draws from a built-in population."""

    table: AnyTable
    n: Integer[Array, ""] | None = None
    """Their number, if they are padded to `length`."""

    def __call__(
        self, key: UInt[Array, "2"], numbers: UInt[Array, " width"]
    ) -> Samples:
        table = self.table
        exponentials = ordered_exponentials(
            key, numbers, self.length, self.dtype, self.n
        )
        # They are scaled while they are still in logs, so that no population overflows.
        # Any value near the top will do, and two terms of each polynomial give one.
        rough_table = table if isinstance(table, StepTable | InOwnUnit) else table[:2]
        top = stop_gradient(raw_draws(rough_table, exponentials[-1]))
        return Samples(sample_values(table, raw_draws(table, exponentials), top))


def _checked(
    x: Float[Array, "width n"], in_unit: bool
) -> tuple[Sample, Bool[Array, " width"]]:
    """A user's samples, and whether each has only values that it may have."""
    raw = Sample(from_a_user(x))
    rescaled, valid, _ = clean_traced(raw, Rules(2, ""))
    return raw if in_unit else rescaled, valid


class FromUser(Source):
    """Independent draws from a user's population.

    A sample that is all zero, or has a negative, infinite or NaN value, becomes NaN.
    """

    draw: Callable[[Array], Array] = dataclasses.field(metadata=STATIC)
    """From a key to one sample."""
    in_unit: bool = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(
        cls, population: Sampler, n: int, dtype: np.dtype, in_unit: bool
    ) -> FromUser:
        """It equals no other, so no compiled code outlives a change to the object."""
        return cls(n, dtype, functools.partial(user_draws, population, n=n), in_unit)

    def __call__(
        self, key: UInt[Array, "2"], numbers: UInt[Array, " width"]
    ) -> Samples:
        keys = jax.vmap(lambda number: random.derive_key(key, number))(numbers)
        x = jax.vmap(self.draw)(keys).astype(self.dtype)
        sample, is_valid = _checked(x, self.in_unit)
        return Samples(jnp.where(is_valid, sort(sample).x.T, np.nan))


class _Clusters(Source):
    size: int = dataclasses.field(metadata=STATIC)
    correlation: Float[Array, ""]

    def scores(
        self, key: UInt[Array, "2"], numbers: UInt[Array, " width"]
    ) -> Float[Array, "n width"]:
        return clusters.normal_scores(
            key, numbers, self.length, self.size, self.correlation
        )


class _ClustersFromTable(_Clusters):
    table: AnyTable

    def __call__(
        self, key: UInt[Array, "2"], numbers: UInt[Array, " width"]
    ) -> Samples:
        return Samples(clusters.from_table(self.table, self.scores(key, numbers)))


class _ClustersFromUser(_Clusters):
    quantile: Callable[[Array], Array] = dataclasses.field(metadata=STATIC)
    in_unit: bool = dataclasses.field(metadata=STATIC)

    def __call__(
        self, key: UInt[Array, "2"], numbers: UInt[Array, " width"]
    ) -> Samples:
        x = clusters.from_quantiles(self.quantile, self.scores(key, numbers))
        sample, is_valid = _checked(x.T, self.in_unit)
        return Samples(jnp.where(is_valid, sample.x.T, np.nan))


class _Sorted(Source):
    """Clustered draws, in the order in which a user's function gets them."""

    unsorted: _Clusters

    def __call__(
        self, key: UInt[Array, "2"], numbers: UInt[Array, " width"]
    ) -> Samples:
        x = self.unsorted(key, numbers).values
        if self.has_clusters:
            return Samples(*clusters.sorted_with_clusters(x, self.unsorted.size))
        return Samples(sort(Sample(x.T)).x.T)


class _SortedWithClusters(_Sorted):
    has_clusters: ClassVar[bool] = True


class GroupDraws:
    """The sources of one group's samples.

    A replicate's first sample is its *side* 0, and a second one is its side 1.

    Attributes:
        have_tables: Whether they are all independent draws from built-in populations.
    """

    def __init__(self, plan: Plan, group: Group) -> None:
        self.plan = plan
        self.sizes = group.sizes
        self._populations = [plan.all_populations[one] for one in group.populations]
        are_built_in = all(isinstance(one, Population) for one in self._populations)
        self.have_tables = are_built_in and plan.sampling is None
        self.table = functools.cache(self._table)

    def _table(self, side: int, in_unit: bool) -> AnyTable:
        population = self._populations[side]
        assert isinstance(population, Population)
        with host_scope():
            return (table_in_unit if in_unit else table_of)(population, self.plan.dtype)

    def known(self, unbiased: bool) -> Draws:
        """What a shortcut is told of the first samples, if they `have_tables`."""
        table = self.table(0, False)
        assert not isinstance(table, InOwnUnit)
        return Draws(self.sizes[0], least_ratio(table), self.plan.dtype, unbiased)

    def source(
        self,
        side: int,
        in_unit: bool,
        length: int | None = None,
        with_clusters: bool = False,
    ) -> Source:
        """Given a `length`, which needs `have_tables`, the samples are padded to it."""
        n = self.sizes[side]
        dtype = self.plan.dtype
        population = self._populations[side]
        sampling = self.plan.sampling
        if sampling is not None:
            unsorted = self._in_clusters(side, in_unit, sampling)
            if not in_unit:
                return unsorted
            return (_SortedWithClusters if with_clusters else _Sorted)(
                n, dtype, unsorted
            )
        if not isinstance(population, Population):
            return FromUser.of(population, n, dtype, in_unit)
        table = self.table(side, in_unit)
        if length is None:
            return FromTable(n, dtype, table)
        return FromTable(length, dtype, table, np.array(n, np.int32))

    def _in_clusters(
        self, side: int, in_unit: bool, sampling: ClusterSampling
    ) -> _Clusters:
        dtype = self.plan.dtype
        population = self._populations[side]
        correlation = np.array(sampling.correlation, dtype)
        design = self.sizes[side], dtype, sampling.size, correlation
        if isinstance(population, Population):
            return _ClustersFromTable(*design, self.table(side, in_unit))
        label = population_label(population)
        quantile = traced_quantile_function(population, label, dtype)
        # Like `FromUser.of`, this equals no other.
        return _ClustersFromUser(*design, functools.partial(quantile), in_unit)
