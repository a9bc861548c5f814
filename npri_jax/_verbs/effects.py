"""Each observation's effect on an estimate, and the variance that follows from the effects."""

from typing import NamedTuple

import numpy as np

from npri_jax._families.protocol import Effects, Functional
from npri_jax._input.design import Design
from npri_jax._numerics.arrays import at, dot, pad_last, segment_sum, summed
from npri_jax._numerics.backend import Array, like, namespace
from npri_jax._numerics.elementary import or_one
from npri_jax._samples.sample import Sample, weighted_sum
from npri_jax._samples.sorting import ascending, level_ties, permuted, ties_differ, unpermuted


def sample_effects(functional: Functional, sample: Sample, jackknife: bool) -> Effects:
    """For a sample that is sorted, if it needs to be."""
    estimate, values = functional.bind(sample).effects(sample, jackknife)
    xp, constant = namespace(values), sample.is_constant
    if xp is not np or sample.counts is not None or np.any(constant):
        values = xp.where(constant[..., None] | (at(sample.counts, slice(None)) == 0), 0, values)
    return Effects(estimate, values)


def effects_in_place(functional: Functional, sample: Sample, jackknife: bool) -> Effects:
    """Effects at the positions of the input."""
    kinked = functional.has_kinks_on(sample)
    sample, by_weight = level_ties(sample) if kinked else sample, kinked and ties_differ(sample)
    if not functional.needs_sorting(sample) and not by_weight:
        return sample_effects(functional, sample, jackknife)
    permutation = ascending(sample, by_weight)
    estimate, values = sample_effects(functional, permuted(sample, permutation), jackknife)
    return Effects(estimate, unpermuted(values, permutation))


class Spread(NamedTuple):
    variance: Array
    df: Array

    @property
    def standard_error(self) -> Array:
        xp = namespace(self.variance)
        return xp.where(self.variance == 0, 0, xp.sqrt(xp.where(self.variance == 0, 1, self.variance)))


def _centred_power(effects: Array, sample: Sample, power: int) -> Array:
    centre = weighted_sum(effects, sample.float_counts)[..., None] / sample.n

    def over(span: slice) -> Array:
        deviation = effects[..., span] - centre
        weighted = deviation if sample.float_counts is None else deviation * sample.float_counts[..., span]
        return dot(weighted, deviation if power == 2 else deviation * deviation)

    return summed(over, effects)


def unit_totals(values: Array, counts: Array | None, design: Design) -> Array:
    values = values if counts is None else values * counts
    return segment_sum(values, pad_last(design.units, 0, values.shape[-1] - len(design.units)), len(design.strata))


def units_present(sample: Sample, design: Design) -> Array:
    ones = namespace(sample.x).ones_like(sample.x)
    return like(unit_totals(ones, sample.float_counts, design) > 0, sample.x)


def by_stratum(totals: Array, times: Array, strata: Array, power: int = 2) -> tuple[Array, Array]:
    """Each stratum's number of units and sum of centred powers. Unit g is taken `times[g]` times."""
    size = segment_sum(times, strata, len(strata))
    centre = segment_sum(times * totals, strata, len(strata)) / or_one(size)
    return size, segment_sum(times * (totals - centre[..., strata]) ** power, strata, len(strata))


def spread(effects: Array, sample: Sample, design: Design | None) -> Spread:
    """The variance of the total of the effects, for units drawn with replacement within strata."""
    xp = namespace(effects)
    if design is None:
        size = sample.n[..., 0] + xp.zeros_like(effects[..., 0])
        return Spread(_centred_power(effects, sample, 2) * (size / or_one(size - 1)), size - 1)
    totals = unit_totals(effects, sample.float_counts, design)
    size, squares = by_stratum(totals, units_present(sample, design), design.strata)
    variance = xp.where(size == 1, np.nan, squares * size / or_one(size - 1)).sum(-1)
    return Spread(variance, xp.maximum(size - 1, 0).sum(-1))


def acceleration(effects: Array, sample: Sample, design: Design | None) -> Array:
    """Efron's a: a sixth of the skewness of the total of the effects."""
    size = or_one(namespace(effects).abs(effects).max(-1, keepdims=True))
    if design is None:
        squares, cubes = (_centred_power(effects / size, sample, power) for power in (2, 3))
    else:
        totals, times = unit_totals(effects / size, sample.float_counts, design), units_present(sample, design)
        squares, cubes = (by_stratum(totals, times, design.strata, power)[1].sum(-1) for power in (2, 3))
    return cubes / (6 * or_one(squares) ** 1.5)
