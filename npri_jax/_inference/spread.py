"""The variance that follows from the observations' effects, or from a design's
replicates."""

from typing import NamedTuple

import numpy as np

from npri_jax._numerics.arrays import dot, summed
from npri_jax._numerics.backend import Array, like, namespace
from npri_jax._numerics.elementary import or_one
from npri_jax._samples.designs import Replicates, Strata, Survey, Units
from npri_jax._samples.sample import Sample, weighted_sum


class Spread(NamedTuple):
    variance: Array
    df: Array

    @property
    def standard_error(self) -> Array:
        xp = namespace(self.variance)
        return xp.where(
            self.variance == 0,
            0,
            xp.sqrt(xp.where(self.variance == 0, 1, self.variance)),
        )


class Deviations(NamedTuple):
    """An estimate under a design. Those of two estimates from one survey subtract,
    which gives their covariance."""

    estimate: Array
    values: Array
    """Each unit's total of the effects, or each replicate's estimate less the
    sample's."""
    present: Array
    """1 or 0: by unit, whether it holds an observation; or by replicate weight, whether
    it gives an estimate."""


def _centred_power(effects: Array, sample: Sample, power: int) -> Array:
    centre = weighted_sum(effects, sample.float_counts)[..., None] / sample.n

    def over(span: slice) -> Array:
        deviation = effects[..., span] - centre
        weighted = (
            deviation
            if sample.float_counts is None
            else deviation * sample.float_counts[..., span]
        )
        return dot(weighted, deviation if power == 2 else deviation * deviation)

    return summed(over, effects)


def plain_spread(effects: Array, sample: Sample) -> Spread:
    """For independent observations."""
    size = sample.n[..., 0] + namespace(effects).zeros_like(effects[..., 0])
    return Spread(
        _centred_power(effects, sample, 2) * (size / or_one(size - 1)), size - 1
    )


def stratum_variances(
    design: Units, totals: Array, present: Array, strata: Strata
) -> Array:
    return (
        design.central_sums(totals, present, strata.size)
        * strata.gain
        * strata.unsampled
    )


def _around(values: Array, scales: Array, times: Array, mse: bool) -> Array:
    """As R's survey package has it: a replicate of scale zero has no part in the
    mean."""
    xp = namespace(values)
    used = times * (scales > 0)
    values = xp.where(used > 0, values, 0)
    centre = (
        0
        if mse
        else (used * values).sum(-1, keepdims=True)
        / or_one(used.sum(-1, keepdims=True))
    )
    return (used * scales * (values - centre) ** 2).sum(-1)


def _deletion_variance(
    design: Units, values: Array, present: Array, strata: Strata
) -> Array:
    xp = namespace(values)
    count = (strata.size > 0).sum(-1, keepdims=True).astype(values.dtype)
    scales = strata.unsampled * xp.where(
        strata.is_lone, 1 - 1 / count, 1 - 1 / or_one(strata.size)
    )
    times = xp.concatenate(
        [present, xp.where(strata.is_lone, 1, strata.size) - strata.filled], -1
    )
    return _around(
        values,
        xp.concatenate([scales[..., design.strata], scales], -1),
        times,
        mse=False,
    )


def design_spread(design: Survey, deviations: Deviations) -> Spread:
    xp = namespace(deviations.values)
    _, values, present = deviations
    if isinstance(design, Replicates):
        # As in R, a replicate that gives no estimate is left out, and the others keep
        # their scale.
        variance = _around(values, like(design.scales, values), present, design.mse)
        variance = xp.where(present.sum(-1) < 2, np.nan, variance)
        return Spread(variance, like(design.df, values) + xp.zeros_like(variance))
    strata = design.counted(present)
    if values.shape[-1] > len(design.strata):
        variance = _deletion_variance(design, values, present, strata)
    else:
        variance = stratum_variances(design, values, present, strata).sum(-1)
    return Spread(
        xp.where(strata.lacks_variance, np.nan, variance),
        strata.df + xp.zeros_like(variance),
    )


def acceleration(effects: Array, sample: Sample, design: Units | None) -> Array:
    """Efron's a: a sixth of the skewness of the total of the effects."""
    effects = effects / or_one(namespace(effects).abs(effects).max(-1, keepdims=True))
    if design is None:
        squares, cubes = (_centred_power(effects, sample, power) for power in (2, 3))
    else:
        totals = design.by_unit(effects, sample.float_counts)
        present = design.present(sample)
        strata = design.counted(present)
        squares, cubes = (
            (
                design.central_sums(totals, present, strata.size, power)
                * strata.unsampled ** (power / 2)
            ).sum(-1)
            for power in (2, 3)
        )
    return cubes / (6 * or_one(squares) ** 1.5)
