"""An interval for heavy tails: a Bayesian bootstrap that ends in a Pareto tail.

The k = ⌈√n⌉ largest values exceed the next one, u, by H = Σ log(x / u). Each draw gives
the n observations and one more a Dirichlet weight, and spreads the k + 1 top weights
over a Pareto tail from u. Its exponent is 1 / ξ, where ξ = H / Gamma(k), conditioned on
a finite mean. The tail is a fixed grid of points with changing weights, so every draw
is a reweighting of one sample, as a resample is.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Integer, UInt

from npri_jax._backends.runner.resamples import Calls, OfNumbers, run_resamples
from npri_jax._base.arrays.last_axis import cumsum, dot, pad_last, search_unrolled
from npri_jax._base.arrays.library import (
    Array,
    cast_like,
    is_double,
    namespace,
    stop_gradient,
)
from npri_jax._base.arrays.spans import in_span
from npri_jax._base.numerics import random
from npri_jax._base.numerics.elementary import exp_excess, log, or_one
from npri_jax._core.protocol.functional import Facts, Functional
from npri_jax._core.samples.sample import Sample, padded
from npri_jax._core.samples.sorting import sort
from npri_jax._inference.estimates import bind
from npri_jax._inference.heavier_tail import tail_length

_POINTS = 30
"""Of the grid. The last takes the whole amount that lies beyond it."""
_REACH = 9.0
"""Where the grid ends in log(x / u), for an index that needs only that amount."""
_MOMENT_REACH = 16.0
"""The same for an index that needs a moment."""
_CELLS = 128
"""Of the grid on which the law of ξ is inverted."""


class _Tail(NamedTuple):
    threshold: Float[Array, ""]
    """u."""
    is_top: Bool[Array, " length"]
    """By position, whether it is among the k largest."""
    k: Float[Array, ""]
    """Or, with weights, Kish's effective number."""
    excess: Float[Array, ""]
    """Hill's estimate of ξ: the mean of log(x / u)."""


def _tail_of(sample: Sample) -> _Tail:
    """Of one sorted row with no repeats. Zeros do not count towards k."""
    xp = namespace(sample.x)
    x = sample.x
    n = sample.n[0]
    positive = (sample.every_count * (x > 0)).sum()
    k = tail_length(positive)
    threshold = x[(n - k - 1).astype(np.int32)]
    ranks = cast_like(xp.arange(len(x)), x)
    is_top = (ranks >= n - k) & (ranks < n)

    weights = cast_like(is_top, x) * in_span(sample.weights, slice(None))
    logs = xp.log(xp.where(is_top, x / threshold, 1))
    excess = (weights * logs).sum() / or_one(weights.sum())
    effective = weights.sum() ** 2 / or_one((weights**2).sum())
    return _Tail(threshold, is_top, or_one(effective), excess)


def _exponents(tail: _Tail, count: int) -> Float[Array, " draws"]:
    """`count` evenly spaced quantiles of ξ, given that it is below 1.

    ξ is Hill's estimate over exp(t), where t = log(Gamma(k) / k) has a density
    proportional to exp(-k (exp(t) - 1 - t)). That is summed over a grid, and inverted.
    """
    xp = namespace(tail.excess)
    k = tail.k
    excess = xp.maximum(tail.excess, 1e-6)
    # The grid covers the bulk of t's law, or its edge if ξ < 1 cuts the bulk away.
    start = xp.maximum(xp.log(excess), -6 / xp.sqrt(k) - 6 / k)
    stop = xp.maximum(xp.log1p(5 / xp.sqrt(k) + 8 / k), xp.log(excess + 12 / k))
    edges = start + (stop - start) * cast_like(np.linspace(0, 1, _CELLS + 1), start)
    drops = k * exp_excess((edges[1:] + edges[:-1]) / 2)
    # The shift cancels. Its slope would be 0 / 0 if XLA computed the drops twice, and
    # rounded them so that none equalled their least.
    least_drop = stop_gradient(drops.min())
    chances = pad_last(cumsum(xp.exp(least_drop - drops)), 1, 0)

    levels = cast_like((np.arange(count) + 0.5) / count, start) * chances[-1]
    cell = xp.clip(search_unrolled(chances, levels) - 1, 0, _CELLS - 1)
    within = (levels - chances[cell]) / or_one(chances[cell + 1] - chances[cell])
    t = edges[cell] + within * (edges[1] - edges[0])
    return xp.minimum(excess * xp.exp(-t), 1 - 1e-4)


def _grid(tail: _Tail, facts: Facts) -> Float[Array, " points"]:
    """In log(x / u). Its steps start at the scale of the sample's tail, and grow."""
    xp = namespace(tail.excess)
    scale = xp.clip(tail.excess, 1e-3, 1) / 2
    reach = _REACH if facts.moments is None else _MOMENT_REACH
    end = xp.arcsinh(xp.minimum(reach / scale, 200))
    return scale * xp.sinh(cast_like(np.linspace(0, 1, _POINTS), scale) * end)


