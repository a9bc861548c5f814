"""The variance that follows from effects, or from a design's replicates."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from npri_jax._base.arrays.last_axis import dot
from npri_jax._base.arrays.library import Array, cast_like, namespace
from npri_jax._base.arrays.spans import sum_over_spans
from npri_jax._base.numerics.elementary import or_one
from npri_jax._core.samples.designs import Replicates, Strata, Survey, Units
from npri_jax._core.samples.sample import Sample, weighted_sum


class Spread(NamedTuple):
    variance: Float[Array, "*batch"]
    df: Float[Array, "*batch"]
    """The degrees of freedom of its t interval."""

    @property
    def standard_error(self) -> Float[Array, "*batch"]:
        xp = namespace(self.variance)
        is_zero = self.variance == 0
        # The root's slope at zero is infinite, and would spoil a gradient.
        root = xp.sqrt(xp.where(is_zero, 1, self.variance))
        return xp.where(is_zero, 0, root)


class Deviations(NamedTuple):
    """An estimate under a design.

    Those of two estimates from one survey subtract, which gives their covariance.
    """

    estimate: Float[Array, "*batch"]
    values: Float[Array, "*batch units"]
    """Each unit's total of the effects, or each replicate's change in the estimate."""
    present: Float[Array, "*#batch units"]
    """1 for a unit with an observation, or a replicate with an estimate; else 0."""


def _for_each_row(
    value: Float[Array, "*#batch"], by_row: Float[Array, "*#batch"]
) -> Float[Array, "*#batch"]:
    """What the rows share, repeated. Every result must have the batch's axes."""
    return value + namespace(by_row).zeros_like(by_row)


def _centred_power(
    effects: Float[Array, "*batch length"], sample: Sample, power: Literal[2, 3]
) -> Float[Array, "*batch"]:
    """Σ (effect - their mean)^power, over the observations."""
    counts = sample.float_counts
    centre = weighted_sum(effects, counts)[..., None] / sample.n

    def over(span: slice) -> Float[Array, "*batch"]:
        deviation = effects[..., span] - centre
        counted = deviation if counts is None else deviation * counts[..., span]
        return dot(counted, deviation if power == 2 else deviation * deviation)

    return sum_over_spans(over, effects)


def plain_spread(effects: Float[Array, "*batch length"], sample: Sample) -> Spread:
    """For independent observations: n / (n - 1) × Σ (effect - their mean)²."""
    n = _for_each_row(sample.n[..., 0], effects[..., 0])
    squares = _centred_power(effects, sample, 2)
    return Spread(squares * (n / or_one(n - 1)), n - 1)


def stratum_variances(
    design: Units,
    totals: Float[Array, "*#batch units"],
    present: Float[Array, "*#batch units"],
    strata: Strata,
) -> Float[Array, "*#batch strata"]:
    """(1 - f) × n_h / (n_h - 1) × Σ (a unit's total - their mean)², by stratum."""
    squares = design.central_sums(totals, present, strata.size)
    return squares * strata.gain * strata.unsampled


def _replicate_variance(
    values: Float[Array, "*#batch replicates"],
    scales: Float[Array, "*#batch replicates"],
    times: Float[Array, "*#batch replicates"],
    mse: bool,
) -> Float[Array, "*#batch"]:
    """Σ scale × (value - centre)², where each replicate counts so many `times`.

    The centre is zero if `mse`, and otherwise the values' mean. As in R's survey
    package, a replicate of scale zero has no part in that mean.
    """
    used = times * (scales > 0)
    values = namespace(values).where(used > 0, values, 0)
    if not mse:
        count = or_one(used.sum(-1, keepdims=True))
        values = values - (used * values).sum(-1, keepdims=True) / count
    return (used * scales * values**2).sum(-1)


def _deletion_variance(
    design: Units,
    values: Float[Array, "*#batch replicates"],
    present: Float[Array, "*#batch units"],
    strata: Strata,
) -> Float[Array, "*#batch"]:
    """The stratified jackknife's, from values in the order of `Deletions`."""
    xp = namespace(values)
    # As in R, a lone unit is deleted from among the strata, and not from its own.
    stratum_count = (strata.size > 0).sum(-1, keepdims=True).astype(values.dtype)
    peers = xp.where(strata.is_lone, stratum_count, or_one(strata.size))
    by_stratum = strata.unsampled * (1 - 1 / peers)
    scales = xp.concatenate([by_stratum[..., design.strata], by_stratum], -1)
    # A stratum's own replicate counts once for each unit that the domain misses.
    missed = xp.where(strata.is_lone, 1, strata.size) - strata.filled
    times = xp.concatenate([present, missed], -1)
    return _replicate_variance(values, scales, times, mse=False)


def design_spread(design: Survey, deviations: Deviations) -> Spread:
    """NaN where too few units or replicates are left for a variance."""
    xp = namespace(deviations.values)
    _, values, present = deviations
    if isinstance(design, Replicates):
        # As in R, a replicate that gives no estimate is left out, and the others keep
        # their scale.
        scales = cast_like(design.scales, values)
        variance = _replicate_variance(values, scales, present, design.mse)
        variance = xp.where(present.sum(-1) < 2, np.nan, variance)
        return Spread(variance, _for_each_row(cast_like(design.df, values), variance))
    strata = design.counted(present)
    # Deletions have a value for each stratum too, after those of the units.
    are_deletions = values.shape[-1] > len(design.strata)
    if are_deletions:
        variance = _deletion_variance(design, values, present, strata)
    else:
        variance = stratum_variances(design, values, present, strata).sum(-1)
    variance = xp.where(strata.lacks_variance, np.nan, variance)
    return Spread(variance, _for_each_row(strata.df, variance))


def acceleration(
    effects: Float[Array, " length"], sample: Sample, design: Units | None
) -> Float[Array, ""]:
    """Efron's a: a sixth of the skewness of the total of the effects."""
    # A skewness has no scale, and the cubes of small effects would underflow.
    largest = namespace(effects).abs(effects).max(-1, keepdims=True)
    effects = effects / or_one(largest)
    if design is None:
        squares = _centred_power(effects, sample, 2)
        cubes = _centred_power(effects, sample, 3)
    else:
        totals = design.by_unit(effects, sample.float_counts)
        present = design.present(sample)
        strata = design.counted(present)

        def over_strata(power: int) -> Float[Array, ""]:
            sums = design.central_sums(totals, present, strata.size, power)
            return (sums * strata.unsampled ** (power / 2)).sum(-1)

        squares = over_strata(2)
        cubes = over_strata(3)
    return cubes / (6 * or_one(squares) ** 1.5)
