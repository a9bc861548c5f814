"""How a design's replicates change a pair index, whose numerator and denominator are
quadratic in the weights.

Each result is NaN where one of the sums falls below the fraction `least` of itself, and
so loses digits.
"""

import numpy as np

from npri_jax._numerics.backend import Array, namespace, threaded
from npri_jax._run.thresholds import replicate_tiles
from npri_jax._samples.sample import Sample
from npri_jax._samples.schemes import Deletions, GivenWeights, Scheme
from npri_jax._sums.segments import Segments, all_distances

_STRETCH = 16


def _masses(sample: Sample) -> tuple[Array, Array]:
    """The masses, and those of the pairs of an observation with itself that the
    estimator leaves out."""
    masses = (
        namespace(sample.x).ones_like(sample.x)
        if sample.masses is None
        else sample.masses
    )
    return masses, masses * sample.unbiased * (
        1 if sample.weights is None else sample.weights
    )


def _changed(
    sample: Sample, scheme: Scheme, numerator: Array, change: Array, least: float
) -> Array:
    xp = namespace(sample.x)
    masses, squares = _masses(sample)
    mass = masses.sum()
    amount = (masses * sample.x).sum()
    pairs = mass**2 - squares.sum()
    on_mass, on_amount = scheme.changes(xp.stack([masses, masses * sample.x]))
    on_pairs = on_mass * (2 * mass + on_mass) - (
        scheme.changes(squares, 2) if sample.unbiased else 0
    )
    relative = xp.stack(
        [
            change / xp.where(numerator != 0, numerator, 1),
            on_mass / mass,
            on_pairs / pairs,
            on_amount / amount,
        ]
    )
    is_lost = (1 + relative < least).any(0) | (pairs < least**2 * mass**2)
    logs = xp.log1p(xp.where(is_lost, 0, relative))
    estimate = numerator * mass / (2 * pairs * amount)
    return xp.where(
        is_lost, np.nan, estimate * xp.expm1(logs[0] + logs[1] - logs[2] - logs[3])
    )


def of_factors(
    left: Array,
    right: Array,
    diagonal: Array,
    sample: Sample,
    scheme: Scheme,
    least: float,
) -> Array:
    """For a kernel whose matrix is left @ right, and which is `diagonal` × x at equal
    values."""
    masses, squares = _masses(sample)
    own = squares * sample.x * diagonal
    numerator = -own.sum()
    change = -scheme.changes(own, 2)
    for a, b in zip(left.T, right, strict=True):
        total_a, total_b = (both := np.stack([a, b]) * masses).sum(-1)
        on_a, on_b = scheme.changes(both)
        numerator = numerator + total_a * total_b
        change = change + on_a * (total_b + on_b) + total_a * on_b
    return _changed(sample, scheme, numerator, change, least)


def gini_deletions(sample: Sample, scheme: Deletions, least: float) -> Array:
    """From each observation's distances to all others, to those of its stratum, and to
    those of its unit."""
    x = sample.x
    design = scheme.design
    gain = scheme.gain
    masses = _masses(sample)[0]
    with_all = with_stratum = masses * all_distances(x, masses)
    if design.stratum_count > 1:
        with_stratum = masses * Segments(
            scheme.position_strata, design.stratum_count
        ).distances(x, masses)
    with_unit = masses * Segments(
        namespace(x).asarray(design.units), len(design.strata)
    ).distances(x, masses)
    stratum, unit = scheme.totals(with_stratum)
    change = 2 * scheme.changes(with_all) + (gain - 1) * (
        (gain - 1) * stratum - 2 * gain * unit
    )
    return _changed(
        sample,
        scheme,
        with_all.sum(),
        change + gain**2 * scheme.totals(with_unit)[1],
        least,
    )


def _stretch_matrices(x: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """For each stretch of positions, from its weights: each one's distances to those
    before; the mass; the amount."""
    gaps = np.maximum(x[:, :, None] - x[:, None, :], 0) * scale[:, :, None]
    return (
        np.concatenate([gaps, np.ones_like(x)[:, None], x[:, None]], axis=1)
        * scale[:, None]
    )


def gini_replicates(sample: Sample, scheme: GivenWeights, least: float) -> np.ndarray:
    """The estimates themselves, on the host. Tiles of the matrix pass through the cache
    once, in the sample's order.

    Pairs within a stretch are a small matrix product. Running sums, which NumPy takes
    slowly, are of stretches alone.
    """
    matrix = np.asarray(scheme.matrix)
    extra = -sample.length % _STRETCH
    width, height = replicate_tiles(matrix.shape[1], matrix.flags.c_contiguous)
    x, rows = (
        np.pad(a, (0, extra), "edge") for a in (sample.x - sample.x[0], scheme.rows)
    )
    scale = np.pad(_masses(sample)[0] * scheme.per_weight, (0, extra))
    own = scale**2 / (
        1
        if sample.counts is None
        else np.pad(np.maximum(sample.counts, 1), (0, extra), "edge")
    )

    def run(start: int) -> np.ndarray:
        """For these rows, by replicate: the mass, the amount, the sum of distances, and
        that of squared weights."""
        span = slice(start, start + height)
        found = []
        forms = _stretch_matrices(*(a[span].reshape(-1, _STRETCH) for a in (x, scale)))
        for columns in (
            matrix[:, first : first + width]
            for first in range(0, matrix.shape[1], width)
        ):
            # `take` is quicker, but would first copy all of a strided view.
            tile = (
                columns.take(rows[span], 0)
                if columns.flags.c_contiguous
                else columns[rows[span]]
            )
            weights = np.ascontiguousarray(tile, float).reshape(
                len(forms), _STRETCH, -1
            )
            sums = forms @ weights
            mass = sums[:, -2]
            amount = sums[:, -1]
            within = np.einsum("sir,sir->r", sums[:, :-2], weights) + _between(
                mass, amount
            )
            squares = (
                own[span] @ np.square(tile, dtype=float)
                if sample.unbiased
                else 0 * within
            )
            found.append([mass.sum(0), amount.sum(0), within, squares])
        return np.concatenate(found, axis=1)

    masses, amounts, within, squares = np.stack(
        list(threaded(run, range(0, len(x), height))), axis=1
    )
    mass = masses.sum(0)
    excess = amounts.sum(0)
    crossings = within.sum(0) + _between(masses, amounts)
    pairs = mass**2 - squares.sum(0)
    amount = excess + mass * sample.x[0]
    is_kept = (
        (crossings > least**2 * mass * excess)
        & (pairs > least * mass**2)
        & (amount > 0)
    )
    return np.where(is_kept, crossings * mass / (pairs * amount), np.nan)


def _between(masses: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """The sum of distances over the pairs that lie in different ones of these
    consecutive parts."""
    return np.einsum(
        "sr,sr->r", amounts, 2 * np.cumsum(masses, axis=0) - masses - masses.sum(0)
    )
