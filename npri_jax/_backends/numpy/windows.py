"""A design's replicates of the indices that cut a sorted host sample in two.

A replicate moves the cut a little. So its totals are those below the sample's own cut,
and then those of a short window from there to its own. Results are as in `replicates`.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Integer

from npri_jax._backends.numpy import thresholds
from npri_jax._backends.numpy.thresholds import CACHE_BLOCK
from npri_jax._base.arrays.library import Array
from npri_jax._base.rounding import ceiling_division
from npri_jax._core.protocol.dominant import dominance
from npri_jax._core.samples.sample import Sample
from npri_jax._core.samples.schemes import Scheme
from npri_jax._indices.lorenz.bands import Shares
from npri_jax._indices.lorenz.curve import Band, LorenzCurve
from npri_jax._indices.lorenz.hoover import MeanDeviation
from npri_jax._indices.lorenz.points import LorenzPoints

_CUTS_AT_ONCE = 8
"""Of a curve. They share the sums of the whole sample, but each takes two arrays as
long as the sample, so their number bounds the memory."""


def _has_windows(sample: Sample) -> bool:
    return thresholds.is_worth_a_window(sample.length)


_Reach: TypeAlias = Callable[[Array, Array, Array], tuple[Array, Array]]
"""From some replicates' numbers, a window's values, and their masses in it, to each
replicate's sum over the window, and whether the window was wide enough for it."""


def _outwards(
    scheme: Scheme, start: int, goes_up: Bool[Array, " replicates"], reach: _Reach
) -> Float[np.ndarray, " replicates"]:
    """For each replicate, a sum from one position outwards, as far as it must go."""
    sample = scheme.sample
    every_mass = sample.every_mass
    sums = np.zeros(len(goes_up))

    def unfinished(
        waiting: Integer[np.ndarray, " waiting"], window: Integer[np.ndarray, " window"]
    ) -> Integer[np.ndarray, " left"]:
        """Fills in these replicates' sums, and gives those that need a wider window."""
        # A block of replicates at a time, so that their masses stay in the cache.
        blocks = ceiling_division(len(waiting) * len(window), CACHE_BLOCK)
        left = []
        for numbers in np.array_split(waiting, min(len(waiting), blocks)):
            masses = scheme.factors(numbers, window) * every_mass[window]
            sums[numbers], is_done = reach(numbers, sample.x[window], masses)
            left.append(numbers[~is_done])
        return np.concatenate(left)

    above = np.arange(start, sample.length)
    below = np.arange(start - 1, -1, -1)
    for side, is_up in ((above, True), (below, False)):
        waiting = np.flatnonzero(scheme.wanted & (goes_up == is_up))
        width = 0
        while len(waiting) and width < len(side):
            width = max(8, 4 * width)
            waiting = unfinished(waiting, side[:width])
    return sums


def _amount_over(
    distances: Float[Array, " replicates"],
    numbers: Integer[Array, " some"],
    values: Float[Array, " window"],
    masses: Float[Array, "some window"],
) -> tuple[Float[Array, " some"], Bool[Array, " some"]]:
    """A `_Reach`: the amount in the first so much mass, by each one's distance."""
    needed = distances[numbers]
    running = np.cumsum(masses, axis=-1)
    taken = np.diff(np.minimum(running, needed[:, None]), prepend=0)
    return taken @ values, running[:, -1] >= needed


