"""A small sample with whole counts that stands for the observations in some bins.

Each bin becomes two *halves*: groups of observations with one value and one weight.
Together they have the bin's count, Σ w, Σ w², Σ w x and Σ w x². So n is right, and so
are a U-statistic's total weight of pairs and the variance under weights. A smooth index
is wrong only from the third power of a bin's width on.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from npri_jax._base.arrays.last_axis import pad_last
from npri_jax._base.arrays.library import Array, namespace, on_host
from npri_jax._base.numerics.elementary import or_one
from npri_jax._core.samples.bins import Bins

_STEPS = 2**12
"""The most values that a half is spread over near a quantile. Woodruff's window holds
about √n observations and a bin about n / 5,000, so this serves up to n = 1e14."""
_NEIGHBOURS = 1
"""So many bins on each side of a quantile's are spread out too, as the window may reach
into them. One that reaches farther is long enough to pass many bins' halves."""

_CHANCE_COUNT = 8
"""By chance, a bin seldom holds so many more than twice what its neighbours do."""


class Points(NamedTuple):
    x: Float[Array, " points"]
    counts: Float[Array, " points"]
    weights: Float[Array, " points"] | None


class _Half(NamedTuple):
    """By bin."""

    counts: Float[Array, " bins"]
    weights: Float[Array, " bins"] | None

    @property
    def masses(self) -> Float[Array, " bins"]:
        return self.counts if self.weights is None else self.counts * self.weights


def _halves(bins: Bins) -> tuple[_Half, _Half]:
    """The heavier half, and the lighter. A lone observation is in the heavier."""
    xp = namespace(bins.means)
    counts = bins.counts
    if bins.typical_weights is None:
        light_counts = xp.floor(counts / 2)
        return _Half(counts - light_counts, None), _Half(light_counts, None)

    mean_weights = bins.masses / counts
    relative_variances = xp.maximum(bins.typical_weights / mean_weights - 1, 0)
    # The light weight is positive only if the heavy are fewer than Kish's effective
    # count, so they are half of that.
    effective_counts = counts / (1 + relative_variances)
    heavy_counts = xp.maximum(xp.floor(effective_counts / 2), 1)
    light_counts = counts - heavy_counts
    shortfalls = xp.sqrt(relative_variances * heavy_counts / or_one(light_counts))
    # A weight that is lost in rounding must still count as an observation.
    light_weights = mean_weights * xp.maximum(1 - shortfalls, np.finfo(float).eps)
    heavy_weights = (bins.masses - light_counts * light_weights) / heavy_counts
    return _Half(heavy_counts, heavy_weights), _Half(light_counts, light_weights)


def _at_two_values(bins: Bins) -> list[Points]:
    """Halves of masses a and b lie √(b / a) and √(a / b) deviations from the mean."""
    xp = namespace(bins.means)
    heavy, light = _halves(bins)
    root_of_odds = xp.sqrt(light.masses / heavy.masses)
    # The lighter half goes farther, and so it goes to the side that has more room.
    steps = xp.where(bins.means < 0.5, 1, -1) * xp.sqrt(bins.variances)
    heavy_values = bins.values(bins.means - steps * root_of_odds)
    light_values = bins.values(bins.means + steps / or_one(root_of_odds))
    return [Points(heavy_values, *heavy), Points(light_values, *light)]


def _evenly_spread(bins: Bins, half: _Half) -> Points:
    """One bin's half at evenly spaced values, with that bin's mean and variance."""
    (count,) = half.counts
    steps = int(min(count, _STEPS))
    ends = np.round(np.linspace(0, count, steps + 1))
    counts = np.diff(ends)
    middles = ends[1:] - counts / 2 - count / 2
    scores = middles / or_one(np.sqrt(counts @ middles**2 / count))
    values = bins.values(bins.means + scores * np.sqrt(bins.variances))
    weights = None if half.weights is None else half.weights.repeat(steps)
    return Points(values, counts, weights)


def _near_quantiles(bins: Bins, fractions: Sequence[float]) -> Bool[Array, " bins"]:
    """By bin, whether it should be spread out."""
    running = np.cumsum(bins.masses)
    holders = np.searchsorted(running, np.array(fractions) * running[-1])
    distances = abs(np.arange(len(bins))[:, None] - holders).min(1)
    # Each half needs two observations to have a variance of its own.
    heavy, light = _halves(bins)
    can_spread = (np.minimum(heavy.counts, light.counts) > 1) & (bins.variances > 0)
    return (distances <= _NEIGHBOURS) & can_spread


def _with_heaps_tied(bins: Bins) -> Bins:
    """With no variance in a bin that holds far more than those beside it.

    Most of its observations share one value, and Woodruff's error reads that tie. A few
    others in the same bin, which the unit of the values decides, must not hide it.
    """
    is_adjacent = np.diff(bins.keys) == 1
    before = pad_last(bins.counts[:-1] * is_adjacent, 1, 0)
    after = pad_last(bins.counts[1:] * is_adjacent, 0, 1)
    stands_out = bins.counts > 2 * np.maximum(before, after) + _CHANCE_COUNT
    # One that holds most of a sample is no heap, but all that is known of its spread.
    is_heap = stands_out & (2 * bins.counts < bins.counts.sum())
    return dataclasses.replace(bins, variances=np.where(is_heap, 0, bins.variances))


def _joined(parts: list[Points]) -> Points:
    xp = namespace(parts[0].x)
    return jax.tree.map(lambda *vectors: xp.concatenate(vectors), *parts)


def points_of(bins: Bins, quantiles: Sequence[float] = ()) -> Points:
    """Those of host bins ascend, and have no count of zero.

    Args:
        quantiles: Fractions at which the index reads a quantile of host bins. In a vast
            sample, a quantile is known to less than a bin's width. Two values for that
            bin would show no density there, and so give an error of zero.
    """
    if not on_host(bins):
        return _joined(_at_two_values(bins))
    parts = []
    if len(quantiles) and len(bins):
        bins = _with_heaps_tied(bins)
        is_near = _near_quantiles(bins, quantiles)
        for place in np.flatnonzero(is_near):
            one = bins.select(slice(place, place + 1))
            parts += [_evenly_spread(one, half) for half in _halves(one)]
        bins = bins.select(~is_near)
    points = _joined(parts + _at_two_values(bins))
    order = np.argsort(points.x, kind="stable")
    order = order[points.counts[order] > 0]
    return jax.tree.map(lambda vector: vector[order], points)
