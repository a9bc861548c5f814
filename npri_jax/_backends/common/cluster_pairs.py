"""The jackknife of equal clusters for a kernel of pairs, in many samples at once.

The kernel is summed over the pairs between each two clusters. A deletion then leaves a
sum of those sums, so nothing is sorted, and nothing cancels.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from npri_jax._backends.common import thresholds
from npri_jax._backends.common.pair_forms import PairForm, pair_form
from npri_jax._base.arrays.control import unfused
from npri_jax._base.arrays.last_axis import add_up, matmul
from npri_jax._base.arrays.library import Array, cast_like
from npri_jax._base.numerics.elementary import or_one
from npri_jax._core.samples.sample import Sample
from npri_jax._indices.ginis.family import SpacingKernel
from npri_jax._indices.pairs.family import PairKernel


def _between_clusters(
    kernel: PairForm, x: Float[Array, "size clusters lanes"], unbiased: bool
) -> Float[Array, "clusters clusters lanes"]:
    """Over any set of clusters, this matrix sums the kernel of their ordered pairs."""
    size, count, _ = x.shape

    def pairs(first: int, second: int) -> Float[Array, "clusters clusters lanes"]:
        """Of the members at these places in each two clusters."""
        return kernel(x[first, :, None], x[second, None])

    # The places are written out, so that XLA makes one loop of them.
    at_one_place = add_up(pairs(place, place) for place in range(size))
    at_two_places = add_up(
        itertools.starmap(pairs, itertools.combinations(range(size), 2))
    )
    if unbiased:
        # A U-statistic leaves out each value's pair with itself.
        at_one_place = jnp.where(np.eye(count, dtype=bool)[..., None], 0, at_one_place)
    # The kernel is symmetric, so two places add as much in one order as in the other.
    return at_one_place + 2 * at_two_places


def _deletions(
    kernel: SpacingKernel | PairKernel, size: int, sample: Sample
) -> tuple[Float[Array, "*batch"], Float[Array, "*batch clusters"]]:
    *batch, n = sample.x.shape
    count = n // size
    # The samples are laid side by side once, and not again for each pair. XLA would
    # keep their old layout in an array of more than one axis.
    in_lanes = jnp.reshape(sample.x, (-1, count, size)).T
    flat = unfused(in_lanes.ravel, lambda: jnp.zeros(in_lanes.size, in_lanes.dtype))
    x = flat.reshape(in_lanes.shape)
    sums = _between_clusters(pair_form(kernel), x, sample.unbiased)

    # Row g marks the clusters that deleting g leaves, and one more row marks them all.
    is_kept = cast_like(1 - np.eye(count + 1, count), x)
    with_kept = matmul(is_kept, sums.reshape(count, -1)).reshape(count + 1, count, -1)
    totals = (with_kept * is_kept[..., None]).sum(1)
    amounts = matmul(is_kept, add_up(x))
    partners = size * is_kept.sum(1, keepdims=True) - sample.unbiased
    estimates = totals / (2 * partners * or_one(amounts))
    # If only zeros are left, they count as perfectly equal.
    estimates = jnp.where(amounts > 0, estimates, kernel.at_equality(x))

    whole = estimates[-1]
    changes = (estimates[:-1] - whole).T
    return whole.reshape(batch), changes.reshape(*batch, count)


def cluster_pairs(
    kernel: SpacingKernel | PairKernel, n: int, size: int
) -> Callable[[Sample], tuple[Array, Array]] | None:
    if kernel.order != 2 or not thresholds.pairs_clusters(n, size):
        return None
    return functools.partial(_deletions, kernel, size)
