"""The entropies of traced groups of plain values on a CPU, in three scatters.

A scatter is a pass of its own on one core, and the general program makes five. Here the
values are not scaled, and no group is tested for being constant. Where either would
matter, the sums show it, and the general program takes over.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from npri_jax._backends.common.groups.of_sums import entropies_by_segment, with_slopes
from npri_jax._backends.common.groups.programs import (
    GroupEstimates,
    GroupProgram,
    RawGroups,
    checked_estimates,
)
from npri_jax._backends.common.groups.segments import IN_RANGE, ByGroup
from npri_jax._backends.cpu.thresholds import GROUP_TILE, MANY_GROUP_TILES
from npri_jax._base.arrays.control import if_any
from npri_jax._base.arrays.library import Array, cast_like, is_double
from npri_jax._base.arrays.varying import fori_loop
from npri_jax._base.numerics.elementary import or_one
from npri_jax._core.samples.sample import Sample
from npri_jax._indices.entropies.generalized import AdditiveEntropy

_LARGEST_MEAN = 1e30
"""Up to this, and down to its reciprocal, nothing leaves the range of float32."""


def _add_in_tiles(
    terms: Callable[[Array, Array], Array], given: RawGroups
) -> Float[Array, " groups"]:
    """The totals of `terms(values, codes)`, in float64.

    XLA stores all the terms of a scatter before it adds them, and those of a tile stay
    in the cache.
    """
    x = given.raw.x
    tiles, left_over = divmod(len(x), GROUP_TILE)

    def add(start: int | Array, size: int, sums: jax.Array) -> jax.Array:
        values, codes = (
            lax.dynamic_slice_in_dim(a, start, size, allow_negative_indices=False)
            for a in (x, given.codes)
        )
        return sums.at[codes].add(terms(values, codes).astype(sums.dtype), **IN_RANGE)

    sums = add(len(x) - left_over, left_over, jnp.zeros(given.n_groups + 1, np.float64))
    return fori_loop(
        np.int32(tiles), lambda i, sums: add(i * GROUP_TILE, GROUP_TILE, sums), sums
    )


def _moments(index: AdditiveEntropy, given: RawGroups) -> list[Float[Array, " groups"]]:
    """By group: the size, the mean and the entropy, which a bad value makes NaN."""
    x = given.raw.x
    places = given.n_groups + 1

    def scattered(terms: Array, dtype: type[np.number]) -> jax.Array:
        zeros = jnp.zeros(places, dtype)
        return zeros.at[given.codes].add(terms.astype(dtype), **IN_RANGE)

    # Added one at a time, a million terms would keep three digits of float32.
    with jax.enable_x64(True):
        n = scattered(jnp.ones_like(given.codes), np.int32)
        mean = (scattered(x, np.float64) / or_one(n)).astype(x.dtype)

        def phi(values: Array, codes: Array) -> Float[Array, " tile"]:
            ratios = values / ByGroup(codes, places).each(mean)
            terms = index.terms(ratios, shift=cast_like(0, x))
            return jnp.where(ratios >= 0, terms, np.nan)

        g = _add_in_tiles(phi, given) / or_one(n)
        return [n.astype(x.dtype), mean, g.astype(x.dtype)]


def entropies_in_tiles(index: AdditiveEntropy, raw: Sample) -> GroupProgram | None:
    if len(jax.tree.leaves(raw)) > 1 or raw.length < MANY_GROUP_TILES * GROUP_TILE:
        return None
    general = entropies_by_segment(index, raw)

    def program(given: RawGroups) -> GroupEstimates:
        if given.rules.nan_policy == "omit":
            given = given._replace(
                codes=jnp.where(jnp.isnan(given.raw.x), given.n_groups, given.codes)
            )
        n, mean, g = _moments(index, given)
        is_a_group = jnp.arange(given.n_groups + 1) < given.n_groups
        may_be_valid = (mean > 0) & (n >= given.rules.minimum) & is_a_group
        valid = may_be_valid & ~jnp.isnan(g)

        # The mean of a constant group can be off by as many roundings as it has rows.
        roundings = (n if is_double(g) else 1) + 4
        noise = (roundings * float(np.finfo(g.dtype).eps)) ** 2
        may_be_constant = (g != 0) & (g < noise)
        is_in_range = (mean < _LARGEST_MEAN) & (mean > 1 / _LARGEST_MEAN)
        is_doubtful = may_be_valid & (may_be_constant | ~is_in_range)

        def slopes() -> Float[Array, " n"]:
            """By the formula of `entropies_by_segment`."""
            each = ByGroup(given.codes, given.n_groups + 1).each
            no_shift = cast_like(0, g)
            ratios = given.raw.x / each(mean)
            _, phi_slopes = with_slopes(lambda r: index.terms(r, no_shift), ratios)
            return (phi_slopes - each(index.alpha * g)) * each(1 / (n * mean))

        quick = checked_estimates(given, valid, index.facts.is_valid, g, slopes)
        return GroupEstimates(
            if_any(is_doubtful, lambda: general(given).values, lambda: quick.values),
            lambda: if_any(is_doubtful, lambda: general(given).slopes(), quick.slopes),
        )

    return program
