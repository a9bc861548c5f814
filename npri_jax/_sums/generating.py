"""Tuple weights through generating polynomials, for samples with unequal weights.

A position with count c and weight w offers r of its observations to a tuple with total weight
C(c, r) w^r, or (c w)^r / r! with replacement. These are the coefficients of a polynomial, and the
weight of all m-tuples is the coefficient of degree m in the product over positions. Every term is
positive. Weights are scaled to total m, which keeps the coefficients below e^m.
"""

from collections.abc import Sequence

import numpy as np

from npri_jax._numerics.arrays import sum_before, total
from npri_jax._numerics.backend import Array, is_double, like, namespace
from npri_jax._sums.sample import Sample

Polynomial = list[Array]
"""Coefficients by degree, each an array over positions. Missing degrees are zero."""


def largest_order(x: Array) -> int:
    return 500 if is_double(x) else 64


def scaled_weights(sample: Sample, m: int) -> Array:
    weights = namespace(sample.x).ones_like(sample.x) if sample.weights is None else sample.weights
    return weights * (m / sample.mass)


def _expand(weight: Array, copies: Array, step: int, degree: int) -> Polynomial:
    terms: Polynomial = [1.0]
    for r in range(degree):
        terms.append(terms[-1] * weight * (copies - step * r) / (r + 1))
    return terms


def offers(sample: Sample, m: int) -> Polynomial:
    """Each position's polynomial."""
    degree = 1 if sample.unbiased and not sample.repeats else m
    copies = 1.0 if sample.copies is None else sample.copies
    return _expand(scaled_weights(sample, m), copies, sample.unbiased, degree)


def offers_with_one(sample: Sample, m: int, deleting: bool) -> Polynomial:
    """Each position's polynomial, over the choices that take one given observation there."""
    weight = scaled_weights(sample, m)
    copies = 1.0 if sample.copies is None else sample.copies
    others = 0.0 if sample.copies is None else namespace(copies).maximum(copies - 1, 0)
    if sample.unbiased:
        return [0.0, *(weight * term for term in _expand(weight, others, 1, m - 1 if sample.repeats else 0))]
    if not deleting:
        return [0.0, *(weight * term for term in _expand(weight, copies, 0, m - 1))]
    own, rest = _expand(weight, 1.0, 0, m), _expand(weight, others, 0, m)
    return [0.0, *(extend(own, rest, k) for k in range(1, m + 1))]


def extend(offer: Sequence[Array], chosen: Sequence[Array], k: int) -> Array:
    """The coefficient of degree k in the product, with at least one observation from `offer`."""
    terms = [offer[r] * chosen[k - r] for r in range(1, min(k, len(offer) - 1) + 1)]
    return sum(terms[1:], terms[0])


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
    return sum(own[r] * sum(before[k] * after[m - r - k] for k in range(m - r + 1)) for r in range(1, len(own)))


def tuple_weight(sample: Sample, m: int) -> Array:
    """The total weight of all m-tuples, in the scale of `scaled_weights`."""
    if sample.unbiased and sample.weights is not None:
        offer = offers(sample, m)
        return total(extend(offer, chosen_before(offer, m), m))
    taken = like(np.arange(m), sample.x)
    return ((1 - sample.unbiased * taken / sample.size) * m / (taken + 1)).prod(-1)


def inclusion(sample: Sample, m: int, deleting: bool) -> Array:
    """The fraction of the tuples' weight that holds one given observation, at each position."""
    if sample.unbiased and sample.weights is not None:
        offer = offers(sample, m)
        before, after = chosen_before(offer, m), reverse(chosen_before(reverse(offer), m))
        held = around(offers_with_one(sample, m, deleting), before, after, m)
        return held / total(extend(offer, before, m))[..., None]
    fraction = (1.0 if sample.weights is None else sample.weights) / sample.mass
    if sample.unbiased or not deleting:
        return m * fraction
    return fraction * sum((1 - fraction) ** r for r in range(m))
