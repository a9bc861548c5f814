"""Order-statistic kernels of two arguments, in fewer passes than any order takes."""

from npri_jax._numerics import arrays
from npri_jax._numerics.arrays import (
    cumsum,
    dot,
    pad_last,
    sum_before,
    sum_from,
    summed,
    total,
)
from npri_jax._numerics.backend import Array
from npri_jax._samples.sample import Sample
from npri_jax._sums.pairs import Wanted
from npri_jax._sums.spacings import Sides, SpacingSums, needs_polynomials, spacings_of


class GiniSums(SpacingSums):
    """Each spacing counts once for every pair that lies across it."""

    def average(self, sample: Sample) -> Array:
        if needs_polynomials(sample, deleting=False):
            return super().average(sample)
        sides = Sides(sample)

        def crossings(span: slice) -> Array:
            lower, upper = sides[span]
            return dot(spacings_of(sample.x, span), lower * upper)

        pairs = sample.total_mass * (sample.total_mass - sample.unbiased)
        return 2 * summed(crossings, sample.x) / pairs[..., 0]


def pair_rows(
    coefficients: Array, is_gini: bool, sample: Sample, wanted: Wanted
) -> Array:
    """For m = 2 and a sorted sample with masses. It takes half the running sums that
    the polynomials would."""
    x = sample.x
    masses = sample.masses
    assert masses is not None
    spacings = spacings_of(x)
    lower = sum_before(masses)
    upper = sum_from(masses)
    minima = 0 if is_gini else coefficients[0] * x * pad_last(upper[..., 1:], 0, 1)
    if wanted == "total":
        return 2 * total(coefficients[1] * spacings * lower * upper + masses * minima)
    rows = cumsum(spacings * lower) + arrays.sum_after(spacings * upper)
    return (
        rows
        if is_gini
        else coefficients[1] * rows + minima + coefficients[0] * sum_before(masses * x)
    )
