"""Order-statistic kernels from one sort.

The kernel Σ a_k x_(k) is a sum over the spacings of the sorted sample: one with j of
the tuple's m members below it counts `coefficients[j]` = a_(j+1) + ... + a_m times. For
the built-in indices no term is negative, so nothing cancels and equal values give
exactly zero.
"""

import dataclasses

import numpy as np

from npri_jax._numerics import arrays
from npri_jax._numerics.arrays import (
    cumsum,
    dot,
    pad_last,
    shift_right,
    sum_before,
    sum_from,
    summed,
    total,
)
from npri_jax._numerics.backend import Array, is_double, like, namespace, on_host
from npri_jax._numerics.bernstein import draw_average
from npri_jax._run.thresholds import CACHE_BLOCK
from npri_jax._samples.sample import Sample
from npri_jax._sums import Parts, generating
from npri_jax._sums.generating import Polynomial

_ALL = slice(0, None)
_RANKS = np.arange(CACHE_BLOCK, dtype=float)


def spacings_of(x: Array, span: slice = _ALL) -> Array:
    """The distance from each sorted value down to the one before, or to zero."""
    if span.start:
        return x[..., span] - x[..., span.start - 1 : span.stop - 1]
    return x[..., span] - shift_right(x[..., span])


class Sides:
    """The mass below each spacing, and above it."""

    def __init__(self, sample: Sample) -> None:
        self.x = sample.x
        self.lower = None
        self.upper = None
        counts = sample.counts
        masses = sample.masses
        if (
            sample.weights is None
            and counts is not None
            and masses is not None
            and is_double(sample.x)
        ):
            # Whole numbers subtract exactly. NumPy accumulates integers ten times
            # faster than floats.
            accumulate = (
                arrays.resample_cumsum
                if sample.is_resample and not on_host(counts)
                else cumsum
            )
            running = accumulate(
                counts if sample.is_resample or on_host(counts) else masses
            )
            self.lower = running - masses
            self.upper = sample.n - self.lower
        elif sample.masses is not None:
            self.lower = sum_before(sample.masses)
            self.upper = sum_from(sample.masses)

    def __getitem__(self, span: slice) -> tuple[Array, Array]:
        if self.lower is not None and self.upper is not None:
            return self.lower[..., span], self.upper[..., span]
        if on_host(self.x):
            lower = _RANKS[: span.stop - span.start] + span.start
            return lower, self.x.shape[-1] - lower
        ranks = namespace(self.x).arange(self.x.shape[-1])
        return like(ranks, self.x), like(self.x.shape[-1] - ranks, self.x)


def needs_polynomials(sample: Sample, deleting: bool) -> bool:
    """Whether the chance of a tuple has no hypergeometric or binomial form.

    Distinct observations of unequal weight have none. Nor have the tuples of a plug-in
    value that hold one given observation, however many times.
    """
    if sample.unbiased:
        return sample.weights is not None
    return deleting


def _spacing_sums(
    offer: Polynomial, chosen: Polynomial, spacings: Array, coefficients: Array
) -> Polynomial:
    """`chosen`, with each choice weighted by the kernel's sum over the spacings passed
    so far."""
    sums = [cumsum(coefficients[0] * spacings)]
    for k in range(1, len(chosen)):
        sums.append(
            cumsum(
                shift_right(generating.extend(offer, sums, k))
                + coefficients[k] * spacings * chosen[k]
            )
        )
    return sums


@dataclasses.dataclass(frozen=True)
class SpacingSums:
    """Needs a sorted sample."""

    coefficients: Array

    def average(self, sample: Sample) -> Array:
        if sample.unbiased and sample.weights is not None:
            m = len(self.coefficients) - 1
            offer = generating.offers(sample, m)
            chosen = generating.chosen_before(offer, m)
            sums = _spacing_sums(
                offer, chosen, spacings_of(sample.x), self.coefficients
            )
            return total(generating.extend(offer, sums, m)) / total(
                generating.extend(offer, chosen, m)
            )
        sides = Sides(sample)

        def over(span: slice) -> Array:
            weights = draw_average(
                self.coefficients, *sides[span], sample.total_mass, sample.unbiased
            )
            return dot(spacings_of(sample.x, span), weights)

        return summed(over, sample.x)

    def parts(self, sample: Sample, deleting: bool) -> Parts:
        if needs_polynomials(sample, deleting):
            return self._polynomial_parts(sample, deleting)
        xp = namespace(sample.x)
        sides = Sides(sample)
        step = int(sample.unbiased)
        inclusion = generating.inclusion(sample, len(self.coefficients) - 1, deleting)

        def terms(span: slice, given_is_lower: bool) -> Array:
            lower, upper = sides[span]
            if given_is_lower:
                coefficients = self.coefficients[1:]
                lower = xp.maximum(lower - step, 0)
            else:
                coefficients = self.coefficients[:-1]
                upper = xp.maximum(upper - step, 0)
            return spacings_of(sample.x, span) * draw_average(
                coefficients, lower, upper, sample.total_mass - step, step
            )

        part = arrays.two_sided_sums(
            lambda span: terms(span, False), lambda span: terms(span, True), sample.x
        )
        part *= inclusion
        return Parts(self.average(sample), part, inclusion)

    def _polynomial_parts(self, sample: Sample, deleting: bool) -> Parts:
        m = len(self.coefficients) - 1
        spacings = spacings_of(sample.x)
        offer = generating.offers(sample, m)
        before = generating.chosen_before(offer, m)
        sums_before = _spacing_sums(offer, before, spacings, self.coefficients)
        backward = generating.reverse(offer)
        after = generating.chosen_before(backward, m)
        sums_after = _spacing_sums(
            backward,
            after,
            pad_last(spacings[..., :0:-1], 1, 0),
            self.coefficients[::-1],
        )
        after = generating.reverse(after)
        sums_after = generating.reverse(sums_after)
        own = generating.offers_with_one(sample, m, deleting)
        weight = total(generating.extend(offer, before, m))
        part = generating.around(own, sums_before, after, m) + generating.around(
            own, before, sums_after, m
        )
        average = total(generating.extend(offer, sums_before, m))
        held = generating.around(own, before, after, m)
        return Parts(
            average / weight, part / weight[..., None], held / weight[..., None]
        )
