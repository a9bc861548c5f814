"""Each observation's effect on an estimate."""

import numpy as np

from npri_jax._families.protocol import Effects, Functional
from npri_jax._numerics.arrays import at
from npri_jax._numerics.backend import namespace
from npri_jax._samples.sample import Sample
from npri_jax._samples.sorting import (
    ascending,
    level_ties,
    permuted,
    ties_differ,
    unpermuted,
)


def sample_effects(functional: Functional, sample: Sample, jackknife: bool) -> Effects:
    """For a sample that is sorted, if it needs to be."""
    estimate, values = functional.bind(sample).effects(sample, jackknife)
    xp, constant = namespace(values), sample.is_constant
    if jackknife and sample.signed:
        amounts = sample.x if sample.weights is None else sample.x * sample.weights
        is_all = amounts >= sample.mean[..., None] * sample.total_mass * (
            1 - 16 * float(np.finfo(values.dtype).eps)
        )
        values = xp.where(
            is_all & (sample.x.min(-1, keepdims=True) < 0), np.nan, values
        )
    if xp is not np or sample.counts is not None or np.any(constant):
        values = xp.where(
            constant[..., None] | (at(sample.counts, slice(None)) == 0), 0, values
        )
    return Effects(estimate, values)


def effects_in_place(
    functional: Functional, sample: Sample, jackknife: bool
) -> Effects:
    """Effects at the positions of the input."""
    kinked = functional.has_kinks_on(sample)
    sample, by_weight = (
        level_ties(sample) if kinked else sample,
        kinked and ties_differ(sample),
    )
    if not functional.needs_sorting(sample) and not by_weight:
        return sample_effects(functional, sample, jackknife)
    permutation = ascending(sample, by_weight)
    estimate, values = sample_effects(
        functional, permuted(sample, permutation), jackknife
    )
    return Effects(estimate, unpermuted(values, permutation))
