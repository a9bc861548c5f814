"""What intervals and tests take from a bootstrap, and when it cannot be studentized."""

from __future__ import annotations

from typing import NamedTuple

from jaxtyping import Bool, Float, Shaped, UInt

from npri_jax._base.arrays.library import (
    Array,
    cast_like,
    is_double,
    known_all,
    namespace,
)
from npri_jax._base.numerics.elementary import nan_unless_finite, or_one
from npri_jax._core.protocol.functional import Functional
from npri_jax._core.samples.designs import Units
from npri_jax._core.samples.sample import Sample, weighted_sum
from npri_jax._core.samples.sorting import ascending, permuted
from npri_jax._inference.bootstrap import bootstrap, plug_in_value
from npri_jax._inference.deviations import estimate_and_spread, linear_deviations
from npri_jax._inference.estimates import sorted_effects
from npri_jax._inference.recipe import Recipe
from npri_jax._inference.spread import Spread, design_spread, plain_spread
from npri_jax._inference.ways import can_delete_each

# The least that a studentized bootstrap needs. benchmarks/coverage.py measures each.
FEW_DRAWS = 5
"""Degrees of freedom of a design."""
FEW_UNITS = 50
"""Effective units, where their weights are very unequal."""
FEW_VALUES = 10
"""Values that are not zero, where most are."""


class Drawn(NamedTuple):
    """One row's bootstrap."""

    estimate: Float[Array, "*batch"]
    spread: Spread
    linear_error: Float[Array, "*batch"]
    """From the observations' effects, as each resample's is."""
    replicates: Float[Array, "*batch resamples"]
    moves: Float[Array, "*batch resamples"]
    """The replicates less their centre."""
    variances: Float[Array, "*batch resamples"]
    is_unfit: Shaped[Array, "*batch"]
    """Whether on such a sample the t interval covers better than the bootstrap-t."""


def _is_mostly_zero(sample: Sample) -> Bool[Array, ""]:
    nonzero = weighted_sum(cast_like(sample.x != 0, sample.x), sample.float_counts)
    return (nonzero < FEW_VALUES) & (2 * nonzero < sample.n[0])


def _has_few_effective(
    mass: Float[Array, ""], squares: Float[Array, ""], units: Float[Array, ""]
) -> Bool[Array, ""]:
    """By Kish's effective number, from the sums of the weights and of their squares."""
    effective = mass**2 / squares
    return (effective < FEW_UNITS) & (3 * effective < units)


def _is_thin_design(sample: Sample, design: Units) -> Bool[Array, ""]:
    """Whether it has few draws, few effective units, or much weight in tiny strata."""
    masses = sample.every_mass
    mass = masses.sum()
    by_unit = design.by_unit(masses)
    present = design.present(sample)
    strata = design.counted(present)
    is_tiny = (strata.size <= 3) & (strata.unsampled > 0)
    in_tiny_strata = (design.by_stratum(by_unit) * is_tiny).sum()
    return (
        (strata.df < FEW_DRAWS)
        | _has_few_effective(mass, (by_unit**2).sum(), present.sum())
        | (10 * in_tiny_strata > mass)
    )


def _is_unfit(sample: Sample, design: Units | None) -> Bool[Array, ""]:
    """Resamples cannot show how the error varies, if few units or values decide it."""
    is_unfit = _is_mostly_zero(sample)
    if design is not None:
        return is_unfit | _is_thin_design(sample, design)
    if sample.weights is None:
        return is_unfit
    masses = sample.every_mass
    squares = (masses * sample.weights).sum()
    return is_unfit | _has_few_effective(masses.sum(), squares, sample.n[0])


def _moves(
    replicates: Float[Array, " resamples"], centre: Float[Array, ""]
) -> Float[Array, " resamples"]:
    """Ties with the centre are common in small samples. Rounding must not part them."""
    xp = namespace(replicates)
    rounding = (1e-13 if is_double(centre) else 1e-6) * xp.abs(centre)
    moves = replicates - centre
    return xp.where(xp.abs(moves) <= rounding, 0, moves)


def resampled(
    functional: Functional,
    sample: Sample,
    design: Units | None,
    key: UInt[Array, "2"],
    recipe: Recipe,
) -> tuple[Sample, Units | None, Float[Array, " length"], Drawn]:
    """One row sorted, its design to match, its effects, and its bootstrap."""
    xp = namespace(sample.x)
    # Equal values that have nothing else to tell them apart need no order of their own.
    is_bare = sample.weights is None and not (sample.repeats or sample.covariates)
    if not (sample.is_sorted and is_bare):
        by = functional.needs.order_by
        permutation = ascending(sample, break_ties=True, by=by)
        sample = permuted(sample, permutation, by)
        design = design and design.take(permutation)

    # The sample's own pivot must be studentized as each resample's is.
    studentize = recipe.method == "studentized"
    samples = recipe.resamples if studentize else 1
    are_trusted = not functional.facts.effects_mislead
    has_jackknife = are_trusted and not functional.facts.has_smoothed_effects
    jackknife = has_jackknife and can_delete_each(functional, sample.length, samples)
    effects = sorted_effects(functional, sample, jackknife)
    if design is None:
        linear = plain_spread(effects.values, sample)
    else:
        linear = design_spread(design, linear_deviations(effects, sample, design))

    # The error that is reported is the jackknife's. A design's jackknife is not the sum
    # of the effects, and nor is any jackknife the sum of the delta method's.
    spread = linear
    is_sum_of_effects = jackknife and design is None
    if are_trusted and recipe.way == "jackknife" and not is_sum_of_effects:
        _, spread = estimate_and_spread(functional, sample, design, recipe.way)

    is_unfit = _is_unfit(sample, design) | functional.facts.has_smoothed_effects
    if known_all(is_unfit):
        studentize = False  # the resamples' variances would not be used
    replicates, variances = bootstrap(
        functional,
        sample,
        design,
        effects.values,
        key,
        recipe.resamples,
        studentize,
        jackknife,
        recipe.size,
    )
    if not are_trusted:
        spread = spread._replace(variance=namespace(replicates).var(replicates, ddof=1))
    centre = plug_in_value(functional, sample)
    moves = _moves(replicates, centre)
    if design is not None and design.is_without_replacement:
        # These resamples give plug-in values, and close in on the sample's as more of
        # the population is drawn. Those of a census must be the estimate itself.
        replicates = replicates + (effects.estimate - centre)
    drawn = Drawn(
        estimate=effects.estimate,
        spread=spread,
        linear_error=linear.standard_error,
        replicates=replicates,
        moves=moves,
        variances=xp.ones_like(moves) if variances is None else variances,
        is_unfit=is_unfit,
    )
    return sample, design, effects.values, drawn


def studentized(
    moves: Float[Array, "*#batch resamples"],
    variances: Float[Array, "*#batch resamples"],
) -> Float[Array, "*#batch resamples"]:
    """Each move over its error, up to 1e9 in size; NaN if either is not finite."""
    xp = namespace(moves)
    # The root's slope at zero is infinite, and would spoil a gradient.
    roots = xp.where(variances == 0, 0, xp.sqrt(xp.where(variances == 0, 1, variances)))
    errors = xp.maximum(roots, 1e-9 * xp.abs(moves))
    return nan_unless_finite(moves / or_one(errors), moves + variances)
