"""The reweightings of one sample that a design's variance is made from. Each multiplies
the weights by factors."""

import dataclasses
from typing import TypeAlias

import numpy as np

from npri_jax._numerics.arrays import matmul, segment_sum
from npri_jax._numerics.backend import Array, cached_array, like, namespace
from npri_jax._numerics.elementary import or_one
from npri_jax._samples.designs import Replicates, Survey, Units
from npri_jax._samples.sample import Sample

_ALL = slice(None)


class Deletions:
    """The stratified jackknife: one unit is deleted, and the rest of its stratum gains
    its weight.

    A replicate for each unit comes first. Then one for each stratum stands for all its
    units that a domain misses.
    """

    def __init__(self, design: Units, sample: Sample) -> None:
        xp = namespace(sample.x)
        self.design = design.padded(sample.length)
        self.sample = sample
        self.present = design.present(sample)
        filled, size, *_ = counted = design.counted(self.present)
        self.strata = xp.concatenate(
            [xp.asarray(design.strata), xp.arange(design.stratum_count, dtype=np.int32)]
        )
        self.gain = counted.gain[self.strata]
        self.wanted = xp.concatenate([self.present > 0, (filled > 0) & (filled < size)])
        """Which replicates differ from the sample and from one another."""

    @cached_array
    def position_strata(self) -> Array:
        return self.strata[self.design.units]

    def factors(self, numbers: Array, positions: Array | slice = _ALL) -> Array:
        """Of shape (replicates, positions)."""
        xp = namespace(self.gain)
        units = self.design.units[positions]
        gains = xp.where(
            self.position_strata[positions] == self.strata[numbers, None],
            self.gain[numbers, None],
            1,
        )
        return gains * (units != numbers[:, None])

    def resample(self, numbers: Array) -> Sample:
        """The deleted unit is absent, so that its values cannot overflow."""
        sample = self.sample
        factors = self.factors(numbers)
        counts = like(factors > 0, factors)
        weights = factors + (factors == 0)
        return dataclasses.replace(
            sample,
            counts=counts
            if sample.float_counts is None
            else counts * sample.float_counts,
            weights=weights if sample.weights is None else weights * sample.weights,
        )

    def totals(self, values: Array) -> tuple[Array, Array]:
        """For each replicate, the total over its stratum and over its deleted unit."""
        by_unit = self.design.by_unit(values)
        by_stratum = self.design.by_stratum(by_unit)
        return by_stratum[..., self.strata], namespace(values).concatenate(
            [by_unit, 0 * by_stratum], -1
        )

    def changes(self, values: Array, power: int = 1) -> Array:
        """By how much each replicate changes the total of values that are proportional
        to this power of the weights."""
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
        self.per_weight = 1 / or_one(
            like(design.base, sample.x)[_ALL if self.is_whole else self.rows]
        )
        self.wanted = np.ones(len(design.scales), bool)

    def factors(self, numbers: Array, positions: Array | slice = _ALL) -> Array:
        chosen = self.matrix[self.rows[positions][None, :], numbers[:, None]]
        return like(chosen, self.per_weight) * self.per_weight[positions]

    def resample(self, numbers: Array) -> Sample:
        weights = self.sample.weights
        factors = self.factors(numbers)
        return dataclasses.replace(
            self.sample, weights=factors if weights is None else factors * weights
        )

    def changes(self, values: Array, power: int = 1) -> Array:
        matrix = self.matrix
        scaled = values * self.per_weight**power
        if 4 * len(self.rows) < len(matrix):
            matrix = matrix[self.rows]
        elif not self.is_whole:
            scaled = segment_sum(scaled, self.rows, len(matrix))
        matrix = like(matrix, values)
        return matmul(scaled, matrix if power == 1 else matrix**power) - values.sum(
            -1, keepdims=True
        )


class Removals:
    """The jackknife of a sample with no design: replicate i lacks one of the
    observations at position i."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample

    def resample(self, numbers: Array) -> Sample:
        sample = self.sample
        xp = namespace(self.sample.x)
        removed = like(xp.arange(sample.length) == numbers[:, None], sample.x)
        counts = 1 if sample.float_counts is None else sample.float_counts
        return dataclasses.replace(sample, counts=xp.maximum(counts - removed, 0))


Scheme: TypeAlias = Deletions | GivenWeights


def scheme_of(design: Survey, sample: Sample) -> Scheme:
    """For a sample of one row."""
    return (
        Deletions(design, sample)
        if isinstance(design, Units)
        else GivenWeights(design, sample)
    )
