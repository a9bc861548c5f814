"""An interval for heavy tails: a Bayesian bootstrap whose largest values are replaced
by a Pareto tail.

The k = ⌈√n⌉ largest values exceed the next one, u, by H = Σ log(x / u). Each draw gives
the n observations and one more a Dirichlet weight, and spreads the k + 1 top weights
over a Pareto tail from u. Its exponent is 1 / ξ, where ξ = H / Gamma(k), conditioned on
a finite mean. The tail is a fixed grid of points with changing weights, so every draw
is a reweighting of one sample, as a resample is.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from npri_jax._inference.estimates import bind
from npri_jax._numerics import random
from npri_jax._numerics.arrays import cumsum, dot, pad_last, search_unrolled
from npri_jax._numerics.backend import Array, frozen, is_double, like, namespace
from npri_jax._numerics.elementary import exp_excess, log, or_one
from npri_jax._protocol.functional import Functional
from npri_jax._run.resamples import Calls, OfNumbers, run_resamples
from npri_jax._samples.sample import Sample, padded
from npri_jax._samples.sorting import sort

_POINTS, _REACH, _MOMENT_REACH = 30, 9.0, 16.0
"""The grid, and where it ends in log(x / u). Its last point takes the amount beyond,
which is all that an index needs unless it is a moment."""


class Tail(NamedTuple):
    threshold: Array
    is_top: Array
    k: Array
    """Or, with weights, Kish's effective number."""
    excess: Array
    """Hill's estimate of ξ: the mean of log(x / u)."""


def tail_of(sample: Sample) -> Tail:
    """Of one sorted row with no repeats. Zeros do not count towards k."""
    xp = namespace(sample.x)
    x = sample.x
    present = xp.ones_like(x) if sample.float_counts is None else sample.float_counts
    ranks = like(xp.arange(len(x)), x)
    n = sample.n[0]
    positive = (present * (x > 0)).sum()
    k = frozen(xp.minimum(xp.ceil(xp.sqrt(positive) - 1e-3), positive - 1))
    threshold = x[(n - k - 1).astype(np.int32)]
    is_top = (ranks >= n - k) & (ranks < n)
    weights = xp.where(is_top, 1 if sample.weights is None else sample.weights, 0 * x)
    excess = (weights * xp.log(xp.where(is_top, x / threshold, 1))).sum() / or_one(
        weights.sum()
    )
    return Tail(
        threshold,
        is_top,
        or_one(weights.sum() ** 2 / or_one((weights**2).sum())),
        excess,
    )


def looks_heavy(sample: Sample) -> float | None:
    """The tail's exponent, if ξ passes 0.3 and what an exponential tail would show in a
    host sample of this size."""
    tail = tail_of(sort(sample))
    n = sample.n[0]
    return (
        float(1 / tail.excess)
        if n >= 20 and tail.excess > max(0.3, 1.3 / (math.log(n) / 2 + 0.75))
        else None
    )


def _exponents(tail: Tail, count: int) -> Array:
    """ξ = Hill's estimate over Gamma(k) / k, below 1: at evenly spaced quantiles, from
    its density on a grid."""
    xp = namespace(tail.excess)
    excess = xp.maximum(tail.excess, 1e-6)
    start = xp.maximum(xp.log(excess), -6 / xp.sqrt(tail.k) - 6 / tail.k)
    stop = xp.maximum(
        xp.log1p(5 / xp.sqrt(tail.k) + 8 / tail.k), xp.log(excess + 12 / tail.k)
    )
    logs = start + (stop - start) * like(np.linspace(0, 1, 129), start)
    drops = tail.k * exp_excess((logs[1:] + logs[:-1]) / 2)
    chances = pad_last(cumsum(xp.exp(drops.min() - drops)), 1, 0)
    levels = like((np.arange(count) + 0.5) / count, start) * chances[-1]
    cell = xp.clip(search_unrolled(chances, levels) - 1, 0, len(drops) - 1)
    within = (levels - chances[cell]) / or_one(chances[cell + 1] - chances[cell])
    return xp.minimum(
        excess * xp.exp(-logs[cell] - within * (logs[1] - logs[0])), 1 - 1e-4
    )


