"""The errors of a decomposition by source, on one long host sample."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from npri_jax._backends.numpy import thresholds
from npri_jax._backends.numpy.figure_sums import variance_from_sums
from npri_jax._base.arrays.control import stack_trees
from npri_jax._base.arrays.library import Array
from npri_jax._base.arrays.spans import in_span, spans
from npri_jax._base.arrays.threads import threaded
from npri_jax._core.protocol.dominant import dominance
from npri_jax._core.samples.sample import Sample, weighted_sum
from npri_jax._indices.concentration.sources import FIGURES, SourceEffects, Sources


def _has_a_dominant_holder(amounts: Float[Array, " length"], sample: Sample) -> bool:
    """It errs towards yes, for a source that has both signs."""
    held = amounts if sample.weights is None else amounts * sample.weights
    largest = max(held.max(), -held.min())
    total = np.abs(weighted_sum(amounts, sample.masses))
    return bool(largest > (1 - dominance(amounts)) * total)


def variances_by_span(
    functional: Sources, sample: Sample, jackknife: bool
) -> tuple[Float[Array, "sources 4"], Float[Array, "sources 4"]] | None:
    """Each span's effects are summed while they are in the cache, and never stored."""
    is_long = thresholds.streams_effects(sample.length)
    if sample.x.ndim > 1 or not is_long:
        return None
    statistic = functional.bind(sample)
    effects = SourceEffects(sample, statistic.ties, jackknife)
    if jackknife and effects.left.min() < dominance(sample.x):
        return None
    if jackknife and any(_has_a_dominant_holder(a, sample) for a in statistic.sources):
        return None

    def of_source(
        amounts: Float[Array, " length"],
    ) -> tuple[Float[Array, "4"], Float[Array, "4"]]:
        estimates, over = effects.by_span(amounts)
        totals = np.zeros(len(FIGURES))
        squares = np.zeros(len(FIGURES))
        for span in spans(sample.length, sample.x, thresholds.THREADED_BLOCK):
            for figure, values in enumerate(over(span)):
                counted = values
                if sample.counts is not None:
                    counted = values * in_span(sample.float_counts, span)
                totals[figure] += counted.sum()
                squares[figure] += np.einsum("i,i", counted, values)
        return estimates, variance_from_sums(totals, squares, sample)

    return stack_trees(threaded(of_source, statistic.sources))
