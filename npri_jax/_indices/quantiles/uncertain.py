"""How well a sample knows its quantiles."""

from __future__ import annotations

from typing import NamedTuple

from jaxtyping import Bool, Float

from npri_jax._base.arrays.library import (
    Array,
    cast_like,
    namespace,
    stop_gradient,
)
from npri_jax._base.numerics.elementary import or_one
from npri_jax._core.samples.quantiles import Quantiles
from npri_jax._core.samples.sample import weighted_sum
from npri_jax._indices.quantiles.woodruff import woodruff_window


class Leeway(NamedTuple):
    """The least and the greatest that a population's quantile may be."""

    low: Float[Array, "*batch 1"]
    high: Float[Array, "*batch 1"]


class UncertainQuantiles(Quantiles):
    """With their influences, and the leeway that ties leave them."""

    def _middle(self, value: Float[Array, "*batch 1"]) -> Float[Array, "*batch 1"]:
        """The fraction that lies below a value, with half of those who have it."""
        sample = self.sample
        signs = stop_gradient(namespace(value).sign(value - sample.x))
        balance = weighted_sum(signs, sample.masses)[..., None]
        return (1 + balance / sample.total_mass) / 2

    def slope(
        self, fraction: Float[Array, ""], quantile: Float[Array, "*batch 1"]
    ) -> Float[Array, "*batch 1"]:
        """Of the quantile function: one over the density.

        Incomes' quantiles bend upwards, so a chord would be too steep. That of their
        logs is nearer the truth, and is taken if the window holds no zero or debt.
        """
        xp = namespace(quantile)
        least, greatest = map(self.at, woodruff_window(self.sample, fraction))
        # The chord ends at two values, which lie a little off the window's own ends.
        width = self._middle(greatest) - self._middle(least)
        rise = greatest - least
        by_logs = quantile * xp.log1p(rise / or_one(least))
        return xp.where(least > 0, by_logs, rise) / or_one(width)

    def influence(
        self, fraction: Float[Array, ""], quantile: Float[Array, "*batch 1"]
    ) -> Float[Array, "*batch length"]:
        """By position, (p - whether it lies below the quantile) over the density."""
        sample = self.sample
        is_below = cast_like(sample.x < quantile, sample.x)
        is_tied = cast_like(sample.x == quantile, sample.x)
        below = weighted_sum(is_below, sample.masses)[..., None]
        tied = weighted_sum(is_tied, sample.masses)[..., None]
        # The values at the quantile lie partly below it, so that just the fraction p
        # does. Then the influences sum to zero, and ties are treated alike.
        part = (fraction * sample.total_mass - below) / or_one(tied)
        return self.slope(fraction, quantile) * (fraction - is_below - part * is_tied)

    def _is_tied(self, value: Float[Array, "*batch 1"]) -> Bool[Array, "*batch 1"]:
        sample = self.sample
        is_equal = cast_like(sample.x == value, sample.x)
        return weighted_sum(is_equal, sample.float_counts)[..., None] > 1

    def has_ties_near(self, fraction: Float[Array, ""]) -> Bool[Array, "*batch 1"]:
        """Whether the quantile, or an end of its window, is several people's value."""
        least, greatest = woodruff_window(self.sample, fraction)
        ties = [self._is_tied(self.at(one)) for one in (least, fraction, greatest)]
        return ties[0] | ties[1] | ties[2]

    def window(self, fraction: Float[Array, ""], times: float) -> Leeway:
        """The values at the ends of a window so many `times` as wide as Woodruff's."""
        return Leeway(*map(self.at, woodruff_window(self.sample, fraction, times)))

    def step(self, fraction: Float[Array, ""]) -> Leeway:
        """The values next to the quantile, on which another sample's might fall.

        Towards one that is out of reach it goes only half way, as rounding does.
        """
        x = self.sample.x
        xp = namespace(x)
        quantile = self.at(fraction)
        # An absent position holds the largest value, and so adds no other.
        before = xp.where(x < quantile, x, x[..., :1]).max(-1, keepdims=True)
        after = xp.where(x > quantile, x, x[..., -1:]).min(-1, keepdims=True)
        # Twice as wide, since clusters can double an error.
        within_reach = self.window(fraction, times=2)
        return Leeway(
            xp.clip(within_reach.low, before, (before + quantile) / 2),
            xp.clip(within_reach.high, (quantile + after) / 2, after),
        )