def _grid_weights(grid: Array, xi: Array) -> Array:
    """The tail's mass, shared between neighbouring points so that its mean stays. Its
    last axis is the grid's."""
    xp = namespace(xi)
    rate = (1 / xi - 1)[..., None]
    steps = namespace(grid).diff(grid)
    powers = xp.exp(-rate * grid)
    # The mean of P(X > x) between each two points, from ∫ x^(-rate - 1).
    falls = (
        -xp.diff(powers)
        if is_double(xi)
        else -powers[..., :-1] * xp.expm1(-rate * steps)
    )
    survival = falls * (1 / rate) * (xp.exp(-grid[:-1]) / xp.expm1(steps))
    beyond = powers[..., -1:] * xp.exp(-grid[-1]) / rate
    return xp.concatenate([xp.ones_like(beyond), survival], -1) - xp.concatenate(
        [survival, -beyond], -1
    )


def _resampler(
    functional: Functional, sample: Sample, shared: tuple[Array, ...]
) -> OfNumbers:
    """`sample` has the observations, cut off at the threshold, and then the grid."""
    xp = namespace(sample.x)
    key, body, top, extra, grid, xi = shared
    statistic = bind(functional, sample, "resamples")
    pairs = xp.arange((len(body) + 1) // 2, dtype=np.uint32)

    def block(numbers: Array) -> Array:
        words = xp.stack(
            random.bits(key, pairs[None, :], numbers[:, None]), -1
        ).reshape(len(numbers), -1)
        gammas = -log(
            (like(words[:, : len(body)] >> np.uint32(9), grid) + 0.5) * 2.0**-23
        )
        mass = dot(gammas, top) + xp.take(extra, numbers, mode="clip")
        tail = mass[:, None] * _grid_weights(grid, xp.take(xi, numbers, mode="clip"))
        weights = xp.maximum(xp.concatenate([gammas * body, tail], -1), 1e-30)
        return statistic.value(dataclasses.replace(sample, weights=weights))

    return block


def tail_replicates(
    functional: Functional, sample: Sample, key: Array, count: int
) -> Array:
    """The index of `count` laws. One that has no finite index counts as the top of the
    range."""
    xp = namespace(sample.x)
    facts = functional.facts
    calls = Calls.of(functional, sample, count)
    sample = sort(sample, break_ties=True)
    if calls.number:
        sample = padded(sample, calls.length)
    tail = tail_of(sample)
    key = random.derive(key, random.Stream.TAIL)
    extra = random.exponential(
        key, np.uint32(2**32 - 1), xp.arange(count, dtype=np.uint32), sample.x.dtype
    )
    xi = _exponents(tail, count)
    scale = frozen(xp.clip(tail.excess, 1e-3, 1)) / 2
    reach = _REACH if facts.moments is None else _MOMENT_REACH
    grid = scale * xp.sinh(
        like(np.linspace(0, 1, _POINTS), scale)
        * xp.arcsinh(xp.minimum(reach / scale, 200))
    )
    masses = sample.every_mass
    top = xp.where(tail.is_top, masses, 0)
    x = xp.concatenate([xp.minimum(sample.x / tail.threshold, 1), xp.exp(grid)])
    law = Sample(
        x, weights=xp.ones_like(x), unbiased=False, is_sorted=True, budget=sample.budget
    )
    shared = key, masses - top, top, extra * (top.sum() / tail.k), grid, xi
    values = run_resamples(
        _resampler, functional, law, shared, count, calls, is_rough=True
    )
    is_infinite = xi * facts.needed_moments[1] >= 1
    return xp.where(is_infinite, like(facts.range[1], x), values)
