"""The indices of rank of a batch: one sort, one scan for the ties, and no branch.

An estimate and its gradient make the same sort, which XLA then does once for both.
"""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from npri_jax._backends.accelerator.thresholds import PAIRED_SPACINGS
from npri_jax._backends.common.rank_slopes import (
    concentration_slopes,
    quantile_slopes,
    share_slopes,
    spacing_slopes,
)
from npri_jax._backends.common.rank_values import (
    concentration_value,
    share_value,
    spacing_value,
)
from npri_jax._backends.common.ranked import Ranked, has_rank_formulas, sorted_by
from npri_jax._backends.common.runs import sums_around
from npri_jax._base.arrays.library import Array, cast_like, stop_gradient
from npri_jax._core.samples.covariates import RANK
from npri_jax._core.samples.quantiles import Quantiles
from npri_jax._core.samples.sample import Sample
from npri_jax._core.samples.sorting import sort, sort_key
from npri_jax._core.sums.order_statistics import spacings_of
from npri_jax._indices.concentration.index import RankConcentration
from npri_jax._indices.ginis.family import SpacingKernel
from npri_jax._indices.lorenz.bands import Shares
from npri_jax._indices.quantiles.ratio import QuantileQuotient


class _RankedRows(Ranked):
    """Each row of a batch is a sample."""

    def __init__(self, sample: Sample, by: str | None = None) -> None:
        keys = sort_key(sample.x if by is None else sample.covariates[by])
        # Under a mask alone the ranks are the masses, once absent positions come last.
        has_equal_masses = sample.weights is None and not sample.repeats
        counts_ranks = has_equal_masses and (by is None or sample.counts is None)
        is_by_value = by is None
        if counts_ranks and sample.counts is not None:
            is_by_value = False
            keys = jnp.where(sample.counts > 0, keys, np.iinfo(keys.dtype).max)
        self.keys, self.order, self.rows = sorted_by([keys], sample, is_by_value)
        if is_by_value and sample.masses is None:
            # This changes no value, but uses the order. XLA would otherwise drop that
            # from the estimate's sort, which would then differ from the gradient's.
            x = jnp.where(self.order >= 0, self.rows.x, 0)
            self.rows = dataclasses.replace(self.rows, x=x)
        self.mass = sample.total_mass
        self.means = sample.mean
        self.is_constant = sample.is_constant
        self.spacings = spacings_of(self.rows.x)
        if counts_ranks:
            places = lax.broadcasted_iota(np.int32, sample.x.shape, sample.x.ndim - 1)
            # Subtracted as integers, which are exact where float32 is not.
            n = (
                sample.length
                if sample.counts is None
                else (sample.counts > 0).sum(-1, keepdims=True)
            )
            self.before = cast_like(jnp.minimum(places, n), sample.x)
            self.after = cast_like(jnp.maximum(n - 1 - places, 0), sample.x)
        else:
            self.before, self.after = sums_around(self.rows.every_mass, labels=[])

    def sums(self, *terms: Float[Array, "*batch length"]) -> list[Array]:
        return [term.sum(-1) for term in terms]

    def each(self, by_sample: Float[Array, "*batch"]) -> Float[Array, "*batch 1"]:
        return by_sample[..., None]


def _sorts_places(sample: Sample, has_gradient: bool) -> bool:
    """Otherwise the plain path sorts the values alone, which is quicker."""
    return has_gradient or sample.masses is not None


def spacings_by_rank(
    kernel: SpacingKernel, sample: Sample, has_gradient: bool
) -> Float[Array, "*batch"] | None:
    takes_pairs = kernel.order == 2 and sample.length <= PAIRED_SPACINGS
    applies = has_rank_formulas(kernel, sample) and _sorts_places(sample, has_gradient)
    if takes_pairs or not applies:
        return None
    return spacing_value(kernel, _RankedRows(sample))


def spacing_slopes_by_block(
    kernel: SpacingKernel, sample: Sample
) -> Float[Array, "*batch length"] | None:
    if not has_rank_formulas(kernel, sample):
        return None
    ranked = _RankedRows(sample)
    return ranked.in_place(spacing_slopes(kernel, ranked))


def shares_by_rank(
    shares: Shares, sample: Sample, has_gradient: bool
) -> Float[Array, "*batch"] | None:
    if not _sorts_places(sample, has_gradient):
        return None
    return share_value(shares, _RankedRows(sample))


def share_slopes_by_block(
    shares: Shares, sample: Sample
) -> Float[Array, "*batch length"]:
    ranked = _RankedRows(sample)
    return ranked.in_place(share_slopes(shares, ranked))


def concentrations_by_rank(
    index: RankConcentration, sample: Sample, has_gradient: bool
) -> Float[Array, "*batch"]:
    return concentration_value(index, _RankedRows(sample, by=RANK))


def concentration_slopes_by_block(
    index: RankConcentration, sample: Sample
) -> Float[Array, "*batch length"]:
    ranked = _RankedRows(sample, by=RANK)
    return ranked.in_place(concentration_slopes(index, ranked))


def quantile_slopes_by_match(
    index: QuantileQuotient, sample: Sample
) -> Float[Array, "*batch length"]:
    """The quantiles are found as for the estimate, and nothing is put back in place."""
    quantiles = Quantiles(sort(jax.tree.map(stop_gradient, sample)))
    top = quantiles.at(index.numerator)
    bottom = quantiles.at(index.denominator)

    def totals(*terms: Float[Array, "*batch length"]) -> list[Float[Array, "*batch 1"]]:
        return [term.sum(-1, keepdims=True) for term in terms]

    return quantile_slopes(sample, top, bottom, totals)
