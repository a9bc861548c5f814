"""The gradients of the indices of rank, from a sort of the values alone."""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Integer

from npri_jax._backends.common.gradients import slopes_of_ratio
from npri_jax._base.arrays.control import if_any, rowwise
from npri_jax._base.arrays.last_axis import add_up, dot
from npri_jax._base.arrays.library import Array, cast_like
from npri_jax._base.numerics.bernstein import draw_average
from npri_jax._base.numerics.elementary import or_one
from npri_jax._base.numerics.quadrature import gauss_rule
from npri_jax._core.samples.sample import Sample
from npri_jax._core.samples.sorting import sort_key
from npri_jax._indices.ginis.family import SpacingKernel
from npri_jax._indices.lorenz.bands import Shares
from npri_jax._indices.lorenz.curve import Band


def _search(
    ranked: Integer[jax.Array, " length"], keys: Integer[jax.Array, " length"]
) -> Integer[jax.Array, " length"]:
    """How many of the sorted keys lie below each key."""
    place = jnp.zeros(keys.shape, np.int32)
    span = len(ranked)
    while span > 1:
        half = span // 2
        probe = ranked.at[place + (half - 1)].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )
        place = jnp.where(probe < keys, place + half, place)
        span = span - half
    return place


def by_rank(
    function: Callable[[Array], Array], x: Float[Array, "*batch length"]
) -> Float[Array, "*batch length"]:
    """A function of each value's rank. Tied values get its mean over their ranks.

    A sort of the values alone and a search take XLA far less time than a sort that
    carries positions.
    """
    keys = sort_key(x)
    ranked = lax.sort(keys, is_stable=False)
    ranks = rowwise(_search, ranked, keys)

    def levelled(
        ranked: Integer[jax.Array, " length"], ranks: Integer[jax.Array, " length"]
    ) -> Float[Array, " length"]:
        places = jnp.arange(len(ranked), dtype=np.int32)
        # The search gives tied values the first of their ranks, so the totals go there.
        starts = lax.cummax(jnp.where(ranked == jnp.roll(ranked, 1), 0, places))
        ones = jnp.ones(len(places), x.dtype)
        terms = jnp.stack([function(places), ones], 1)
        sums = jnp.zeros((len(ranked), 2), x.dtype).at[starts].add(terms)
        return (sums[:, 0] / or_one(sums[:, 1]))[ranks]

    is_tied = ranked[..., 1:] == ranked[..., :-1]
    return if_any(
        is_tied, lambda: rowwise(levelled, ranked, ranks), lambda: function(ranks)
    )


def spacing_slopes_by_rank(
    kernel: SpacingKernel, sample: Sample
) -> Float[Array, "*batch length"] | None:
    """A value's slope is the weight of the spacing below it, less that of the next."""
    if sample.masses is not None:
        return None
    n = sample.length
    steps = kernel.coefficients[:-1] - kernel.coefficients[1:]

    def of_rank(rank: Integer[Array, "*shape"]) -> Float[Array, "*shape"]:
        below = cast_like(rank, sample.x)
        above = cast_like(n - 1 - rank, sample.x)
        if sample.unbiased:
            return draw_average(steps, below, above, n - 1, 1) * (kernel.order / n)
        # With replacement it is the integral of a polynomial over the observation's
        # share of the mass, which a Gauss rule gives exactly.
        nodes, weights, _ = gauss_rule((kernel.order + 1) // 2)
        terms = (
            weight * draw_average(steps, below + node, above + (1 - node), n)
            for node, weight in zip(nodes.tolist(), weights.tolist(), strict=True)
        )
        return add_up(terms) * (kernel.order / n)

    return slopes_of_ratio(by_rank(of_rank, sample.x), sample, kernel.order)


def share_slopes_by_rank(
    shares: Shares, sample: Sample
) -> Float[Array, "*batch length"] | None:
    """Without masses, a value counts by the part of its rank that lies in a band."""
    if sample.masses is not None:
        return None
    n = sample.length

    def overlaps(band: Band) -> Float[Array, "*batch length"]:
        def of_rank(rank: Integer[Array, "*shape"]) -> Float[Array, "*shape"]:
            # The first and last ranks reach past the curve's ends, so that slopes in an
            # edge that lies there are one-sided.
            lower = cast_like(jnp.where(rank == 0, -1, rank), sample.x)
            upper = cast_like(jnp.where(rank == n - 1, rank + 2, rank + 1), sample.x)
            edges = band.low * n, band.high * n
            return jnp.clip(upper, *edges) - jnp.clip(lower, *edges)

        return by_rank(of_rank, sample.x)

    in_part = overlaps(shares.band)
    in_base = jnp.ones_like(sample.x) if shares.base is None else overlaps(shares.base)
    part = dot(in_part, sample.x)[..., None]
    base = dot(in_base, sample.x)[..., None]
    return (in_part - part / or_one(base) * in_base) * (base > 0) / or_one(base)