def _grid_weights(
    grid: Float[Array, " points"], xi: Float[Array, " draws"]
) -> Float[Array, "draws points"]:
    """For each ξ, the tail's mass, shared among the points so that its mean stays.

    A point then takes the mean of P(X > x) over the step before it, less that over the
    step after it. Here P(X > x) = x^(-rate - 1), whose integral is -x^(-rate) / rate.
    """
    xp = namespace(xi)
    rate = (1 / xi - 1)[..., None]
    steps = namespace(grid).diff(grid)
    powers = xp.exp(-rate * grid)
    if is_double(xi):
        falls = -xp.diff(powers)
    else:
        # Slower, but in float32 the differences would lose their digits.
        falls = -powers[..., :-1] * xp.expm1(-rate * steps)
    per_width = xp.exp(-grid[:-1]) / xp.expm1(steps)
    survival = falls * (1 / rate) * per_width
    # The amount past the last point, as a mass at that point.
    beyond = powers[..., -1:] * xp.exp(-grid[-1]) / rate
    before = xp.concatenate([xp.ones_like(beyond), survival], -1)
    after = xp.concatenate([survival, -beyond], -1)
    return before - after


class _Laws(NamedTuple):
    """What the draws share."""

    key: UInt[Array, "2"]
    body: Float[Array, " length"]
    """The observations' masses, with zeros for the k largest."""
    top: Float[Array, " length"]
    """The masses of those k, with zeros for the rest."""
    extra: Float[Array, " draws"]
    """By draw, the weight of the one more observation."""
    grid: Float[Array, " points"]
    xi: Float[Array, " draws"]
    """By draw."""


def _resampler(functional: Functional, sample: Sample, laws: _Laws) -> OfNumbers:
    """`sample` has the observations, cut off at the threshold, and then the grid."""
    xp = namespace(sample.x)
    n = len(laws.body)
    statistic = bind(functional, sample, "resamples")
    pairs = xp.arange((n + 1) // 2, dtype=np.uint32)

    def of_draws(numbers: Integer[Array, " draws"]) -> Float[Array, " draws"]:
        # Dirichlet weights are exponentials over their total, which no index sees.
        words = xp.stack(
            random.random_words(laws.key, pairs[None, :], numbers[:, None]), -1
        )
        words = words.reshape(len(numbers), -1)[:, :n]
        # From 23 bits, so that float32 draws the same numbers as float64.
        uniforms = (cast_like(words >> np.uint32(9), laws.grid) + 0.5) * 2.0**-23
        exponentials = -log(uniforms)

        extra = xp.take(laws.extra, numbers, mode="clip")
        xi = xp.take(laws.xi, numbers, mode="clip")
        tail_mass = dot(exponentials, laws.top) + extra
        in_tail = tail_mass[:, None] * _grid_weights(laws.grid, xi)
        weights = xp.concatenate([exponentials * laws.body, in_tail], -1)
        # The weights of a sample's present positions must be positive.
        weights = xp.maximum(weights, 1e-30)
        return statistic.value(dataclasses.replace(sample, weights=weights))

    return of_draws


def tail_replicates(
    functional: Functional, sample: Sample, key: UInt[Array, "2"], count: int
) -> Float[Array, " draws"]:
    """The index of `count` laws. Where it is infinite, it is the top of its range."""
    xp = namespace(sample.x)
    facts = functional.facts
    calls = Calls.of(functional, sample, count)
    sample = sort(sample, break_ties=True)
    if calls.number:
        sample = padded(sample, calls.length)
    tail = _tail_of(sample)
    grid = _grid(tail, facts)
    xi = _exponents(tail, count)

    key = random.derive_key(key, random.Stream.TAIL)
    numbers = xp.arange(count, dtype=np.uint32)
    # The one more observation draws at a position that no sample reaches.
    extra = random.exponential(key, np.uint32(2**32 - 1), numbers, sample.x.dtype)
    masses = sample.every_mass
    top = xp.where(tail.is_top, masses, 0)
    usual_mass = top.sum() / tail.k
    laws = _Laws(key, masses - top, top, extra * usual_mass, grid, xi)

    x = xp.concatenate([xp.minimum(sample.x / tail.threshold, 1), xp.exp(grid)])
    points = Sample(x, weights=xp.ones_like(x), unbiased=False, is_sorted=True)
    values = run_resamples(
        _resampler, functional, points, laws, count, calls, is_rough=True
    )
    is_infinite = xi * facts.needed_moments[1] >= 1
    return xp.where(is_infinite, cast_like(facts.range[1], x), values)
