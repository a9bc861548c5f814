"""The gradients of the indices of rank, from the mass on either side of each value.

The formulas serve the rows of a batch and the groups of one vector alike. A run of tied
values is taken as one block, whose slope they share in proportion to their masses.
"""

from __future__ import annotations

import abc
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Integer, Num

from npri_jax._backends.common.thresholds import LARGEST_FUSED_ORDER
from npri_jax._families.lorenz import Band
from npri_jax._families.shares import Shares
from npri_jax._families.spacings import SpacingKernel
from npri_jax._numerics.backend import Array, Real, cast_like, stop_gradient
from npri_jax._numerics.bernstein import draw_average_slope
from npri_jax._numerics.elementary import or_one
from npri_jax._samples.sample import Sample
from npri_jax._samples.sorting import unpermuted
from npri_jax._samples.ties import run_ends


class Ranked(abc.ABC):
    """Samples in the order of their values, or of some other ranks.

    An array here has a place for each position, or broadcasts as if it had.
    """

    rows: Sample
    order: Integer[Array, "*batch length"]
    """Where each position came from."""
    differs: Bool[Array, "*batch steps"]
    """Whether each position and the next are in different runs of ties."""
    before: Float[Array, "*#batch length"]
    """The mass of the earlier positions of the same sample."""
    after: Float[Array, "*#batch length"]
    mass: Float[Array, "*#batch #length"]
    mean: Float[Array, "*#batch #length"]

    @abc.abstractmethod
    def totals(
        self, *terms: Float[Array, "*batch length"]
    ) -> list[Float[Array, "*batch #length"]]:
        """At each position, the sums over its sample."""

    def weighted(self, terms: Float[Array, "..."]) -> Float[Array, "..."]:
        masses = self.rows.masses
        return terms if masses is None else terms * masses

    def around_ties(
        self,
    ) -> tuple[Float[Array, "*batch length"], Float[Array, "*batch length"]]:
        """The mass of the lower ranks, and that of the higher ones."""
        start, stop = run_ends(self.differs)

        def at(
            masses: Float[Array, "*#batch length"], places: Integer[Array, "... length"]
        ) -> Float[Array, "... length"]:
            whole = jnp.broadcast_to(masses, places.shape)
            return jnp.take_along_axis(whole, places, -1, mode="promise_in_bounds")

        return at(self.before, start), at(self.after, stop - 1)

    def partners(self) -> Float[Array, "*#batch #length"]:
        """The mass that an observation is paired with."""
        rows = self.rows
        if not rows.unbiased or rows.weights is None:
            return self.mass - int(rows.unbiased)
        # The whole less its own weight would cancel, if that is nearly all.
        return self.before + self.after + (rows.every_mass - rows.weights)

    def in_place(
        self, values: Float[Array, "*batch length"]
    ) -> Float[Array, "*batch length"]:
        """Back in the order of the input."""
        return unpermuted(values, self.order)


def sorted_by(
    keys: list[Num[Array, "*batch length"]], sample: Sample
) -> tuple[list[Array], Integer[Array, "*batch length"], Sample]:
    """The keys in their order, the permutation to it, and the sample after that."""
    places = lax.broadcasted_iota(np.int32, sample.x.shape, sample.x.ndim - 1)
    *keys, order = lax.sort([*keys, places], num_keys=len(keys), is_stable=False)

    def moved(values: Num[Array, "... length"] | None) -> Array | None:
        if values is None:
            return None
        whole = jnp.broadcast_to(values, order.shape)
        return jnp.take_along_axis(whole, order, -1, mode="promise_in_bounds")

    x, counts, weights = map(moved, (sample.x, sample.counts, sample.weights))
    assert x is not None
    rows = Sample(x, counts, weights, unbiased=sample.unbiased, repeats=sample.repeats)
    return keys, order, rows


def has_rank_formulas(kernel: SpacingKernel, sample: Sample) -> bool:
    """Distinct observations of unequal weight have them only for pairs."""
    are_alike = sample.weights is None or not sample.unbiased
    return kernel.order == 2 or (are_alike and kernel.order <= LARGEST_FUSED_ORDER)


def _of_ratio(
    ranked: Ranked, slopes: Float[Array, "*batch length"], scale: Real, order: int
) -> Float[Array, "*batch length"]:
    """The gradient of U / (m × mean), where U's is the masses × `slopes` / `scale`.

    U is homogeneous of degree one, so Σ x ∂U/∂x = U (Euler), and U need not be summed.
    """
    (average,) = ranked.totals(ranked.weighted(slopes) * ranked.rows.x)
    centred = slopes - average / (ranked.mass * ranked.mean)
    return ranked.weighted(centred / (scale * order * ranked.mean))


def pair_slopes(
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
        return pair_slopes(c[0], c[1] - c[0] / 2, ranked)
    below, above = ranked.around_ties()
    step = int(ranked.rows.unbiased)
    # A sample that is too short has no estimate, but must stay finite.
    size = jnp.maximum(ranked.mass, step * kernel.order)
    slopes = -draw_average_slope(c, below, above, size, step)
    return _of_ratio(ranked, slopes, 1, kernel.order)


def part_within(
    band: Band | None,
    below: Float[Array, "*#shape"],
    above: Float[Array, "*#shape"],
    mass: Float[Array, "*#shape"],
) -> Float[Array, "*#shape"]:
    """Of a block with so much mass on each side, the fraction that lies in a band."""
    if band is None:
        return jnp.ones_like(below)
    start = band.low * mass
    stop = band.high * mass
    through = mass - above
    # The first and last blocks reach past the curve's ends, so that slopes in an edge
    # that lies there are one-sided.
    lower = jnp.where(below > 0, below, -mass)
    upper = jnp.where(above > 0, through, 2 * mass)
    overlap = jnp.clip(upper, start, stop) - jnp.clip(lower, start, stop)
    smooth = overlap / or_one(through - below)

    # That quotient would round away a small mass, so a block wholly inside gives 1. As
    # in `LorenzCurve.overlaps`, a sliver that is only rounding gives 0.
    is_whole = (
        (below >= start) & (through <= stop) & ((band.high == 1) | (below < stop))
    )
    rounding = mass * (4 * float(np.finfo(below.dtype).eps))
    cut = smooth * cast_like(overlap > rounding, smooth)
    exact = jnp.where(is_whole, 1, cut)
    return stop_gradient(exact) + (smooth - stop_gradient(smooth))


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
