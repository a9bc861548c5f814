"""The Lorenz curve of a weighted sample, which is linear between its points."""

from typing import Any, NamedTuple

import jax
import numpy as np

from npri_jax._numerics.arrays import (
    at,
    cumsum,
    dot,
    pick,
    search,
    shift_right,
    sum_after,
)
from npri_jax._numerics.backend import (
    Array,
    frozen,
    is_traced,
    like,
    namespace,
    numpy_rules,
)
from npri_jax._samples.sample import Sample


class Band(NamedTuple):
    """The part of a population between two fractions of it, poorest first."""

    low: Array
    high: Array


@jax.custom_jvp
def with_end_slopes(amount: Array, band: Band, least: Array, greatest: Array) -> Array:
    """`amount`, with a one-sided slope in an edge of the band that lies at an end of
    the curve.

    `least` and `greatest` are the curve's slopes at those ends. Where two of its pieces
    meet, the slope is their mean, which `clip` gives by halving each. At an end there
    is only one piece, and so it must count whole.
    """
    return amount


@with_end_slopes.defjvp
def _end_slopes(
    primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Array, Array]:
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
    return Band(
        *(xp.where((edge == 0) | (edge == 1), frozen(edge), edge) for edge in band)
    )


class LorenzCurve:
    """The generalized Lorenz curve of a sorted sample."""

    def __init__(self, sample: Sample) -> None:
        self.xp = namespace(sample.x)
        self.x = sample.x
        self.weight = at(sample.weights, slice(None))
        self.masses = like(1.0, sample.x) if sample.masses is None else sample.masses
        ranks = like(self.xp.arange(1, sample.length + 1), sample.x)
        self.upto = ranks if sample.masses is None else cumsum(sample.masses)
        self.mass = self.upto[..., -1:]
        self.rounding = frozen(self.mass) * (4 * float(np.finfo(sample.x.dtype).eps))

    def overlaps(self, band: Band) -> Array:
        """Each position's mass inside the band: all of it or none, but for the two that
        are cut."""
        xp = self.xp
        start = band.low * self.mass
        stop = band.high * self.mass
        before = shift_right(self.upto)
        smooth = xp.clip(self.upto, start, stop) - xp.clip(before, start, stop)
        is_inside = (xp.minimum(before, self.upto) >= start) & (
            xp.maximum(before, self.upto) <= stop
        )
        exact = xp.where(
            is_inside & ((band.high == 1) | (before < stop)),
            self.masses,
            smooth * (xp.abs(smooth) > self.rounding),
        )
        return exact if xp is np else frozen(exact) + (smooth - frozen(smooth))

    def amount(self, band: Band | None) -> Array:
        if band is None:
            return dot(self.x, self.masses * self.xp.ones_like(self.upto))[..., None]
        if not is_traced(band):
            return dot(self.x, self.overlaps(band))[..., None]
        amount = dot(self.x, self.overlaps(_still_at_the_ends(band)))[..., None]
        has_mass = self.masses != 0
        least = self.xp.where(has_mass, self.x, self.x[..., -1:]).min(-1, keepdims=True)
        greatest = self.xp.where(has_mass, self.x, self.x[..., :1]).max(
            -1, keepdims=True
        )
        return with_end_slopes(amount, band, least * self.mass, greatest * self.mass)

    def _quantile(self, fraction: Array) -> Array:
        """Between two observations, their midpoint."""
        sides = (
            pick(self.x, search(self.upto, fraction * self.mass + sign * self.rounding))
            for sign in (-1, 1)
        )
        return self.xp.where(
            fraction >= 1,
            self.x[..., -1:],
            self.xp.where(fraction <= 0, self.x[..., :1], sum(sides) / 2),
        )

    def slopes(self, band: Band | None) -> Array:
        """The amount's derivative in the log of each observation's weight."""
        if band is None:
            return self.weight * self.x
        low, high = map(self._quantile, band)
        return self.weight * (
            self.xp.clip(self.x, low, high) - (1 - band.high) * high - band.low * low
        )

    def _fall_below(self, fraction: Array) -> Array:
        """How far the amount below a fraction falls without each observation.

        The cut moves down if the observation lay above it, and else up. The curve's
        bend over that move is summed from the cut outwards, so that nothing cancels as
        n grows.
        """
        xp = self.xp
        x = self.x
        weight = self.weight
        cut = fraction * self.mass
        if xp is np and fraction in (0, 1):
            return weight * x * fraction
        level = pick(x, search(self.upto, cut))
        over = xp.maximum(x - level, 0)
        under = xp.maximum(level - x, 0)
        up = cut + (1 - fraction) * weight
        down = cut - fraction * weight
        top = search(self.upto, up)
        bottom = search(self.upto, down)
        top = xp.minimum(top, x.shape[-1] - 1)
        rise = pick(shift_right(cumsum(self.masses * over)), top) + (
            up - pick(shift_right(self.upto), top)
        ) * pick(over, top)
        sag = pick(sum_after(self.masses * under), bottom) + (
            pick(self.upto, bottom) - down
        ) * pick(under, bottom)
        fall = xp.minimum(
            fraction * weight * level - sag,
            weight * (x - (1 - fraction) * level) - rise,
        )
        return xp.where(fraction >= 1, weight * x, xp.where(fraction <= 0, 0, fall))

    def falls(self, band: Band | None) -> Array:
        return (
            self.weight * self.x
            if band is None
            else self._fall_below(band.high) - self._fall_below(band.low)
        )
