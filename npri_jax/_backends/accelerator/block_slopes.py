"""The gradients of the indices of rank: one sort, one scan for the ties, one scatter.

They have no branch, and take counts and weights in the same passes.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Float

from npri_jax._backends.common.ranked import (
    Ranked,
    has_rank_formulas,
    pair_slopes,
    quantile_slopes,
    share_slopes,
    sorted_by,
    spacing_slopes,
)
from npri_jax._families.concentration import RankConcentration
from npri_jax._families.quantiles import QuantileQuotient, Quantiles
from npri_jax._families.shares import Shares
from npri_jax._families.spacings import SpacingKernel
from npri_jax._numerics.arrays import sum_before
from npri_jax._numerics.backend import Array, cast_like, stop_gradient
from npri_jax._samples.covariates import RANK
from npri_jax._samples.sample import Sample
from npri_jax._samples.sorting import sort, sort_key


def _row_totals(
    *terms: Float[Array, "*batch length"],
) -> list[Float[Array, "*batch 1"]]:
    return [term.sum(-1, keepdims=True) for term in terms]


class _RankedRows(Ranked):
    """Each row of a batch is a sample. An absent position has no mass, so it may lie
    anywhere."""

    def __init__(self, sample: Sample, by: str | None = None) -> None:
        ranks = sample.x if by is None else sample.covariates[by]
        (keys,), self.order, self.rows = sorted_by([sort_key(ranks)], sample)
        self.differs = keys[..., 1:] != keys[..., :-1]
        self.mass = sample.total_mass
        self.mean = sample.mean[..., None]
        masses = self.rows.masses
        if masses is None:
            places = jnp.arange(sample.length)
            self.before = cast_like(places, sample.x)
            self.after = cast_like(sample.length - 1 - places, sample.x)
        else:
            # One scan takes both directions.
            self.before, backwards = sum_before(jnp.stack([masses, masses[..., ::-1]]))
            self.after = backwards[..., ::-1]

    def totals(
        self, *terms: Float[Array, "*batch length"]
    ) -> list[Float[Array, "*batch 1"]]:
        return _row_totals(*terms)


def spacing_slopes_by_block(
    kernel: SpacingKernel, sample: Sample
) -> Float[Array, "*batch length"] | None:
    if not has_rank_formulas(kernel, sample):
        return None
    ranked = _RankedRows(sample)
    return ranked.in_place(spacing_slopes(kernel, ranked))


def share_slopes_by_block(
    shares: Shares, sample: Sample
) -> Float[Array, "*batch length"]:
    ranked = _RankedRows(sample)
    return ranked.in_place(share_slopes(shares, ranked))


def concentration_slopes_by_block(
    index: RankConcentration, sample: Sample
) -> Float[Array, "*batch length"]:
    ranked = _RankedRows(sample, by=RANK)
    return ranked.in_place(pair_slopes(0, 1, ranked))


def quantile_slopes_by_match(
    index: QuantileQuotient, sample: Sample
) -> Float[Array, "*batch length"]:
    """The quantiles are found as for the estimate, and nothing is put back in place."""
    quantiles = Quantiles(sort(jax.tree.map(stop_gradient, sample)))
    top = quantiles.at(index.numerator)
    bottom = quantiles.at(index.denominator)
    return quantile_slopes(sample, top, bottom, _row_totals)
