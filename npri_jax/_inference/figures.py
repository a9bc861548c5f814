"""Several figures from one sort of a sample, each with its standard error."""

from __future__ import annotations

import jax
import numpy as np
from jaxtyping import Float, Integer

from npri_jax._backends import catalogue as shortcuts
from npri_jax._backends.runner.resamples import over_numbers
from npri_jax._base.arrays.library import Array, namespace
from npri_jax._core.protocol.effects import Effects
from npri_jax._core.protocol.functional import Functional
from npri_jax._core.protocol.optional import Figures, HasBoundedFigures
from npri_jax._core.samples.designs import Survey
from npri_jax._core.samples.sample import Sample
from npri_jax._core.samples.schemes import scheme_of
from npri_jax._inference.deviations import (
    effect_deviations,
    literal_where_lost,
    scheme_deviations,
)
from npri_jax._inference.estimates import arranged, in_order, unless_left_in_debt
from npri_jax._inference.results import Part
from npri_jax._inference.spread import design_spread, plain_spread
from npri_jax._inference.ways import Way, reweights, takes_deletions


def _by_effects(
    functional: Functional, sample: Sample, design: Survey | None, way: Way
) -> Part:
    jackknife = takes_deletions(functional, way)
    if design is None:
        quick = shortcuts.FIGURE_VARIANCES.find(
            sample.target, functional, sample, jackknife
        )
        if quick is not None:
            estimates, variances = quick
            return Part(estimates, np.sqrt(variances))
    statistic = shortcuts.quickest(functional, sample, "effects").bind(sample)
    assert isinstance(statistic, Figures)

    def summary(effects: Effects) -> Part:
        estimate, values = effects
        if jackknife:
            values = unless_left_in_debt(values, sample)
        # Not `zero_where_idle`: the sources of a constant sum may still vary.
        if sample.counts is not None:
            values = namespace(values).where(sample.counts > 0, values, 0)
        if design is None:
            spread = plain_spread(values, sample)
        else:
            found = effect_deviations(Effects(estimate, values), sample, design, way)
            spread = design_spread(design, found)
        return Part(estimate, spread.standard_error)

    return statistic.map_effects(sample, jackknife, summary)


def _by_replicates(functional: Functional, sample: Sample, design: Survey) -> Part:
    """Of one row."""
    xp = namespace(sample.x)
    statistic = functional.bind(sample, resampling=True)
    estimate = statistic.value(sample)
    scheme = scheme_of(design, sample)

    def values(numbers: Integer[Array, " some"]) -> Float[Array, " some *shape"]:
        resample = scheme.resample(numbers)
        return xp.moveaxis(resample.unless_in_debt(statistic.value(resample)), -1, 0)

    def literal(numbers: Integer[Array, " some"]) -> Float[Array, "*shape some"]:
        found = over_numbers(values, numbers.astype(np.int32), sample)
        return xp.moveaxis(found - estimate, 0, -1)

    quick = shortcuts.REPLICATES.find(sample.target, functional, sample, scheme)
    changes = literal_where_lost(quick, literal, scheme.wanted, sample, estimate.shape)
    found = scheme_deviations(functional, estimate, changes, scheme)
    return Part(estimate, design_spread(design, found).standard_error)


def figures_with_errors(
    functional: Functional, sample: Sample, design: Survey | None, way: Way
) -> Part:
    """For a functional whose statistic is `Figures`. Their axes follow the batch's.

    With a design, it takes one row at a time.
    """
    if design is None:
        sample = arranged(functional, sample)
    else:
        sample, permutation = in_order(functional, sample)
        design = design.take(permutation)
    if design is not None and reweights(design, way):
        found = _by_replicates(functional, sample, design)
    else:
        found = _by_effects(functional, sample, design, way)
    if isinstance(functional, HasBoundedFigures):
        estimates = functional.within_range(sample, found.estimate)
        found = Part(estimates, found.standard_error)

    def batch_first(figures: Float[Array, "..."]) -> Float[Array, "..."]:
        figure_axes = figures.ndim - (sample.x.ndim - 1)
        return figures.transpose(*range(figure_axes, figures.ndim), *range(figure_axes))

    return jax.tree.map(batch_first, found)
