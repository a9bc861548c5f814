"""How a design's replicates change a pair index.

The index is numerator × mass / (2 × pairs × amount). The mass and the amount are linear
in the weights; the kernel's total and the weight of all pairs are quadratic.

Each result is NaN where one of the sums falls below the fraction `least` of itself, and
so loses digits.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Integer, Shaped

from npri_jax._backends.numpy.thresholds import replicate_tiles
from npri_jax._base.arrays.library import Array, namespace
from npri_jax._base.arrays.spans import in_span
from npri_jax._base.arrays.threads import threaded
from npri_jax._core.samples.sample import Sample
from npri_jax._core.samples.schemes import Deletions, GivenWeights, Scheme
from npri_jax._core.sums.segments import Segments, all_distances

_STRETCH = 16
"""The consecutive positions whose pairs make one small matrix."""


def _own_pairs(sample: Sample) -> Float[Array, " length"]:
    """By position, the weight of the pairs of an observation with itself.

    The U-statistic leaves those out. The plug-in value does not, and gets zeros.
    """
    return sample.every_mass * sample.unbiased * in_span(sample.weights, slice(None))


class MassChanges(NamedTuple):
    """A sample's mass and the weight of its pairs, and each replicate's changes."""

    mass: Float[Array, ""]
    on_mass: Float[Array, " replicates"]
    pairs: Float[Array, ""]
    on_pairs: Float[Array, " replicates"]

    @classmethod
    def of(cls, sample: Sample, scheme: Scheme) -> "MassChanges":
        masses = sample.every_mass
        own_pairs = _own_pairs(sample)
        mass = masses.sum()
        on_mass = scheme.changes(masses)
        on_pairs = on_mass * (2 * mass + on_mass)
        if sample.unbiased:
            on_pairs = on_pairs - scheme.changes(own_pairs, 2)
        return cls(mass, on_mass, mass**2 - own_pairs.sum(), on_pairs)


def _changed(
    sample: Sample,
    scheme: Scheme,
    numerator: Float[Array, ""],
    change: Float[Array, " replicates"],
    least: float,
) -> Float[Array, " replicates"]:
    """Each replicate's change in the index, from its `change` in the numerator."""
    xp = namespace(sample.x)
    amounts = sample.every_mass * sample.x
    amount = amounts.sum()
    on_amount = scheme.changes(amounts)
    mass, on_mass, pairs, on_pairs = MassChanges.of(sample, scheme)

    of_numerator = change / xp.where(numerator != 0, numerator, 1)
    relative = xp.stack(
        [of_numerator, on_mass / mass, on_pairs / pairs, on_amount / amount]
    )
    is_lost = (1 + relative < least).any(0) | (pairs < least**2 * mass**2)
    # In logs, four small relative changes combine without a 1 that would round them.
    logs = xp.log1p(xp.where(is_lost, 0, relative))
    growth = xp.expm1(logs[0] + logs[1] - logs[2] - logs[3])
    estimate = numerator * mass / (2 * pairs * amount)
    return xp.where(is_lost, np.nan, estimate * growth)


def of_factors(
    left: Float[Array, "length terms"],
    right: Float[Array, "terms length"],
    diagonal: Float[Array, ""],
    sample: Sample,
    scheme: Scheme,
    least: float,
) -> Float[Array, " replicates"]:
    """For a kernel whose matrix is left @ right, and `diagonal` × x at equal values."""
    masses = sample.every_mass
    with_itself = _own_pairs(sample) * sample.x * diagonal
    numerator = -with_itself.sum()
    change = -scheme.changes(with_itself, 2)
    # Each column and its row add a product of two totals, which are linear in weights.
    for column, row in zip(left.T, right, strict=True):
        terms = np.stack([column, row]) * masses
        total_a, total_b = terms.sum(-1)
        on_a, on_b = scheme.changes(terms)
        numerator = numerator + total_a * total_b
        change = change + on_a * (total_b + on_b) + total_a * on_b
    return _changed(sample, scheme, numerator, change, least)


def quadratic_changes(
    scheme: Deletions,
    with_all: Float[Array, " length"],
    with_stratum: Float[Array, " length"],
    with_unit: Float[Array, " length"],
) -> Float[Array, " replicates"]:
    """Each replicate's change in a sum over pairs.

    The arguments give, by position, the part of that sum in its pairs with all the
    others, with those of its own stratum, and with those of its own unit.
    """
    # With gain g, the masses change by (g - 1) in the stratum, less g in the unit. The
    # sum is a quadratic form, so it gains twice that change against all the masses, and
    # that change against itself.
    gain = scheme.gain
    stratum_pairs, unit_with_stratum = scheme.totals(with_stratum)
    _, unit_pairs = scheme.totals(with_unit)
    linear = 2 * scheme.changes(with_all)
    in_stratum = (gain - 1) * stratum_pairs - 2 * gain * unit_with_stratum
    return linear + (gain - 1) * in_stratum + gain**2 * unit_pairs


