"""The indices of rank, of each sample in a `Ranked`."""

from __future__ import annotations

import jax.numpy as jnp
from jaxtyping import Float

from npri_jax._backends.common.ranked import Ranked, part_within
from npri_jax._base.arrays.library import Array
from npri_jax._base.arrays.spans import in_span
from npri_jax._base.numerics.bernstein import draw_average
from npri_jax._base.numerics.elementary import or_one
from npri_jax._core.protocol.functional import Functional
from npri_jax._indices.ginis.family import SpacingKernel
from npri_jax._indices.lorenz.bands import Shares


def _over_pairs(ranked: Ranked, terms: Float[Array, "*batch length"]) -> Array:
    """The index of a pair kernel, whose sum over ordered pairs these terms are."""
    partners = jnp.broadcast_to(ranked.partners(), terms.shape)
    total, pairs = ranked.sums(terms, ranked.weighted(partners))
    return total / (2 * or_one(pairs) * ranked.means)


def spacing_value(kernel: SpacingKernel, ranked: Ranked) -> Array:
    """Summed over spacings, nothing cancels."""
    c = kernel.coefficients
    rows = ranked.rows
    from_here = ranked.after + rows.every_mass
    if kernel.order == 2:
        # The kernel is c₀ min + c₁ |x₁ - x₂|. A value is the least in its pairs with
        # later ones, both ways round, and in those at its own position.
        itself = in_span(rows.weights, slice(None)) * int(rows.unbiased)
        no_lower = 2 * ranked.after + (rows.every_mass - itself)
        minima = ranked.weighted(rows.x * no_lower)
        distances = 2 * ranked.spacings * ranked.before * from_here
        return _over_pairs(ranked, c[0] * minima + c[1] * distances)
    step = int(rows.unbiased)
    # A sample that is too short has no estimate, but must stay finite.
    size = jnp.maximum(ranked.mass, step * kernel.order)
    below = jnp.broadcast_to(ranked.before, from_here.shape)
    multiples = draw_average(c, below, from_here, size, step)
    (average,) = ranked.sums(ranked.spacings * multiples)
    return average / (kernel.order * ranked.means)


def share_value(shares: Shares, ranked: Ranked) -> Array:
    amounts = ranked.weighted(ranked.rows.x)
    held = (
        amounts * part_within(band, ranked.before, ranked.after, ranked.mass)
        for band in (shares.band, shares.base)
    )
    ratio = shares.ratio(*ranked.sums(*held))
    return jnp.where(ranked.is_constant, shares.at_equality(ratio), ratio)


def concentration_value(index: Functional, ranked: Ranked) -> Array:
    below, above = ranked.around_ties()
    # The scores sum to zero, so centring changes nothing but keeps the digits.
    centred = ranked.weighted(ranked.rows.x - ranked.mean)
    values = _over_pairs(ranked, 2 * centred * (below - above))
    return jnp.where(ranked.is_constant, 0, values)
