"""What intervals and tests take from a bootstrap, and when it cannot be studentized."""

from typing import NamedTuple

import numpy as np

from npri_jax._inference.bootstrap import bootstrap, plug_in_value
from npri_jax._inference.deviations import estimate_and_spread, linear_deviations
from npri_jax._inference.estimates import sorted_effects
from npri_jax._inference.spread import Spread, design_spread, plain_spread
from npri_jax._inference.ways import Way, can_delete_each
from npri_jax._numerics.arrays import at
from npri_jax._numerics.backend import Array, is_double, like, namespace
from npri_jax._numerics.elementary import nan_unless_finite, or_one
from npri_jax._protocol.functional import Functional
from npri_jax._samples.designs import Units
from npri_jax._samples.sample import Sample
from npri_jax._samples.sorting import ascending, permuted

FEW_DRAWS, FEW_UNITS, FEW_VALUES = 5, 50, 10
"""The least that a studentized bootstrap needs: degrees of freedom of a design;
effective units, where their weights are very unequal; and non-zero values among mostly
zeros. benchmarks/coverage.py measures each."""


class Drawn(NamedTuple):
    estimate: Array
    spread: Spread
    linear_error: Array
    """From the observations' effects, as each resample's is."""
    replicates: Array
    moves: Array
    """The replicates less their centre."""
    variances: Array
    is_unfit: Array
    """Whether the sample is of a kind whose studentized bootstrap covers worse than its
    t interval."""


def _is_unfit(sample: Sample, design: Units | None) -> Array:
    """Resamples must show how the error varies. They cannot, if a few units or values
    decide it."""
    n = sample.n[0]
    held = like(sample.x != 0, sample.x)
    values = (held if sample.float_counts is None else held * sample.float_counts).sum()
    is_unfit = (values < FEW_VALUES) & (2 * values < n)
    if design is None and sample.weights is None:
        return is_unfit
    masses = sample.every_mass
    if design is None:
        units = n
        squares = (masses * at(sample.weights, slice(None))).sum()
    else:
        present = design.present(sample)
        by_unit = design.by_unit(masses)
        strata = design.counted(present)
        units = present.sum()
        squares = (by_unit**2).sum()
        in_small_strata = (
            design.by_stratum(by_unit) * ((strata.size <= 3) & (strata.unsampled > 0))
        ).sum()
        is_unfit = (
            is_unfit | (10 * in_small_strata > masses.sum()) | (strata.df < FEW_DRAWS)
        )
    effective = masses.sum() ** 2 / squares  # Kish's
    return is_unfit | ((effective < FEW_UNITS) & (3 * effective < units))


def resampled(
    functional: Functional,
    sample: Sample,
    design: Units | None,
    key: Array,
    count: int,
    way: Way,
    studentize: bool,
    size: int = 0,
) -> tuple[Sample, Units | None, Array, Drawn]:
    """One row sorted, its design to match, its effects, and its bootstrap."""
    xp = namespace(sample.x)
    permutation = ascending(sample, break_ties=True)
    sample = permuted(sample, permutation)
    design = design and design.take(permutation)
    # The sample's own pivot must be studentized as each resample's is.
    samples = count if studentize else 1
    are_trusted = functional.facts.effects != "misleading"
    jackknife = are_trusted and can_delete_each(functional, sample.length, samples)
    effects = sorted_effects(functional, sample, jackknife)
    if design is None:
        linear = plain_spread(effects.values, sample)
    else:
        linear = design_spread(design, linear_deviations(effects, sample, design))
    spread = linear
    # A design's jackknife is not the sum of the effects, and nor is any jackknife the
    # sum of the delta method's.
    if are_trusted and way == "jackknife" and (design is not None or not jackknife):
        spread = estimate_and_spread(functional, sample, design, way)[1]
    centre = plug_in_value(functional, sample)
    is_unfit = _is_unfit(sample, design)
    studentize = studentize and not (xp is np and is_unfit)
    replicates, variances = bootstrap(
        functional,
        sample,
        design,
        effects.values,
        key,
        count,
        studentize,
        jackknife,
        size,
    )
    if not are_trusted:
        spread = spread._replace(variance=replicates.var(ddof=1))
    # Ties with the centre are common in small samples, and rounding must not break
    # them.
    rounding = (1e-13 if is_double(centre) else 1e-6) * xp.abs(centre)
    moves = xp.where(xp.abs(replicates - centre) <= rounding, 0, replicates - centre)
    variances = xp.ones_like(moves) if variances is None else variances
    if design is not None and design.is_without_replacement:
        # These resamples give plug-in values, and close in on the sample's as more of
        # the population is drawn. Those of a census must be the estimate itself.
        replicates = replicates + (effects.estimate - centre)
    drawn = Drawn(
        effects.estimate,
        spread,
        linear.standard_error,
        replicates,
        moves,
        variances,
        is_unfit,
    )
    return sample, design, effects.values, drawn


def studentized(moves: Array, variances: Array) -> Array:
    """At most 1e9 in size, and NaN for a resample that has no finite estimate or
    variance."""
    xp = namespace(moves)
    errors = xp.maximum(xp.sqrt(variances), 1e-9 * xp.abs(moves))
    return nan_unless_finite(moves / or_one(errors), moves + variances)
