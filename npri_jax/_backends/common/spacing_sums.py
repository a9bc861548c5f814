"""Order-statistic kernels of two arguments, in fewer passes than any order takes."""

from __future__ import annotations

from jaxtyping import Float

from npri_jax._base.arrays.last_axis import (
    cumsum,
    dot,
    pad_last,
    sum_after,
    sum_before,
    sum_from,
    total,
)
from npri_jax._base.arrays.library import Array, Real
from npri_jax._base.arrays.spans import sum_over_spans
from npri_jax._core.samples.sample import Sample
from npri_jax._core.sums.order_statistics import (
    Sides,
    SpacingSums,
    needs_polynomials,
    spacings_of,
)
from npri_jax._core.sums.pairs import Wanted


class GiniSums(SpacingSums):
    """Each spacing counts once for every pair that lies across it."""

    def average(self, sample: Sample) -> Float[Array, "*batch"]:
        if needs_polynomials(sample, deleting=False):
            return super().average(sample)
        sides = Sides(sample)

        def crossings(span: slice) -> Float[Array, "*batch"]:
            lower, upper = sides[span]
            return dot(spacings_of(sample.x, span), lower * upper)

        pairs = sample.total_mass * (sample.total_mass - sample.unbiased)
        return 2 * sum_over_spans(crossings, sample.x) / pairs[..., 0]


def pair_rows(
    coefficients: Float[Array, "3"], is_gini: bool, sample: Sample, wanted: Wanted
) -> Float[Array, "..."]:
    """For m = 2 and a sorted sample with masses.

    It takes half the running sums that the polynomials would.
    """
    x = sample.x
    masses = sample.masses
    assert masses is not None
    spacings = spacings_of(x)
    lower = sum_before(masses)
    upper = sum_from(masses)
    # The kernel is c₀ min + c₁ |x₁ - x₂|. The Gini has c₀ = 0 and c₁ = 1.
    as_minimum: Real = 0
    if not is_gini:
        mass_after = pad_last(upper[..., 1:], 0, 1)
        as_minimum = coefficients[0] * x * mass_after
    if wanted == "total":
        crossings = coefficients[1] * spacings * lower * upper
        return 2 * total(crossings + masses * as_minimum)
    distances = cumsum(spacings * lower) + sum_after(spacings * upper)
    if is_gini:
        return distances
    as_maximum = coefficients[0] * sum_before(masses * x)
    return coefficients[1] * distances + as_minimum + as_maximum
