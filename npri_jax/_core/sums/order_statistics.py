"""Order-statistic kernels from one sort.

The kernel Σ a_k x_(k) is a sum over the spacings of the sorted sample: one with j of
the tuple's m members below it counts `coefficients[j]` = a_(j+1) + ... + a_m times. For
the built-in indices no term is negative, so nothing cancels and equal values give
exactly zero.
"""

from __future__ import annotations

import dataclasses

import numpy as np
from jaxtyping import Float, Num, Shaped

from npri_jax._backends.numpy.thresholds import CACHE_BLOCK
from npri_jax._base.arrays.last_axis import (
    cumsum,
    dot,
    pad_last,
    resample_cumsum,
    shift_right,
    sum_before,
    sum_from,
    total,
)
from npri_jax._base.arrays.library import (
    Array,
    cast_like,
    is_double,
    namespace,
    on_host,
)
from npri_jax._base.arrays.spans import sum_over_spans, two_sided_sums
from npri_jax._base.numerics.bernstein import draw_average
from npri_jax._core.samples.sample import Sample
from npri_jax._core.sums import Parts, generating
from npri_jax._core.sums.generating import Polynomial

_ALL = slice(0, None)
_RANKS = np.arange(CACHE_BLOCK, dtype=float)
"""Made once. Adding a span's start to it is quicker than a new `arange`."""


def spacings_of(
    x: Float[Array, "*batch length"], span: slice = _ALL
) -> Float[Array, "*batch span"]:
    """The distance from each sorted value down to the one before, or to zero."""
    if span.start:
        return x[..., span] - x[..., span.start - 1 : span.stop - 1]
    return x[..., span] - shift_right(x[..., span])


def _running_counts(
    sample: Sample,
    counts: Shaped[Array, "*batch length"],
    as_floats: Float[Array, "*batch length"],
) -> Num[Array, "*batch length"]:
    """The running sums of the counts, in the type that is quickest."""
    if on_host(counts):
        # NumPy accumulates integers ten times faster than floats.
        return cumsum(counts)
    return resample_cumsum(counts) if sample.is_resample else cumsum(as_floats)


class Sides:
    """The mass below each spacing, and that above it. Index it by a span for both."""

    def __init__(self, sample: Sample) -> None:
        self.x = sample.x
        # These stay None if every mass is 1, since the ranks then serve.
        self.lower = None
        self.upper = None
        masses = sample.masses
        if masses is None:
            return
        if sample.weights is None and sample.counts is not None and is_double(sample.x):
            # Whole numbers subtract exactly, so one running sum gives both sides.
            self.lower = _running_counts(sample, sample.counts, masses) - masses
            self.upper = sample.n - self.lower
        else:
            self.lower = sum_before(masses)
            self.upper = sum_from(masses)

    def __getitem__(
        self, span: slice
    ) -> tuple[Float[Array, "*batch span"], Float[Array, "*batch span"]]:
        if self.lower is not None and self.upper is not None:
            return self.lower[..., span], self.upper[..., span]
        length = self.x.shape[-1]
        if on_host(self.x):
            lower = _RANKS[: span.stop - span.start] + span.start
            return lower, length - lower
        # Subtracted as integers, which are exact where float32 is not.
        ranks = namespace(self.x).arange(length)
        return cast_like(ranks, self.x), cast_like(length - ranks, self.x)


def needs_polynomials(sample: Sample, deleting: bool) -> bool:
    """Whether the chance of a tuple has no hypergeometric or binomial form.

    Distinct observations of unequal weight have none. Nor have the tuples of a plug-in
    value that hold one given observation, however many times.
    """
    if sample.unbiased:
        return sample.weights is not None
    return deleting


def _spacing_sums(
    offer: Polynomial,
    chosen: Polynomial,
    spacings: Float[Array, "... length"],
    coefficients: Float[Array, " _"],
) -> Polynomial:
    """`chosen`, with each choice weighted by its kernel's sum over the spacings so
    far."""
    sums = [cumsum(coefficients[0] * spacings)]
    for k in range(1, len(chosen)):
        # From one position to the next, the sum for k members gains the choices that
        # were just completed, and the new spacing under each choice that lies below it.
        just_completed = shift_right(generating.extend(offer, sums, k))
        of_new_spacing = coefficients[k] * spacings * chosen[k]
        sums.append(cumsum(just_completed + of_new_spacing))
    return sums


