"""Tuple weights through generating polynomials, for samples with unequal weights.

A position with count c and weight w offers r of its observations to a tuple with total
weight C(c, r) w^r, or (c w)^r / r! with replacement. These are the coefficients of a
polynomial, and the weight of all m-tuples is the coefficient of degree m in the product
over positions. Every term is positive. Weights are scaled to total m, which keeps the
coefficients below e^m.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from jaxtyping import Float

from npri_jax._base.arrays.last_axis import add_up, sum_before, total
from npri_jax._base.arrays.library import Array, Real, cast_like, namespace
from npri_jax._core.samples.sample import Sample

Polynomial = list[Any]
"""Coefficients by degree, each a number or an array over positions. Missing degrees are
zero."""


def scaled_weights(sample: Sample, m: int) -> Float[Array, "... length"]:
    """The weights, scaled so that the sample's total mass is m."""
    weights = sample.weights
    if weights is None:
        weights = namespace(sample.x).ones_like(sample.x)
    return weights * (m / sample.total_mass)


def _expand(
    weight: Float[Array, "... length"], counts: Real, distinct: bool, degree: int
) -> Polynomial:
    """C(c, r) w^r for r up to `degree`, or (c w)^r / r! if not `distinct`."""
    terms: Polynomial = [1.0]
    for r in range(degree):
        choices = counts - r if distinct else counts
        terms.append(terms[-1] * weight * choices / (r + 1))
    return terms


def offers(sample: Sample, m: int) -> Polynomial:
    """Each position's polynomial."""
    degree = m if sample.pairs_with_itself else 1
    counts = 1.0 if sample.float_counts is None else sample.float_counts
    return _expand(scaled_weights(sample, m), counts, sample.unbiased, degree)


def offers_with_one(sample: Sample, m: int, deleting: bool) -> Polynomial:
    """Each position's polynomial, over the choices that take one given observation.

    Such a choice is never empty, so the constant term is 0.
    """
    weight = scaled_weights(sample, m)
    counts: Real = 1.0
    other_counts: Real = 0.0
    if sample.float_counts is not None:
        counts = sample.float_counts
        other_counts = namespace(counts).maximum(counts - 1, 0)

    if sample.unbiased:
        # The given observation, and any of the others at its position.
        degree = m - 1 if sample.repeats else 0
        of_others = _expand(weight, other_counts, distinct=True, degree=degree)
        return [0.0, *(weight * term for term in of_others)]
    if not deleting:
        # The given observation, and then any there, which may be that one again.
        of_any = _expand(weight, counts, distinct=False, degree=m - 1)
        return [0.0, *(weight * term for term in of_any)]
    # The given observation at least once, and any of the others.
    of_given = _expand(weight, 1.0, distinct=False, degree=m)
    of_others = _expand(weight, other_counts, distinct=False, degree=m)
    return [0.0, *(extend(of_given, of_others, k) for k in range(1, m + 1))]


def extend(offer: Polynomial, chosen: Polynomial, k: int) -> Float[Array, "... length"]:
    """The product's coefficient of degree k, with at least one member from `offer`."""
    most_taken = min(k, len(offer) - 1)
    return add_up([offer[r] * chosen[k - r] for r in range(1, most_taken + 1)])


def chosen_before(offer: Polynomial, m: int) -> Polynomial:
    """The product of the polynomials of all earlier positions, below degree m."""
    chosen: Polynomial = [1.0]
    for k in range(1, m):
        # Each choice of k members is counted at the position of its last one.
        ending_here = extend(offer, chosen, k)
        chosen.append(sum_before(ending_here))
    return chosen


def reverse(polynomial: Polynomial) -> Polynomial:
    """The same, with the positions in the opposite order."""
    return [term[..., ::-1] if np.ndim(term) else term for term in polynomial]


def degree_m_of_product(
    own: Polynomial, before: Polynomial, after: Polynomial, m: int
) -> Float[Array, "... length"]:
    """The coefficient of degree m in the product. `own` has no constant term."""

    def from_both_sides(degree: int) -> Float[Array, "*batch length"]:
        return add_up(before[k] * after[degree - k] for k in range(degree + 1))

    return add_up(own[r] * from_both_sides(m - r) for r in range(1, len(own)))


def tuple_weight(sample: Sample, m: int) -> Float[Array, "..."]:
    """The total weight of all m-tuples, in the scale of `scaled_weights`."""
    if sample.unbiased and sample.weights is not None:
        offer = offers(sample, m)
        return total(extend(offer, chosen_before(offer, m), m))
    # C(n, m) (m / n)^m, or m^m / m! with replacement, a factor for each member.
    taken = cast_like(np.arange(m), sample.x)
    taken_out = int(sample.unbiased) * taken
    return ((1 - taken_out / sample.n) * m / (taken + 1)).prod(-1)


def inclusion(sample: Sample, m: int, deleting: bool) -> Float[Array, "... _"]:
    """By position, the share of the tuples' weight that holds one given observation."""
    if sample.unbiased and sample.weights is not None:
        offer = offers(sample, m)
        before = chosen_before(offer, m)
        after = reverse(chosen_before(reverse(offer), m))
        own = offers_with_one(sample, m, deleting)
        held = degree_m_of_product(own, before, after, m)
        return held / total(extend(offer, before, m))[..., None]

    share = (1.0 if sample.weights is None else sample.weights) / sample.total_mass
    if sample.unbiased or not deleting:
        return m * share
    # 1 - (1 - share)^m, as a sum that does not cancel when the share is small.
    return share * sum((1 - share) ** r for r in range(m))