def _amounts_below(
    curve: LorenzCurve, scheme: Scheme, edges: set[float]
) -> dict[float, Float[Array, "..."]]:
    """By fraction, the amount below it under each replicate; also at 0 and at 1."""
    x = curve.x
    fractions = sorted(edges - {0.0, 1.0})
    cuts = [int(np.searchsorted(curve.upto, p * curve.mass[0])) for p in fractions]
    # The masses and the amounts below each of the sample's own cuts, and last in all.
    terms = np.zeros((len(cuts) + 1, 2, len(x)))
    for (masses, amounts), cut in zip(terms, [*cuts, len(x)], strict=True):
        masses[:cut] = np.broadcast_to(curve.masses, len(x))[:cut]
        amounts[:cut] = masses[:cut] * x[:cut]
    changes = scheme.changes(terms.reshape(-1, len(x))).reshape(len(terms), 2, -1)
    *totals, (whole_mass, whole_amount) = terms.sum(-1, keepdims=True) + changes

    found: dict[float, Array] = {0.0: np.zeros(()), 1.0: whole_amount}
    for fraction, cut, (mass, amount) in zip(fractions, cuts, totals, strict=True):
        way = fraction * whole_mass - mass  # from the sample's cut to the replicate's
        reach = functools.partial(_amount_over, np.abs(way))
        found[fraction] = amount + np.sign(way) * _outwards(scheme, cut, way > 0, reach)
    return found


def share_windows(
    shares: Shares, sample: Sample, scheme: Scheme
) -> Float[Array, " replicates"] | None:
    if not _has_windows(sample):
        return None
    curve = LorenzCurve(sample)
    bands = shares.band, shares.base or Band(np.zeros(()), np.ones(()))
    edges = {float(edge) for band in bands for edge in band}
    below = _amounts_below(curve, scheme, edges)
    part, base = (below[float(high)] - below[float(low)] for low, high in bands)
    own_part = curve.amount(shares.band)
    own_base = curve.amount(shares.base)
    least = dominance(part)
    is_kept = (part / own_part > least) & (base / own_base > least) & (below[1.0] > 0)
    return np.where(is_kept, part / base - own_part / own_base, np.nan)


def curve_windows(
    points: LorenzPoints, sample: Sample, scheme: Scheme
) -> Float[Array, "points replicates"] | None:
    """By (point, replicate)."""
    if not _has_windows(sample):
        return None
    curve = LorenzCurve(sample)
    on_base = points.on_base(sample) * sample.every_count
    base = on_base.sum() + scheme.changes(on_base)
    is_kept = base > dominance(base) * on_base.sum()

    fractions = points.fractions.tolist()
    below: dict[float, Array] = {}
    for start in range(0, len(fractions), _CUTS_AT_ONCE):
        some = set(fractions[start : start + _CUTS_AT_ONCE])
        below |= _amounts_below(curve, scheme, some)
    heights = np.stack([below[fraction] / base for fraction in fractions])
    changes = heights - points.value_of(sample)[:, None]
    return np.where(is_kept & (below[1.0] > 0), changes, np.nan)


def deviation_windows(
    index: MeanDeviation, sample: Sample, scheme: Scheme
) -> Float[Array, " replicates"] | None:
    """The index is the shortfall of the values below the mean, over the total."""
    if not _has_windows(sample):
        return None
    distances = sample.x - sample.mean
    is_below = distances < 0
    terms = np.stack([np.ones(sample.length), distances]) * sample.every_mass
    terms = np.concatenate([terms, terms * is_below])
    totals = terms.sum(-1, keepdims=True) + scheme.changes(terms)
    mass, distance, mass_below, distance_below = totals
    move = distance / mass  # of the mean

    def passed(
        numbers: Integer[Array, " some"],
        values: Float[Array, " window"],
        masses: Float[Array, "some window"],
    ) -> tuple[Float[Array, " some"], Bool[Array, " some"]]:
        """What the values that the mean has moved past add to the shortfall."""
        own_move = move[numbers, None]
        beyond = (own_move - (values - sample.mean)) * np.sign(own_move)
        return (masses * np.maximum(beyond, 0)).sum(-1), ~(beyond[:, -1] > 0)

    bend = _outwards(scheme, int(np.count_nonzero(is_below)), move > 0, passed)
    amount = mass * (sample.mean + move)
    values = (mass_below * move - distance_below + bend) / amount
    estimate = index.value(sample)
    left = np.minimum(amount / (sample.mean * sample.total_mass), values / estimate)
    return np.where(left > dominance(left), values - estimate, np.nan)
