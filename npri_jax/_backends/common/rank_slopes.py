"""The gradients of the indices of rank, in the order of a `Ranked`.

A run of tied values is taken as one block, whose slope they share in proportion to
their masses.
"""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Float

from npri_jax._backends.common.ranked import Ranked, part_within
from npri_jax._base.arrays.library import Array, Real, stop_gradient
from npri_jax._base.numerics.bernstein import draw_average_slope
from npri_jax._base.numerics.elementary import or_one
from npri_jax._core.protocol.functional import Functional
from npri_jax._core.samples.sample import Sample
from npri_jax._indices.ginis.family import SpacingKernel
from npri_jax._indices.lorenz.bands import Shares


def _of_ratio(
    ranked: Ranked, slopes: Float[Array, "*batch length"], scale: Real, order: int
) -> Float[Array, "*batch length"]:
    """The gradient of U / (m × mean), where U's is the masses × `slopes` / `scale`.

    U is homogeneous of degree one, so Σ x ∂U/∂x = U (Euler), and U need not be summed.
    """
    (average,) = ranked.totals(ranked.weighted(slopes) * ranked.rows.x)
    centred = slopes - average / (ranked.mass * ranked.mean)
    return ranked.weighted(centred / (scale * order * ranked.mean))


def _pair_slopes(
    level: Real, spread: Real, ranked: Ranked
) -> Float[Array, "*batch length"]:
    """Of the kernel `level` × (x₁ + x₂) / 2 + `spread` × (higher - lower by rank)."""
    below, above = ranked.around_ties()
    partners = ranked.partners()
    pairs = ranked.mass * partners
    if ranked.rows.unbiased and ranked.rows.weights is not None:
        (pairs,) = ranked.totals(ranked.weighted(partners))
    slopes = level * partners + 2 * spread * (below - above)
    return _of_ratio(ranked, slopes, or_one(pairs), order=2)


def spacing_slopes(
    kernel: SpacingKernel, ranked: Ranked
) -> Float[Array, "*batch length"]:
    """A block's slope is the weight of the spacing below it, less that of the next."""
    c = kernel.coefficients
    if kernel.order == 2:
        # c₀ min + c₁ |x₁ - x₂|, where min = (x₁ + x₂ - |x₁ - x₂|) / 2.
        return _pair_slopes(c[0], c[1] - c[0] / 2, ranked)
    below, above = ranked.around_ties()
    step = int(ranked.rows.unbiased)
    size = jnp.maximum(ranked.mass, step * kernel.order)
    slopes = -draw_average_slope(c, below, above, size, step)
    return _of_ratio(ranked, slopes, 1, kernel.order)


def concentration_slopes(
    index: Functional, ranked: Ranked
) -> Float[Array, "*batch length"]:
    return _pair_slopes(0, 1, ranked)


def share_slopes(shares: Shares, ranked: Ranked) -> Float[Array, "*batch length"]:
    """A value counts by the part of its block that lies in a band."""
    below, above = ranked.around_ties()
    in_part, in_base = (
        ranked.weighted(part_within(band, below, above, ranked.mass))
        for band in (shares.band, shares.base)
    )
    part, base = ranked.totals(in_part * ranked.rows.x, in_base * ranked.rows.x)
    return jnp.where(base > 0, in_part - part / or_one(base) * in_base, 0) / or_one(
        base
    )


def quantile_slopes(
    rows: Sample,
    top: Float[Array, "*#batch #length"],
    bottom: Float[Array, "*#batch #length"],
    totals: Callable[..., list[Array]],
) -> Float[Array, "*batch length"]:
    """Of top / bottom. Each moves with the values that equal it, sorted or not."""
    at_top, at_bottom = (
        jnp.where(rows.x == quantile, rows.every_mass, 0) for quantile in (top, bottom)
    )
    moves = rows.x - stop_gradient(rows.x)
    sums = totals(at_top, at_bottom, at_top * moves, at_bottom * moves)
    of_top, of_bottom = map(or_one, sums[:2])
    # These add zero, and give the quantiles the slopes that second derivatives need.
    top = stop_gradient(top) + sums[2] / of_top
    bottom = stop_gradient(bottom) + sums[3] / of_bottom
    slopes = at_top / of_top - top / or_one(bottom) * (at_bottom / of_bottom)
    return jnp.where(bottom > 0, slopes, 0) / or_one(bottom)
