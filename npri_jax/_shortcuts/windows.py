"""A design's replicates of the indices that cut a sorted host sample in two.

A replicate moves the cut a little. So its totals are those below the sample's own cut,
and then those of a short window from there to its own. Results are as in `replicates`.
"""

import functools
from collections.abc import Callable

import numpy as np

from npri_jax._families.deviation import MeanDeviation
from npri_jax._families.dominant import dominance
from npri_jax._families.lorenz import Band, LorenzCurve
from npri_jax._families.shares import Shares
from npri_jax._numerics.backend import Array, on_host
from npri_jax._run import thresholds
from npri_jax._run.thresholds import CACHE_BLOCK
from npri_jax._samples.sample import Sample
from npri_jax._samples.schemes import Scheme


def _has_windows(sample: Sample) -> bool:
    return on_host(sample.x) and thresholds.is_worth_a_window(sample.length)


def outwards(
    scheme: Scheme,
    start: int,
    goes_up: Array,
    reach: Callable[..., tuple[Array, Array]],
) -> np.ndarray:
    """For each replicate, a sum over the sorted host sample from one place outwards, as
    far as it needs to go.

    `reach(numbers, values, masses)` gives the sums over such a window, and whether it
    was wide enough.
    """
    sample = scheme.sample
    sums = np.zeros(len(goes_up))
    for side, is_up in (
        (np.arange(start, sample.length), True),
        (np.arange(start - 1, -1, -1), False),
    ):
        waiting = np.flatnonzero(scheme.wanted & (goes_up == is_up))
        width = 8
        while len(waiting) and len(side):
            window = side[:width]
            unfinished = []
            masses = 1.0 if sample.masses is None else sample.masses[window]
            for numbers in np.array_split(
                waiting,
                min(len(waiting), -(-len(waiting) * len(window) // CACHE_BLOCK)),
            ):
                sums[numbers], is_done = reach(
                    numbers, sample.x[window], scheme.factors(numbers, window) * masses
                )
                unfinished.append(numbers[~is_done & (width < len(side))])
            waiting = np.concatenate(unfinished)
            width = 4 * width
    return sums


def _amount_over(
    distances: Array, numbers: Array, values: Array, masses: Array
) -> tuple[Array, Array]:
    running = np.cumsum(masses, axis=-1)
    needed = distances[numbers, None]
    return np.diff(np.minimum(running, needed), prepend=0) @ values, running[
        :, -1
    ] >= needed[:, 0]


def _amounts_below(
    curve: LorenzCurve, scheme: Scheme, fractions: list[float]
) -> dict[float, Array]:
    """Under each replicate: the totals below the sample's own cut, and then the way
    from there to the replicate's."""
    x = curve.x
    fractions = [fraction for fraction in fractions if fraction > 0]
    starts = [
        len(x) if p == 1 else int(np.searchsorted(curve.upto, p * curve.mass[0]))
        for p in fractions
    ]
    terms = np.zeros((len(starts), 2, len(x)))
    for own, start in zip(terms, starts, strict=True):
        own[0, :start] = np.broadcast_to(curve.masses, len(x))[:start]
        own[1, :start] = own[0, :start] * x[:start]
    totals = terms.sum(-1, keepdims=True) + scheme.changes(
        terms.reshape(-1, len(x))
    ).reshape(len(starts), 2, -1)
    found: dict[float, Array] = {0.0: np.zeros(()), 1.0: totals[-1, 1]}
    for fraction, start, (mass, amount) in zip(
        fractions[:-1], starts, totals, strict=False
    ):
        way = fraction * totals[-1, 0] - mass
        found[fraction] = amount + np.sign(way) * outwards(
            scheme, start, way > 0, functools.partial(_amount_over, np.abs(way))
        )
    return found


def share_windows(shares: Shares, sample: Sample, scheme: Scheme) -> Array | None:
    if not _has_windows(sample):
        return None
    curve = LorenzCurve(sample)
    bands = shares.band, shares.base or Band(np.zeros(()), np.ones(()))
    edges = {float(edge) for band in bands for edge in band}
    below = _amounts_below(curve, scheme, sorted(edges | {1.0}))
    part, base = (below[float(high)] - below[float(low)] for low, high in bands)
    own_part = curve.amount(shares.band)
    own_base = curve.amount(shares.base)
    least = dominance(part)
    is_kept = (part / own_part > least) & (base / own_base > least) & (below[1.0] > 0)
    return np.where(is_kept, part / base - own_part / own_base, np.nan)


def deviation_windows(
    index: MeanDeviation, sample: Sample, scheme: Scheme
) -> Array | None:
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

    def passed(numbers: Array, values: Array, masses: Array) -> tuple[Array, Array]:
        """What the values that the mean has moved past add to the shortfall."""
        own_move = move[numbers, None]
        beyond = (own_move - (values - sample.mean)) * np.sign(own_move)
        return (masses * np.maximum(beyond, 0)).sum(-1), ~(beyond[:, -1] > 0)

    bend = outwards(scheme, int(np.count_nonzero(is_below)), move > 0, passed)
    amount = mass * (sample.mean + move)
    values = (mass_below * move - distance_below + bend) / amount
    estimate = index.value(sample)
    left = np.minimum(amount / (sample.mean * sample.total_mass), values / estimate)
    return np.where(left > dominance(left), values - estimate, np.nan)
