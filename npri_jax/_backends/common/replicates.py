"""A design's replicates from sums over one sample, in about the time of one estimate.

Each shortcut gives every replicate's estimate less the sample's. NaN marks those that
would lose digits, which are then estimated literally.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from npri_jax._backends.common import thresholds
from npri_jax._backends.common.reweighted import (
    gini_deletions,
    gini_replicates,
    of_factors,
)
from npri_jax._backends.common.spacing_sums import GiniSums
from npri_jax._backends.common.thin_matrices import ThinKernel
from npri_jax._base.arrays.library import Array, namespace, on_host
from npri_jax._base.arrays.spans import build_by_spans
from npri_jax._base.numerics.elementary import or_one
from npri_jax._core.protocol.dominant import dominance
from npri_jax._core.samples.sample import Sample, weighted_sum
from npri_jax._core.samples.schemes import Deletions, GivenWeights, Scheme
from npri_jax._indices.entropies.family import Entropy
from npri_jax._indices.estimators.gamma import GammaEstimator
from npri_jax._indices.ginis.family import GiniKernel
from npri_jax._indices.kernels import UStatistic


def any_order(functional: Entropy | GammaEstimator) -> bool:
    """Neither the estimate nor its replicates read the order of the values."""
    return True


def _repays(sample: Sample, scheme: Scheme) -> bool:
    are_deletions = isinstance(scheme, Deletions)
    count = len(scheme.wanted)
    return thresholds.sums_replicates(count, on_host(sample.x), are_deletions)


def gini_deletion_sums(
    kernel: GiniKernel, sample: Sample, scheme: Scheme
) -> Float[Array, " replicates"] | None:
    if not (isinstance(scheme, Deletions) and _repays(sample, scheme)):
        return None
    return gini_deletions(sample, scheme, dominance(sample.x))


def gini_replicate_products(
    kernel: GiniKernel, sample: Sample, scheme: Scheme
) -> Float[Array, " replicates"] | None:
    if not (isinstance(scheme, GivenWeights) and _repays(sample, scheme)):
        return None
    estimate = UStatistic(kernel, GiniSums(kernel.coefficients)).value(sample)
    return gini_replicates(sample, scheme, dominance(sample.x)) - estimate


def thin_deletion_sums(
    kernel: ThinKernel, sample: Sample, scheme: Scheme
) -> Float[Array, " replicates"] | None:
    if not isinstance(scheme, Deletions):
        return None
    least = dominance(sample.x)
    return of_factors(kernel.left, kernel.right, kernel.diagonal, sample, scheme, least)


def entropy_sums(
    index: Entropy, sample: Sample, scheme: Scheme
) -> Float[Array, " replicates"] | None:
    """A replicate changes three totals: of the masses, of r, and of φ(r)."""
    if not _repays(sample, scheme):
        return None
    xp = namespace(sample.x)
    masses = sample.every_mass
    r = index.ratios(sample, slice(None))
    shift = index.shift_for(lambda: r)
    phi = build_by_spans(lambda span: index.terms(r[span], shift), r)
    g = index.entropy(sample, weighted_sum(phi, masses))

    terms = xp.stack([masses, masses * (r - 1), masses * (g - phi)])
    on_mass, on_amount, on_phi_total = scheme.changes(terms)
    mass = sample.total_mass + on_mass
    excess = on_amount / or_one(mass)
    on_phi = on_phi_total / or_one(mass)

    left_of_each = [
        mass / sample.total_mass,
        (1 + excess) * abs(1 + excess),
        1 - on_phi / or_one(g),
    ]
    is_lost = ~(xp.stack(left_of_each).min(0) >= dominance(r))
    # A harmless stand-in keeps what is lost out of the gradient.
    on_phi = xp.where(is_lost, 0, on_phi)
    excess = xp.where(is_lost, 0, excess)
    drop = index.drop(g, on_phi, excess, shift)
    takes_nearly_all = drop > (1 - dominance(r)) * index.index_at(g, shift)
    return xp.where(is_lost | takes_nearly_all, np.nan, -drop)
