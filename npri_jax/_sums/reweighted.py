"""How a design's replicates change a pair index, whose numerator and denominator are quadratic in the weights.

Each result is NaN where one of the sums falls below the fraction `least` of itself, and so loses digits.
"""

import numpy as np

from npri_jax._numerics.backend import Array, namespace, threaded
from npri_jax._samples.sample import Sample
from npri_jax._samples.schemes import Deletions, GivenWeights, Scheme
from npri_jax._schedule import replicate_tiles
from npri_jax._sums.segments import Segments, all_distances


def _masses(sample: Sample) -> tuple[Array, Array]:
    """The masses, and those of the pairs of an observation with itself that the estimator leaves out."""
    masses = namespace(sample.x).ones_like(sample.x) if sample.masses is None else sample.masses
    return masses, masses * sample.unbiased * (1 if sample.weights is None else sample.weights)


def _changed(sample: Sample, scheme: Scheme, numerator: Array, change: Array, least: float) -> Array:
    xp, (masses, squares) = namespace(sample.x), _masses(sample)
    mass, amount = masses.sum(), (masses * sample.x).sum()
    pairs, (on_mass, on_amount) = mass**2 - squares.sum(), scheme.changes(xp.stack([masses, masses * sample.x]))
    on_pairs = on_mass * (2 * mass + on_mass) - (scheme.changes(squares, 2) if sample.unbiased else 0)
    relative = xp.stack(
        [change / xp.where(numerator != 0, numerator, 1), on_mass / mass, on_pairs / pairs, on_amount / amount]
    )
    is_lost = (1 + relative < least).any(0) | (pairs < least**2 * mass**2)
    logs = xp.log1p(xp.where(is_lost, 0, relative))
    estimate = numerator * mass / (2 * pairs * amount)
    return xp.where(is_lost, np.nan, estimate * xp.expm1(logs[0] + logs[1] - logs[2] - logs[3]))


def of_factors(left: Array, right: Array, diagonal: Array, sample: Sample, scheme: Scheme, least: float) -> Array:
    """For a kernel whose matrix is left @ right, and which is `diagonal` × x at equal values."""
    masses, squares = _masses(sample)
    own = squares * sample.x * diagonal
    numerator, change = -own.sum(), -scheme.changes(own, 2)
    for a, b in zip(left.T, right, strict=True):
        (total_a, total_b), (on_a, on_b) = (both := np.stack([a, b]) * masses).sum(-1), scheme.changes(both)
        numerator, change = numerator + total_a * total_b, change + on_a * (total_b + on_b) + total_a * on_b
    return _changed(sample, scheme, numerator, change, least)


def gini_deletions(sample: Sample, scheme: Deletions, least: float) -> Array:
    """From each observation's distances to all others, to those of its stratum, and to those of its unit."""
    x, design, gain, masses = sample.x, scheme.design, scheme.gain, _masses(sample)[0]
    with_all = with_stratum = masses * all_distances(x, masses)
    if len(design.sizes) > 1:
        with_stratum = masses * Segments(scheme.position_strata, len(design.sizes)).distances(x, masses)
    with_unit = masses * Segments(namespace(x).asarray(design.units), len(design.strata)).distances(x, masses)
    stratum, unit = scheme.totals(with_stratum)
    change = 2 * scheme.changes(with_all) + (gain - 1) * ((gain - 1) * stratum - 2 * gain * unit)
    return _changed(sample, scheme, with_all.sum(), change + gain**2 * scheme.totals(with_unit)[1], least)


def gini_replicates(sample: Sample, scheme: GivenWeights, least: float) -> np.ndarray:
    """The estimates themselves, on the host. Tiles of the matrix pass through the cache once, in the sample's order."""
    x, matrix, masses = sample.x, np.asarray(scheme.matrix), _masses(sample)[0]
    spacings, scale = np.diff(x, append=x[-1]), (masses * scheme.per_weight)[:, None]
    per_count = np.ones_like(x) if sample.counts is None else 1 / np.maximum(sample.counts, 1)
    width, height = replicate_tiles(matrix.shape[1], matrix.flags.c_contiguous)

    def run(first: int) -> np.ndarray:
        columns = matrix[:, first : first + width]
        mass, amount, squares, below, below_squared = np.zeros((5, columns.shape[1]))
        spare = np.empty((min(height, len(x)), columns.shape[1]))
        for span in (slice(start, start + height) for start in range(0, len(x), height)):
            rows = scheme.rows[span]  # `take` is quicker, but would first copy all of a strided view
            tile = columns.take(rows, 0) if columns.flags.c_contiguous else columns[rows]
            tile *= scale[span]
            amount += x[span] @ tile
            squares += per_count[span] @ np.square(tile, out=spare[: len(tile)])
            tile[0] += mass
            mass[:] = np.cumsum(tile, axis=0, out=tile)[-1]
            below += spacings[span] @ tile
            below_squared += spacings[span] @ np.square(tile, out=tile)
        crossings, pairs = mass * below - below_squared, mass**2 - squares * sample.unbiased
        is_kept = (crossings > least**2 * below_squared) & (pairs > least * mass**2) & (amount > 0)
        return np.where(is_kept, crossings * mass / (pairs * amount), np.nan)

    return np.concatenate(list(threaded(run, range(0, matrix.shape[1], width))))