@dataclasses.dataclass(frozen=True)
class SpacingSums:
    """The `Sums` of an order-statistic kernel. It needs a sorted sample."""

    coefficients: Float[Array, " outcomes"]
    """By the number of the tuple's members that lie below a spacing, from 0 to m."""

    @property
    def order(self) -> int:
        return len(self.coefficients) - 1

    def average(self, sample: Sample) -> Float[Array, "..."]:
        """Σ spacing × E coefficients[the members below it]."""
        if needs_polynomials(sample, deleting=False):
            return self._polynomial_average(sample)
        sides = Sides(sample)

        def over_span(span: slice) -> Float[Array, "*batch"]:
            lower, upper = sides[span]
            multiples = draw_average(
                self.coefficients, lower, upper, sample.total_mass, int(sample.unbiased)
            )
            return dot(spacings_of(sample.x, span), multiples)

        return sum_over_spans(over_span, sample.x)

    def parts(self, sample: Sample, deleting: bool) -> Parts:
        """With one member given, the other m - 1 are drawn from what is left."""
        if needs_polynomials(sample, deleting):
            return self._polynomial_parts(sample, deleting)
        xp = namespace(sample.x)
        sides = Sides(sample)
        # The mass that the given member takes away from its side.
        taken = int(sample.unbiased)
        inclusion = generating.inclusion(sample, self.order, deleting)

        def terms(span: slice, given_is_below: bool) -> Float[Array, "*batch span"]:
            lower, upper = sides[span]
            if given_is_below:
                coefficients = self.coefficients[1:]
                lower = xp.maximum(lower - taken, 0)
            else:
                coefficients = self.coefficients[:-1]
                upper = xp.maximum(upper - taken, 0)
            multiples = draw_average(
                coefficients, lower, upper, sample.total_mass - taken, taken
            )
            return spacings_of(sample.x, span) * multiples

        part = two_sided_sums(
            up_to=lambda span: terms(span, given_is_below=False),
            after=lambda span: terms(span, given_is_below=True),
            reference=sample.x,
        )
        part *= inclusion  # in place for NumPy
        return Parts(self.average(sample), part, inclusion)

    def _polynomial_average(self, sample: Sample) -> Float[Array, "..."]:
        m = self.order
        offer = generating.offers(sample, m)
        chosen = generating.chosen_before(offer, m)
        sums = _spacing_sums(offer, chosen, spacings_of(sample.x), self.coefficients)
        weighted_total = total(generating.extend(offer, sums, m))
        return weighted_total / total(generating.extend(offer, chosen, m))

    def _polynomial_parts(self, sample: Sample, deleting: bool) -> Parts:
        """A tuple that holds a position has members before it, at it and after it."""
        m = self.order
        spacings = spacings_of(sample.x)
        offer = generating.offers(sample, m)
        before = generating.chosen_before(offer, m)
        sums_before = _spacing_sums(offer, before, spacings, self.coefficients)

        # The same from the top down, where each position has the spacing above it.
        downward_offer = generating.reverse(offer)
        downward_chosen = generating.chosen_before(downward_offer, m)
        downward_spacings = pad_last(spacings[..., :0:-1], 1, 0)
        downward_sums = _spacing_sums(
            downward_offer, downward_chosen, downward_spacings, self.coefficients[::-1]
        )
        after = generating.reverse(downward_chosen)
        sums_after = generating.reverse(downward_sums)

        own = generating.offers_with_one(sample, m, deleting)
        of_lower_spacings = generating.degree_m_of_product(own, sums_before, after, m)
        of_upper_spacings = generating.degree_m_of_product(own, before, sums_after, m)
        held = generating.degree_m_of_product(own, before, after, m)

        weight = total(generating.extend(offer, before, m))
        weighted_total = total(generating.extend(offer, sums_before, m))
        return Parts(
            average=weighted_total / weight,
            part=(of_lower_spacings + of_upper_spacings) / weight[..., None],
            inclusion=held / weight[..., None],
        )
