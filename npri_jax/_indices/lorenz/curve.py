"""The Lorenz curve of a weighted sample, which is linear between its points."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from npri_jax._base.arrays.last_axis import (
    cumsum,
    dot,
    pick,
    search,
    shift_right,
    sum_after,
)
from npri_jax._base.arrays.library import (
    Array,
    cast_like,
    is_traced,
    known_all,
    namespace,
    stop_gradient,
    with_slope_of,
)
from npri_jax._base.arrays.scopes import numpy_rules
from npri_jax._base.arrays.spans import in_span
from npri_jax._core.samples.sample import Sample


class Band(NamedTuple):
    """The part of a population between two fractions of it, poorest first."""

    low: Float[Array, ""]
    high: Float[Array, ""]


@jax.custom_jvp
def with_end_slopes(
    amount: Float[Array, "*#shape"],
    band: Band,
    least: Float[Array, "*#shape"],
    greatest: Float[Array, "*#shape"],
) -> Float[Array, "*#shape"]:
    """`amount`, with a one-sided slope in an edge of the band that is at 0 or 1.

    `least` and `greatest` are the curve's slopes at those ends. Where two of its pieces
    meet, the slope is their mean, which `clip` gives by halving each. At an end there
    is only one piece, and so it must count whole.
    """
    return amount


@with_end_slopes.defjvp
def _end_slopes(
    primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Float[Array, "*#shape"], Float[Array, "*#shape"]]:
    _, band, least, greatest = primals
    on_amount, on_band, *_ = tangents
    with numpy_rules():  # a derivative's rule runs later, under the caller's own
        on_ends = (
            greatest * (band.high == 1) * on_band.high
            - least * (band.low == 0) * on_band.low
        )
        return with_end_slopes(*primals), on_amount + on_ends


def _still_at_the_ends(band: Band) -> Band:
    """The band, with no gradient in an edge that `with_end_slopes` takes care of."""
    xp = namespace(*band)

    def still(edge: Float[Array, "*#shape"]) -> Float[Array, "*#shape"]:
        return xp.where((edge == 0) | (edge == 1), stop_gradient(edge), edge)

    return Band(still(band.low), still(band.high))


class LorenzCurve:
    """The generalized Lorenz curve of a sorted sample."""

    def __init__(self, sample: Sample) -> None:
        self.xp = namespace(sample.x)
        self.x = sample.x
        self.weight = in_span(sample.weights, slice(None))
        self.masses = (
            cast_like(1.0, sample.x) if sample.masses is None else sample.masses
        )
        ranks = cast_like(self.xp.arange(1, sample.length + 1), sample.x)
        self.upto = ranks if sample.masses is None else cumsum(sample.masses)
        """The mass up to each position, and with it."""
        self.mass = self.upto[..., -1:]
        self.rounding = stop_gradient(self.mass) * (
            4 * float(np.finfo(sample.x.dtype).eps)
        )

    def overlaps(self, band: Band) -> Float[Array, "*batch length"]:
        """Each position's mass in the band: all or none, but for the two it cuts."""
        xp = self.xp
        start = band.low * self.mass
        stop = band.high * self.mass
        before = shift_right(self.upto)
        smooth = xp.clip(self.upto, start, stop) - xp.clip(before, start, stop)
        # That difference of running sums has the right gradient, but would round away a
        # small mass. So a position that lies wholly inside gives its own.
        # Replicate weights can be negative, so either end of it may be the lower.
        starts_inside = xp.minimum(before, self.upto) >= start
        stops_inside = xp.maximum(before, self.upto) <= stop
        is_not_beyond = (band.high == 1) | (before < stop)
        is_whole = starts_inside & stops_inside & is_not_beyond
        cut = smooth * (xp.abs(smooth) > self.rounding)
        return with_slope_of(xp.where(is_whole, self.masses, cut), smooth)

    def amount(self, band: Band | None) -> Float[Array, "*batch 1"]:
        """The total that a band holds or, with None, that all do."""
        xp = self.xp
        x = self.x
        if band is None:
            return dot(x, self.masses * xp.ones_like(self.upto))[..., None]
        if not is_traced(band):
            return dot(x, self.overlaps(band))[..., None]
        amount = dot(x, self.overlaps(_still_at_the_ends(band)))[..., None]
        has_mass = self.masses != 0
        least = xp.where(has_mass, x, x[..., -1:]).min(-1, keepdims=True)
        greatest = xp.where(has_mass, x, x[..., :1]).max(-1, keepdims=True)
        return with_end_slopes(amount, band, least * self.mass, greatest * self.mass)

    def quantile(self, fraction: Float[Array, "..."]) -> Float[Array, "*batch points"]:
        """Between two observations, to rounding, it is their midpoint."""
        xp = self.xp
        cut = fraction * self.mass
        below = pick(self.x, search(self.upto, cut - self.rounding))
        above = pick(self.x, search(self.upto, cut + self.rounding))
        quantile = xp.where(fraction <= 0, self.x[..., :1], (below + above) / 2)
        return xp.where(fraction >= 1, self.x[..., -1:], quantile)

    def slopes(self, band: Band | None) -> Float[Array, "*batch length"]:
        """The amount's derivative in the log of each observation's weight."""
        if band is None:
            return self.weight * self.x
        low, high = map(self.quantile, band)
        # A weight adds its value within the band, and moves both edges.
        within = self.xp.clip(self.x, low, high)
        return self.weight * (within - (1 - band.high) * high - band.low * low)

    def fall_below(
        self, fraction: Float[Array, "..."]
    ) -> Float[Array, "*batch length"]:
        """How far the amount below a fraction falls without each observation.

        The cut moves down if the observation lay above it, and else up. The curve's
        bend over that move is summed from the cut outwards, so that nothing cancels as
        n grows.
        """
        xp = self.xp
        x = self.x
        weight = self.weight
        cut = fraction * self.mass
        if known_all((fraction == 0) | (fraction == 1)):
            return weight * x * fraction
        level = pick(x, search(self.upto, cut))

        # For one that lay below: the curve's rise over its tangent, up to the new cut.
        over = xp.maximum(x - level, 0)
        up = cut + (1 - fraction) * weight
        top = xp.minimum(search(self.upto, up), x.shape[-1] - 1)
        of_whole_ones = pick(shift_right(cumsum(self.masses * over)), top)
        into_top = up - pick(shift_right(self.upto), top)
        rise = of_whole_ones + into_top * pick(over, top)
        if_below = weight * (x - (1 - fraction) * level) - rise

        # For one that lay above: the same, downwards.
        under = xp.maximum(level - x, 0)
        down = cut - fraction * weight
        bottom = search(self.upto, down)
        of_whole_ones = pick(sum_after(self.masses * under), bottom)
        into_bottom = pick(self.upto, bottom) - down
        sag = of_whole_ones + into_bottom * pick(under, bottom)
        if_above = fraction * weight * level - sag

        # The case that holds is always the smaller.
        fall = xp.minimum(if_above, if_below)
        return xp.where(fraction >= 1, weight * x, xp.where(fraction <= 0, 0, fall))

    def falls(self, band: Band | None) -> Float[Array, "*batch length"]:
        """How far the amount falls without each observation."""
        if band is None:
            return self.weight * self.x
        return self.fall_below(band.high) - self.fall_below(band.low)
