"""Tuple weights through generating polynomials, for samples with unequal weights.

A position with count c and weight w offers r of its observations to a tuple with total
weight C(c, r) w^r, or (c w)^r / r! with replacement. These are the coefficients of a
polynomial, and the weight of all m-tuples is the coefficient of degree m in the product
over positions. Every term is positive. Weights are scaled to total m, which keeps the
coefficients below e^m.
"""

from typing import Any

import numpy as np

from npri_jax._numerics.arrays import add_up, sum_before, total
from npri_jax._numerics.backend import Array, Real, like, namespace
from npri_jax._samples.sample import Sample

Polynomial = list[Any]
"""Coefficients by degree, each a number or an array over positions. Missing degrees are
zero."""


def scaled_weights(sample: Sample, m: int) -> Array:
    weights = (
        namespace(sample.x).ones_like(sample.x)
        if sample.weights is None
        else sample.weights
    )
    return weights * (m / sample.total_mass)


def _expand(weight: Array, counts: Real, step: int, degree: int) -> Polynomial:
    terms: Polynomial = [1.0]
    for r in range(degree):
        terms.append(terms[-1] * weight * (counts - step * r) / (r + 1))
    return terms


def offers(sample: Sample, m: int) -> Polynomial:
    """Each position's polynomial."""
    degree = m if sample.pairs_with_itself else 1
    counts = 1.0 if sample.float_counts is None else sample.float_counts
    return _expand(scaled_weights(sample, m), counts, sample.unbiased, degree)


def offers_with_one(sample: Sample, m: int, deleting: bool) -> Polynomial:
    """Each position's polynomial, over the choices that take one given observation
    there."""
    weight = scaled_weights(sample, m)
    counts = 1.0 if sample.float_counts is None else sample.float_counts
    others = (
        0.0 if sample.float_counts is None else namespace(counts).maximum(counts - 1, 0)
    )
    if sample.unbiased:
        return [
            0.0,
            *(
                weight * term
                for term in _expand(weight, others, 1, m - 1 if sample.repeats else 0)
            ),
        ]
    if not deleting:
        return [0.0, *(weight * term for term in _expand(weight, counts, 0, m - 1))]
    own = _expand(weight, 1.0, 0, m)
    rest = _expand(weight, others, 0, m)
    return [0.0, *(extend(own, rest, k) for k in range(1, m + 1))]


def extend(offer: Polynomial, chosen: Polynomial, k: int) -> Array:
    """The coefficient of degree k in the product, with at least one observation from
    `offer`."""
    terms = [offer[r] * chosen[k - r] for r in range(1, min(k, len(offer) - 1) + 1)]
    return add_up(terms)


def chosen_before(offer: Polynomial, m: int) -> Polynomial:
    """The product of the polynomials of all earlier positions, below degree m."""
    chosen: Polynomial = [1.0]
    for k in range(1, m):
        chosen.append(sum_before(extend(offer, chosen, k)))
    return chosen


def reverse(polynomial: Polynomial) -> Polynomial:
    return [term[..., ::-1] if np.ndim(term) else term for term in polynomial]


def around(own: Polynomial, before: Polynomial, after: Polynomial, m: int) -> Array:
    """The coefficient of degree m in the product of the three."""
    return add_up(
        own[r] * sum(before[k] * after[m - r - k] for k in range(m - r + 1))
        for r in range(1, len(own))
    )


def tuple_weight(sample: Sample, m: int) -> Array:
    """The total weight of all m-tuples, in the scale of `scaled_weights`."""
    if sample.unbiased and sample.weights is not None:
        offer = offers(sample, m)
        return total(extend(offer, chosen_before(offer, m), m))
    taken = like(np.arange(m), sample.x)
    return ((1 - sample.unbiased * taken / sample.n) * m / (taken + 1)).prod(-1)


def inclusion(sample: Sample, m: int, deleting: bool) -> Array:
    """The fraction of the tuples' weight that holds one given observation, at each
    position."""
    if sample.unbiased and sample.weights is not None:
        offer = offers(sample, m)
        before = chosen_before(offer, m)
        after = reverse(chosen_before(reverse(offer), m))
        held = around(offers_with_one(sample, m, deleting), before, after, m)
        return held / total(extend(offer, before, m))[..., None]
    fraction = (1.0 if sample.weights is None else sample.weights) / sample.total_mass
    if sample.unbiased or not deleting:
        return m * fraction
    return fraction * sum((1 - fraction) ** r for r in range(m))
