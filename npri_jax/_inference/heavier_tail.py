"""A sample whose upper tail is as heavy as its population's may be.

A sample from a heavy tail usually lacks the largest incomes, and nothing in its own
variation shows that. So a Pareto law is fitted to the k = ⌈√n⌉ largest values, and its
ξ, which is one over its exponent, is taken at an upper confidence limit. What that law
would hold beyond the amount that was seen is given to the very largest values.

docs/coverage.md says on which populations the constants were chosen.
"""

from __future__ import annotations

import dataclasses
import statistics
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from npri_jax._base.arrays.library import (
    Array,
    cast_like,
    namespace,
    scipy_special,
    stop_gradient,
)
from npri_jax._base.arrays.spans import build_by_spans, in_span, sum_over_spans
from npri_jax._base.numerics.elementary import or_one
from npri_jax._core.protocol.effects import Effects
from npri_jax._core.samples.designs import Survey
from npri_jax._core.samples.quantiles import Quantiles
from npri_jax._core.samples.sample import Sample, weighted_sum
from npri_jax._core.samples.sorting import level_ties, sort
from npri_jax._inference.deviations import linear_deviations
from npri_jax._inference.spread import design_spread, plain_spread

_PLAINLY_SKEWED = 1.75
"""The `_skew` from which a sample gets all of the caution. It is 1 under gamma."""
_LIGHT_CAUTION = 0.6
"""ξ's normal score over the interval's own, for a sample that looks light."""
_HEAVY_CAUTION = 0.85
"""The same for one that looks heavy, if k is large."""
_SHORT_TAIL_CAUTION = 1.5
"""Over k, it is added to that. A short tail that is low has a low threshold too."""
_GREATEST_XI = 0.99
"""At 1, the tail's amount would be infinite."""


class Tail(NamedTuple):
    """The k largest values of each row. Zeros and debts do not count towards k."""

    k: Float[Array, "*batch 1"]
    threshold: Float[Array, "*batch 1"]
    """The next value, u."""
    mass: Float[Array, "*batch 1"]
    xi: Float[Array, "*batch 1"]
    """Hill's estimate: the mean of log(x / u)."""


def _total(sample: Sample, term: Callable[[Array], Array]) -> Float[Array, "*batch 1"]:
    """Of a function of the values, by mass."""

    def over(span: slice) -> Float[Array, "*batch"]:
        masses = None if sample.masses is None else sample.masses[..., span]
        return weighted_sum(cast_like(term(sample.x[..., span]), sample.x), masses)

    return sum_over_spans(over, sample.x)[..., None]


def _excess(
    x: Float[Array, "*#shape"], over: Float[Array, "*#shape"]
) -> Float[Array, "*#shape"]:
    """It has no slope where they are equal, as the threshold is to its own row."""
    difference = x - over
    if isinstance(difference, np.ndarray):
        return np.maximum(difference, 0, out=difference)
    return jax.nn.relu(difference)


