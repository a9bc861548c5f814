"""The reweightings of one sample that a design's variance is made from.

Each replicate multiplies the sample's weights by factors.
"""

from __future__ import annotations

import dataclasses
from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Integer

from npri_jax._base.arrays.last_axis import matmul, pad_last, segment_sum
from npri_jax._base.arrays.library import Array, cast_like, namespace
from npri_jax._base.arrays.tree import cached_array
from npri_jax._base.numerics.elementary import or_one
from npri_jax._core.samples.designs import Replicates, Survey, Units
from npri_jax._core.samples.sample import Sample

_ALL = slice(None)


class Deletions:
    """The stratified jackknife: a unit is deleted, and its stratum gains its weight.

    A replicate for each unit comes first. Then one for each stratum stands for all its
    units that a domain misses.
    """

    def __init__(self, design: Units, sample: Sample) -> None:
        xp = namespace(sample.x)
        self.design = design.padded(sample.length)
        self.sample = sample
        self.present = design.present(sample)
        counted = design.counted(self.present)
        each_stratum = xp.arange(design.stratum_count, dtype=np.int32)
        self.strata = xp.concatenate([xp.asarray(design.strata), each_stratum])
        """By replicate."""
        self.gain = counted.gain[self.strata]
        is_partly_missed = (counted.filled > 0) & (counted.filled < counted.size)
        self.wanted = xp.concatenate([self.present > 0, is_partly_missed])
        """Which replicates differ from the sample and from one another."""

    @cached_array
    def position_strata(self) -> Integer[Array, " length"]:
        return self.strata[self.design.units]

    def factors(
        self,
        numbers: Integer[Array, " replicates"],
        positions: Integer[Array, " positions"] | slice = _ALL,
    ) -> Float[Array, "replicates positions"]:
        """Of shape (replicates, positions)."""
        xp = namespace(self.gain)
        in_stratum = self.position_strata[positions] == self.strata[numbers, None]
        is_kept = self.design.units[positions] != numbers[:, None]
        return xp.where(in_stratum, self.gain[numbers, None], 1) * is_kept

    def resample(self, numbers: Integer[Array, " replicates"]) -> Sample:
        """The deleted unit is absent, so that its values cannot overflow."""
        sample = self.sample
        factors = self.factors(numbers)
        counts = cast_like(factors > 0, factors)
        weights = factors + (factors == 0)  # an absent position has weight 1
        if sample.float_counts is not None:
            counts = counts * sample.float_counts
        if sample.weights is not None:
            weights = weights * sample.weights
        return dataclasses.replace(sample, counts=counts, weights=weights)

    def totals(
        self, values: Float[Array, "*batch length"]
    ) -> tuple[Float[Array, "*batch replicates"], Float[Array, "*batch replicates"]]:
        """For each replicate, the total over its stratum and over its deleted unit."""
        by_unit = self.design.by_unit(values)
        by_stratum = self.design.by_stratum(by_unit)
        # A stratum's own replicate deletes a unit that holds nothing.
        deleted = pad_last(by_unit, 0, self.design.stratum_count)
        return by_stratum[..., self.strata], deleted

    def changes(
        self, values: Float[Array, "*batch length"], power: int = 1
    ) -> Float[Array, "*batch replicates"]:
        """By how much each replicate changes the total of these values.

        They are proportional to this power of the weights.
        """
        in_stratum, in_unit = self.totals(values)
        return (self.gain**power - 1) * in_stratum - self.gain**power * in_unit


class GivenWeights:
    """The columns of a survey's replicate weights."""

    def __init__(self, design: Replicates, sample: Sample) -> None:
        xp = namespace(sample.x)
        design = design.padded(sample.length)
        self.design = design
        self.sample = sample
        self.matrix = xp.asarray(design.weights)
        self.is_whole = design.rows is None
        self.rows = xp.arange(sample.length) if design.rows is None else design.rows
        base = cast_like(design.base, sample.x)
        self.per_weight = 1 / or_one(base if self.is_whole else base[self.rows])
        """By position, what turns a replicate's weight into a factor."""
        self.wanted = np.ones(len(design.scales), bool)

    def factors(
        self,
        numbers: Integer[Array, " replicates"],
        positions: Integer[Array, " positions"] | slice = _ALL,
    ) -> Float[Array, "replicates positions"]:
        chosen = self.matrix[self.rows[positions][None, :], numbers[:, None]]
        return cast_like(chosen, self.per_weight) * self.per_weight[positions]

    def resample(self, numbers: Integer[Array, " replicates"]) -> Sample:
        weights = self.sample.weights
        factors = self.factors(numbers)
        return dataclasses.replace(
            self.sample, weights=factors if weights is None else factors * weights
        )

    def changes(
        self, values: Float[Array, "*batch length"], power: int = 1
    ) -> Float[Array, "*batch replicates"]:
        """As those of `Deletions`."""
        matrix = self.matrix
        scaled = values * self.per_weight**power
        # A small domain copies its rows of the matrix. Otherwise the values are put in
        # the matrix's order, which spares a copy of it.
        if 4 * len(self.rows) < len(matrix):
            matrix = matrix[self.rows]
        elif not self.is_whole:
            scaled = segment_sum(scaled, self.rows, len(matrix))
        matrix = cast_like(matrix, values)
        totals = matmul(scaled, matrix if power == 1 else matrix**power)
        return totals - values.sum(-1, keepdims=True)


class Removals:
    """The jackknife with no design: replicate i lacks one observation at position i."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample

    def resample(self, numbers: Integer[Array, " replicates"]) -> Sample:
        sample = self.sample
        xp = namespace(sample.x)
        removed = cast_like(xp.arange(sample.length) == numbers[:, None], sample.x)
        counts = xp.maximum(sample.every_count - removed, 0)
        return dataclasses.replace(sample, counts=counts)


Scheme: TypeAlias = Deletions | GivenWeights


def scheme_of(design: Survey, sample: Sample) -> Scheme:
    """For a sample of one row."""
    if isinstance(design, Units):
        return Deletions(design, sample)
    return GivenWeights(design, sample)
