"""A sample's quantiles, and how well it knows them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from npri_jax._base.arrays.last_axis import pick, search
from npri_jax._base.arrays.library import (
    Array,
    cast_like,
    is_double,
    namespace,
    stop_gradient,
)
from npri_jax._base.numerics.elementary import or_one
from npri_jax._core.samples.sample import Sample, running_masses, weighted_sum
from npri_jax._indices.quantiles.woodruff import woodruff_window


class Leeway(NamedTuple):
    """The least and the greatest that a population's quantile may be."""

    low: Float[Array, "*batch 1"]
    high: Float[Array, "*batch 1"]


def cut_rounding(sample: Sample) -> float:
    """By what part of a cut a running sum may fall short, and still reach it.

    Without it, 0.1 × 30 would pass 3, and the quantile would be the fourth value.
    """
    eps = float(np.finfo(sample.x.dtype).eps)
    if sample.weights is None:
        return 2 * eps
    # Equal weights must give what none do. NumPy adds them one by one, which costs up
    # to n roundings. XLA adds them in blocks, and float32 has no digits to spare.
    return 2.0**20 * eps if is_double(sample.x) else 8 * eps


class Quantiles:
    """Of a sorted sample. Arguments and results have a trailing axis."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.upto = stop_gradient(running_masses(sample))[..., 1:]
        """The mass up to each position, and with it."""

    def at(self, fraction: Float[Array, "..."]) -> Float[Array, "*batch 1"]:
        """The least value at which the distribution function reaches this fraction."""
        xp = namespace(self.upto)
        cut = fraction * self.upto[..., -1:] * (1 - cut_rounding(self.sample))
        # At 0 that is the least value with any mass. `fmax` also replaces a NaN, which
        # would make no position.
        cut = xp.fmax(cut, float(np.finfo(cut.dtype).tiny))
        if self.sample.masses is None:
            # The running masses are 1, 2, .., n, and need no search.
            return pick(self.sample.x, xp.ceil(cut).astype(int) - 1)
        return pick(self.sample.x, search(self.upto, cut))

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