def tail_length(n: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """k = ⌈√n⌉, for n positive values, but that one must be left as the threshold."""
    xp = namespace(n)
    # A root that rounds upwards must not add one to the k of a perfect square.
    root = xp.ceil(xp.sqrt(stop_gradient(n)) - 1e-3)
    return stop_gradient(xp.minimum(root, n - 1))


def tail_of(ordered: Sample) -> Tail:
    """Of a sorted sample. Which of several tied values are among the k is left open."""
    xp = namespace(ordered.x)
    unweighted = dataclasses.replace(ordered, weights=None)
    k = tail_length(_total(unweighted, lambda x: x > 0))
    threshold = Quantiles(unweighted).at(1 - (k + 0.5) / unweighted.n)
    mass = k
    if ordered.weights is not None:
        from_threshold = _total(ordered, lambda x: x >= threshold)
        mass = k * from_threshold / _total(unweighted, lambda x: x >= threshold)
    logs = _total(ordered, lambda x: xp.log1p(_excess(x, threshold) / threshold))
    return Tail(k, threshold, mass, logs / or_one(mass))


def _skew(ordered: Sample) -> Float[Array, "*batch 1"]:
    """A product of two ratios, each near 1 under any gamma law and larger under others.

    One is the coefficient of variation of the excesses over the median. The other is
    log(upper half's mean / median) over log(median / lower half's mean). Both are of
    the positive values. Unlike Hill's estimate, they still show a heavy tail in most
    samples that happen to lack its largest values.
    """
    xp = namespace(ordered.x)
    half = _total(ordered, lambda x: x > 0) / 2
    median = Quantiles(ordered).at((ordered.total_mass - half) / ordered.total_mass)
    rise = _total(ordered, lambda x: _excess(x, median)) / half
    squares = _total(ordered, lambda x: _excess(x, median) ** 2) / half
    fall = _total(ordered, lambda x: _excess(median, x) * (x > 0)) / half

    # The floors keep the slopes finite where half of the values are equal.
    variation = xp.sqrt(xp.maximum(squares / or_one(rise**2) - 1, 1e-6))
    log_fall = -xp.log1p(-xp.clip(fall / median, 1e-6, 1 - 1e-6))
    return variation * xp.log1p(rise / median) / log_fall


def _design_effect(
    sample: Sample, design: Survey | None, threshold: Float[Array, "*batch 1"]
) -> Float[Array, "*batch 1"]:
    """The variance of Hill's sum, over that from independent rows of equal weight."""
    xp = namespace(sample.x)
    if design is None and sample.weights is None:
        return xp.ones_like(threshold)
    logs = xp.log1p(_excess(sample.x, threshold) / threshold)
    mass = sample.total_mass
    centred = logs - weighted_sum(logs, sample.masses)[..., None] / mass
    squares = weighted_sum(centred**2, sample.masses)[..., None]
    if_simple = squares / (mass * or_one(sample.n - 1))

    effects = centred * (in_span(sample.weights, slice(None)) / mass)
    if design is None:
        spread = plain_spread(effects, sample)
    else:
        of_sum = Effects(threshold[..., 0], effects)  # only its spread is used
        spread = design_spread(design, linear_deviations(of_sum, sample, design))
    return spread.variance[..., None] / or_one(if_simple)


def _upper_limit(
    xi: Float[Array, "*batch 1"],
    k: Float[Array, "*batch 1"],
    score: Float[Array, "*batch 1"],
) -> Float[Array, "*batch 1"]:
    """Of ξ, at this normal score, given that the mean is finite.

    ξ is Hill's estimate over Gamma(k) / k, whose cube root is nearly normal (Wilson and
    Hilferty, 1931). A finite mean cuts that law off where ξ reaches 1.
    """
    xp = namespace(xi)
    special = scipy_special(xi)
    centre = 1 - 1 / (9 * k)
    spread = 1 / (3 * xp.sqrt(k))
    # Far past the centre, all that is left of the law lies at the cut.
    root_at_cut = xp.minimum(or_one(xi) ** (1 / 3), centre + 4 * spread)
    cut = (root_at_cut - centre) / spread
    # The lower tail keeps its digits at any level of confidence.
    chance = special.ndtr(cut) + special.ndtr(-score) * special.ndtr(-cut)
    root = centre + spread * special.ndtri(chance)
    return xp.where(xi > 0, xp.minimum((root_at_cut / root) ** 3, _GREATEST_XI), 0)


def _with_amount(sample: Sample, tail: Tail, xi: Float[Array, "*batch 1"]) -> Sample:
    """With as much above the threshold as a Pareto tail has, if it had less."""
    xp = namespace(sample.x)
    threshold = tail.threshold
    expected = tail.mass * threshold * xi / (1 - xi)
    missing = _excess(expected, _total(sample, lambda x: _excess(x, threshold)))
    greatest = stop_gradient(or_one(sample.x.max(-1, keepdims=True) - threshold))

    def claim(x: Float[Array, "*batch _"]) -> Float[Array, "*batch _"]:
        # What a sample lacks is a few vast values, so the largest gets nearly all. The
        # eighth power, unlike a choice of one row, treats ties alike.
        return xp.square(xp.square(xp.square(_excess(x, threshold) / greatest)))

    per_claim = missing / or_one(_total(sample, claim))

    def raised(span: slice) -> Float[Array, "*batch _"]:
        x = sample.x[..., span]
        return x + per_claim * claim(x)

    return dataclasses.replace(sample, x=build_by_spans(raised, sample.x))


def with_heavier_tail(
    sample: Sample, design: Survey | None, beyond: float
) -> tuple[Sample, Float[Array, "*batch"]]:
    """The sample, in the same order, and the part of the index's change that counts.

    That part is less than 1 where the design sees the tail better than independent rows
    would, as a census does. `beyond` is the probability beyond a limit of the interval.
    """
    xp = namespace(sample.x)
    ordered = sort(level_ties(dataclasses.replace(sample, covariates={})))
    tail = tail_of(ordered)
    effect = _design_effect(sample, design, tail.threshold)
    effective_k = xp.maximum(tail.k / xp.maximum(effect, 1), 1)

    heaviness = xp.clip((_skew(ordered) - 1) / (_PLAINLY_SKEWED - 1), 0, 1)
    if_heavy = _HEAVY_CAUTION + _SHORT_TAIL_CAUTION / effective_k
    caution = _LIGHT_CAUTION + (if_heavy - _LIGHT_CAUTION) * heaviness
    score = -statistics.NormalDist().inv_cdf(beyond) * caution
    xi = _upper_limit(tail.xi, effective_k, score)

    part = xp.where(effect > 0, xp.sqrt(or_one(xp.minimum(effect, 1))), 0)
    return _with_amount(sample, tail, xi), part[..., 0]
