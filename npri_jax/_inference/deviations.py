"""How far an estimate moves under each of a design's units or replicates."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Integer

from npri_jax._backends import catalogue as shortcuts
from npri_jax._backends.common import thresholds
from npri_jax._backends.runner.resamples import over_numbers
from npri_jax._base.arrays.last_axis import pad_last, replaced
from npri_jax._base.arrays.library import Array, cast_like, known_none, namespace
from npri_jax._base.arrays.spans import in_span
from npri_jax._base.numerics.elementary import or_one
from npri_jax._core.protocol.effects import Effects
from npri_jax._core.protocol.functional import Functional
from npri_jax._core.protocol.ranges import within_range
from npri_jax._core.protocol.reweighted import standing_in
from npri_jax._core.samples.designs import Replicates, Survey, Units
from npri_jax._core.samples.sample import Sample
from npri_jax._core.samples.schemes import GivenWeights, Scheme, scheme_of
from npri_jax._inference.estimates import (
    arranged_effects,
    bind,
    effects_in_place,
    in_order,
    sorted_value,
)
from npri_jax._inference.spread import Deviations, Spread, design_spread, plain_spread
from npri_jax._inference.ways import Way, batch_deletions, reweights, takes_deletions


def least_observations(functional: Functional, sample: Sample) -> int:
    """That give an estimate.

    A U-statistic needs a whole tuple; every plug-in value is defined for a single one.
    """
    facts = functional.facts
    return facts.least_n if sample.unbiased and facts.is_u_statistic else 1


def unless_too_small(
    functional: Functional, whole: Sample, resample: Sample
) -> tuple[Sample, Bool[Array, " resamples"]]:
    """Reweightings of a sample, and which of them are too small for an estimate.

    The whole sample stands in for those.
    """
    has_weight = in_span(resample.weights, slice(None)) != 0
    size = (resample.every_count * has_weight).sum(-1)
    is_too_small = size < least_observations(functional, resample)
    if known_none(is_too_small):
        return resample, is_too_small
    return standing_in(whole, resample, is_too_small), is_too_small


def _estimates(
    functional: Functional, scheme: Scheme, numbers: Integer[Array, " some"]
) -> Float[Array, " some"]:
    """Under these replicates, from the definition."""
    xp = namespace(scheme.sample.x)
    statistic = bind(functional, scheme.sample, "resamples")

    def values(some: Integer[Array, " some"]) -> Float[Array, " some"]:
        resample = scheme.resample(some)
        resample, is_too_small = unless_too_small(functional, scheme.sample, resample)
        estimates = resample.unless_in_debt(statistic.value(resample))
        # Too few observations for an estimate count as perfectly equal.
        return xp.where(is_too_small, functional.at_equality(estimates), estimates)

    return over_numbers(values, numbers.astype(np.int32), scheme.sample)


def literal_where_lost(
    quick: Float[Array, "*shape replicates"] | None,
    literal: Callable[[Array], Array],
    wanted: Bool[Array, " replicates"],
    sample: Sample,
    figures: tuple[int, ...] = (),
) -> Float[Array, "*shape replicates"]:
    """Each replicate's estimate less the sample's, along the last axis.

    Args:
        quick: Those of a shortcut, if there is one. It gives NaN where it loses digits.
        literal: Gives those of the replicates with these numbers, from the definition.
        wanted: By replicate, whether it is needed.
        figures: The shape of one estimate.
    """
    xp = namespace(sample.x)
    count = len(wanted)
    if quick is None and xp is not np:
        return literal(xp.arange(count))
    if quick is None:
        quick = np.full((*figures, count), np.nan)
    is_lost = xp.isnan(quick).reshape(-1, count).any(0) & wanted
    numbers: Array
    if xp is np:
        numbers = np.flatnonzero(is_lost)
        if not len(numbers):
            return quick
    else:
        # XLA needs to know how many it will redo.
        _, numbers = lax.top_k(is_lost.astype(np.int32), thresholds.REDONE_REPLICATES)
    return replaced(quick, numbers, literal(numbers))


def _changes(scheme: Scheme, functional: Functional) -> Float[Array, " replicates"]:
    """Each replicate's estimate less the sample's."""
    sample = scheme.sample

    def literal(numbers: Integer[Array, " some"]) -> Float[Array, " some"]:
        estimates = _estimates(functional, scheme, numbers)
        return estimates - sorted_value(functional, sample)

    quick = shortcuts.REPLICATES.find(sample.target, functional, sample, scheme)
    wanted = scheme.wanted & ~sample.is_constant
    return literal_where_lost(quick, literal, wanted, sample)


def _replicate_deviations(
    functional: Functional, sample: Sample, design: Survey
) -> Deviations:
    if not shortcuts.UNSORTED_REPLICATES.find(sample.target, functional):
        sample, permutation = in_order(functional, sample)
        design = design.take(permutation)
    scheme = scheme_of(design, sample)
    changes_under = functools.partial(_changes, scheme)
    changes = shortcuts.with_quick_resamples(functional, sample, changes_under)
    changes = namespace(sample.x).where(sample.is_constant, 0, changes)
    estimate = within_range(functional, sample, sorted_value(functional, sample))
    return scheme_deviations(functional, estimate, changes, scheme)


def _batch_deviations(
    functional: Functional,
    sample: Sample,
    estimate: Float[Array, "*batch"],
    changes: Float[Array, "*batch units"],
) -> Deviations:
    """From what `batch_deletions` gives, where every unit is present."""
    xp = namespace(changes)
    changes = xp.where(sample.is_constant[..., None], 0, changes)
    present = xp.ones(changes.shape[-1], changes.dtype)
    # The one stratum's own replicate comes last, and changes nothing.
    values = pad_last(changes, 0, 1)
    return Deviations(within_range(functional, sample, estimate), values, present)


def _unless_one_unit(
    values: Float[Array, "*batch replicates"], design: Replicates, sample: Sample
) -> Float[Array, "*batch replicates"]:
    """NaN for what `check_design` refuses on the host."""
    xp = namespace(values)
    if xp is np:
        return values
    return xp.where(design.is_one_unit(sample)[..., None], np.nan, values)


def scheme_deviations(
    functional: Functional,
    estimate: Float[Array, "*batch"],
    values: Float[Array, "*batch replicates"],
    scheme: Scheme,
) -> Deviations:
    """From the values at the replicates that are wanted."""
    xp = namespace(values)
    sample = scheme.sample
    if isinstance(scheme, GivenWeights):
        least = least_observations(functional, sample)
        has_estimate = scheme.design.has_estimate(sample, least)
        values = xp.where(has_estimate, values, 0)
        values = _unless_one_unit(values, scheme.design, sample)
        return Deviations(estimate, values, cast_like(has_estimate, values))
    # After the units' replicates comes one for each stratum, which stands for all its
    # units that the domain misses.
    by_stratum = xp.where(scheme.wanted, values, 0)[..., len(scheme.present) :]
    values = xp.where(scheme.wanted, values, by_stratum[..., scheme.strata])
    return Deviations(estimate, values, scheme.present)


def linear_deviations(effects: Effects, sample: Sample, design: Survey) -> Deviations:
    """The effects' total in each unit, or that total's change under each replicate."""
    estimate, values = effects
    if sample.float_counts is not None:
        values = values * sample.float_counts
    if isinstance(design, Units):
        return Deviations(estimate, design.by_unit(values), design.present(sample))
    changes = GivenWeights(design, sample).changes(values)
    changes = _unless_one_unit(changes, design, sample)
    present = namespace(changes).ones(len(design.scales), changes.dtype)
    return Deviations(estimate, changes, present)


def _observation_deletions(
    effects: Effects, sample: Sample, design: Units
) -> Deviations:
    """The jackknife of a design that `deletes_observations`.

    An effect is (1 - 1/n) × (Î - Î without the observation), where n counts the domain
    alone. The design has a factor of its own, for all its units, so that one is taken
    off. Deleting a unit outside the domain changes nothing.
    """
    by_unit = design.by_unit(effects.values) * (-sample.n / or_one(sample.n - 1))
    return Deviations(
        effects.estimate,
        pad_last(by_unit, 0, design.stratum_count),
        design.present(sample),
    )


def effect_deviations(
    effects: Effects, sample: Sample, design: Survey, way: Way
) -> Deviations:
    """For a way that does not reweight the sample."""
    if way == "jackknife" and isinstance(design, Units):
        return _observation_deletions(effects, sample, design)
    return linear_deviations(effects, sample, design)


def deviations(
    functional: Functional, sample: Sample, design: Survey, way: Way
) -> Deviations:
    """Those of one estimate, by this way."""
    if reweights(design, way):
        if delete := batch_deletions(functional, design):
            return _batch_deviations(functional, sample, *delete(sample))
        return _replicate_deviations(functional, sample, design)
    effects = effects_in_place(functional, sample, takes_deletions(functional, way))
    return effect_deviations(effects, sample, design, way)


def estimate_and_spread(
    functional: Functional, sample: Sample, design: Survey | None, way: Way
) -> tuple[Float[Array, "*batch"], Spread]:
    if design is not None:
        found = deviations(functional, sample, design, way)
        return found.estimate, design_spread(design, found)
    jackknife = takes_deletions(functional, way)
    sample, effects = arranged_effects(functional, sample, jackknife)
    return effects.estimate, plain_spread(effects.values, sample)
