"""A checked sample."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Bool, Float, Num, Shaped

from npri_jax._base.arrays.control import rowwise
from npri_jax._base.arrays.last_axis import cumsum, dot, pad_last, total
from npri_jax._base.arrays.library import (
    Array,
    cast_like,
    namespace,
    on_host,
    stop_gradient,
)
from npri_jax._base.arrays.spans import sum_over_spans
from npri_jax._base.arrays.tree import STATIC, Tree, cached_array
from npri_jax._base.numerics.elementary import exceeds_rounding
from npri_jax._base.target import (
    Target,
    target_of,
)


class Sample(Tree):
    """Observations along the last axis, scaled so that sums and squares stay in range.

    Position i stands for `counts[i]` distinct observations, each of weight
    `weights[i]`; None means all ones. An absent position (omitted, of zero weight, or
    padding) has count 0, weight 1 and the row's largest value. Counts and weights may
    have more leading axes than `x`: resamples do.
    """

    x: Float[Array, "*#batch length"]
    counts: Num[Array, "*#batch length"] | None = None
    weights: Float[Array, "*#batch length"] | None = None
    unbiased: bool = dataclasses.field(default=True, metadata=STATIC)
    repeats: bool = dataclasses.field(default=False, metadata=STATIC)
    """Whether a count can pass 1."""
    is_sorted: bool = dataclasses.field(default=False, metadata=STATIC)
    signed: bool = dataclasses.field(default=False, metadata=STATIC)
    """Whether values may be negative. A resample's mean may then be so too."""
    is_resample: bool = dataclasses.field(default=False, metadata=STATIC)
    """Whether `counts` are of at most `length` equally likely draws, and so small."""
    covariates: dict[str, Shaped[Array, "*#batch length"]] = dataclasses.field(
        default_factory=dict
    )
    """By name, what else is known of each position, such as its group or its rank.

    Each has the shape of `x`, and moves with it. A resample changes only counts and
    weights, so it keeps them as they are. An absent position's are never NaN, and
    mean nothing. `npri_jax._core.samples.covariates` has the names that the library
    uses.
    """

    @property
    def length(self) -> int:
        return self.x.shape[-1]

    @property
    def target(self) -> Target:
        return target_of(self.x)

    @property
    def pairs_with_itself(self) -> bool:
        """Whether a position can occur twice in a tuple."""
        return self.repeats or not self.unbiased

    @cached_array
    def float_counts(self) -> Float[Array, "*batch length"] | None:
        return None if self.counts is None else cast_like(self.counts, self.x)

    @cached_array
    def n(self) -> Float[Array, "*batch 1"]:
        """The number of observations, with a trailing axis."""
        if self.float_counts is None:
            return cast_like([self.length], self.x)
        return total(self.float_counts)[..., None]

    @cached_array
    def masses(self) -> Float[Array, "*batch length"] | None:
        """Count times weight."""
        if self.weights is None:
            return self.float_counts
        if self.float_counts is None:
            return self.weights
        return self.float_counts * self.weights

    @property
    def every_count(self) -> Float[Array, "*batch length"]:
        """`float_counts`, with the ones written out."""
        counts = self.float_counts
        return namespace(self.x).ones_like(self.x) if counts is None else counts

    @property
    def every_mass(self) -> Float[Array, "*batch length"]:
        """`masses`, with the ones written out."""
        masses = self.masses
        return namespace(self.x).ones_like(self.x) if masses is None else masses

    @cached_array
    def total_mass(self) -> Float[Array, "*batch 1"]:
        """The total of `masses`, with a trailing axis."""
        if self.weights is None:
            return self.n
        return total(self.every_mass)[..., None]

    @cached_array
    def mean(self) -> Float[Array, "*batch"]:
        return weighted_sum(self.x, self.masses) / self.total_mass[..., 0]

    @cached_array
    def is_constant(self) -> Bool[Array, "*batch"]:
        """By row, whether all the observations are equal."""
        x = self.x
        if self.counts is None:
            if self.is_sorted:
                return x[..., 0] == x[..., -1]
            return x.min(-1) == x.max(-1)
        xp = namespace(x, self.counts)
        is_present = self.counts > 0
        least = xp.where(is_present, x, np.inf).min(-1)
        greatest = xp.where(is_present, x, 0).max(-1)
        return least == greatest

    @property
    def has_positive_mean(self) -> Bool[Array, "*batch"]:
        """By more than rounding, which debts that cancel the rest could leave."""
        sizes = namespace(self.x).abs(self.x)
        magnitude = weighted_sum(sizes, self.masses) / self.total_mass[..., 0]
        return exceeds_rounding(self.mean, magnitude)

    def unless_in_debt(self, estimate: Float[Array, "..."]) -> Float[Array, "..."]:
        """NaN for a resample whose debts outweigh the rest."""
        if not self.signed:
            return estimate
        return namespace(estimate).where(self.has_positive_mean, estimate, np.nan)


def weighted_sum(
    values: Float[Array, "... length"], masses: Num[Array, "... length"] | None
) -> Float[Array, "..."]:
    if masses is None:
        return total(values)
    return sum_over_spans(
        lambda span: dot(values[..., span], masses[..., span]), values
    )


def effective_size(sample: Sample) -> Float[Array, "*batch 1"]:
    """Kish's, with a trailing axis."""
    if sample.weights is None:
        return sample.n
    squares = weighted_sum(sample.weights, sample.masses)[..., None]
    return sample.total_mass**2 / squares


def running_masses(sample: Sample) -> Float[Array, "*batch bounds"]:
    """The mass before each position, and last that of all."""
    if sample.masses is None:
        return cast_like(namespace(sample.x).arange(sample.length + 1), sample.x)
    return pad_last(cumsum(sample.masses), 1, 0)


def padded(sample: Sample, length: int) -> Sample:
    """With absent positions added, up to this length."""
    xp = namespace(sample.x)
    added = length - sample.length
    ones = xp.ones((*sample.x.shape[:-1], added), sample.x.dtype)
    largest = stop_gradient(sample.x.max(-1, keepdims=True))
    weights = sample.weights
    return dataclasses.replace(
        sample,
        x=xp.concatenate([sample.x, ones * largest], -1),
        counts=pad_last(sample.every_count, 0, added),
        weights=None if weights is None else xp.concatenate([weights, ones], -1),
        covariates=jax.tree.map(lambda a: pad_last(a, 0, added), sample.covariates),
    )


def each_row(
    function: Callable[[Array, Array | None], Array], sample: Sample
) -> Float[Array, "..."]:
    """Apply `function(x, masses)` to one vector `x` at a time.

    In NumPy, the resamples of one vector stay together.
    """
    x = sample.x
    masses = sample.masses
    if not on_host(x):
        return rowwise(function, x, masses)
    if x.ndim == 1:
        return function(x, masses)
    rows = [
        function(row, None if masses is None else masses[i]) for i, row in enumerate(x)
    ]
    return np.stack(rows)