def gini_deletions(
    sample: Sample, scheme: Deletions, least: float
) -> Float[Array, " replicates"]:
    """From each observation's distances to all, to its stratum, and to its unit."""
    x = sample.x
    masses = sample.every_mass
    design = scheme.design
    with_all = masses * all_distances(x, masses)
    with_stratum = with_all
    if design.stratum_count > 1:
        strata = Segments(scheme.position_strata, design.stratum_count)
        with_stratum = masses * strata.distances(x, masses)
    units = Segments(namespace(x).asarray(design.units), len(design.strata))
    with_unit = masses * units.distances(x, masses)
    change = quadratic_changes(scheme, with_all, with_stratum, with_unit)
    return _changed(sample, scheme, with_all.sum(), change, least)


def _stretch_matrices(
    x: Float[np.ndarray, "stretches width"], scale: Float[np.ndarray, "stretches width"]
) -> Float[np.ndarray, "stretches width+2 width"]:
    """For each stretch, the matrix that is applied to its replicate weights.

    Its rows give each position's distances to those before it, and then the stretch's
    mass and its amount. `scale` turns a replicate weight into a mass.
    """
    gaps = np.maximum(x[:, :, None] - x[:, None, :], 0) * scale[:, :, None]
    rows = np.concatenate([gaps, np.ones_like(x)[:, None], x[:, None]], axis=1)
    return rows * scale[:, None]


def _between(
    masses: Float[np.ndarray, "parts replicates"],
    amounts: Float[np.ndarray, "parts replicates"],
) -> Float[np.ndarray, " replicates"]:
    """The sum of distances over pairs from different ones of these ascending parts."""
    below_less_above = 2 * np.cumsum(masses, axis=0) - masses - masses.sum(0)
    return np.einsum("sr,sr->r", amounts, below_less_above)


def _taken(
    columns: Shaped[np.ndarray, "all_rows columns"], rows: Integer[np.ndarray, " rows"]
) -> Shaped[np.ndarray, "rows columns"]:
    # `take` is quicker, but would first copy all of a strided view.
    return columns.take(rows, 0) if columns.flags.c_contiguous else columns[rows]


def gini_replicates(
    sample: Sample, scheme: GivenWeights, least: float
) -> Float[np.ndarray, " replicates"]:
    """The estimates themselves, on the host.

    Tiles of the matrix pass through the cache once, in the sample's order. Pairs within
    a stretch are a small matrix product. Running sums, which NumPy takes slowly, are of
    whole stretches alone.
    """
    matrix = np.asarray(scheme.matrix)
    width, height = replicate_tiles(matrix.shape[1], matrix.flags.c_contiguous)
    # The last stretch is filled with positions of no mass.
    padding = 0, -sample.length % _STRETCH
    x = np.pad(sample.x - sample.x[0], padding, "edge")
    rows = np.pad(scheme.rows, padding, "edge")
    scale = np.pad(sample.every_mass * scheme.per_weight, padding)
    own_scale = scale**2
    if sample.counts is not None:
        own_scale = own_scale / np.pad(np.maximum(sample.counts, 1), padding, "edge")

    def of_rows(start: int) -> Float[np.ndarray, "4 replicates"]:
        """By replicate: their mass, amount, sum of distances, and own pairs' weight."""
        span = slice(start, start + height)
        stretches = (values[span].reshape(-1, _STRETCH) for values in (x, scale))
        forms = _stretch_matrices(*stretches)
        found = []
        for first in range(0, matrix.shape[1], width):
            tile = _taken(matrix[:, first : first + width], rows[span])
            weights = np.ascontiguousarray(tile, float)
            weights = weights.reshape(len(forms), _STRETCH, -1)
            sums = forms @ weights
            mass = sums[:, -2]
            amount = sums[:, -1]
            within = np.einsum("sir,sir->r", sums[:, :-2], weights)
            distances = within + _between(mass, amount)
            own_pairs = np.zeros_like(distances)
            if sample.unbiased:
                own_pairs = own_scale[span] @ np.square(tile, dtype=float)
            found.append([mass.sum(0), amount.sum(0), distances, own_pairs])
        return np.concatenate(found, axis=1)

    by_tile = list(threaded(of_rows, range(0, len(x), height)))
    masses, amounts, within, own_pairs = np.stack(by_tile, axis=1)
    mass = masses.sum(0)
    excess = amounts.sum(0)  # over the least value
    amount = excess + mass * sample.x[0]
    distances = within.sum(0) + _between(masses, amounts)
    pairs = mass**2 - own_pairs.sum(0)
    keeps_digits = (distances > least**2 * mass * excess) & (pairs > least * mass**2)
    estimates = distances * mass / (pairs * amount)
    return np.where(keeps_digits & (amount > 0), estimates, np.nan)
