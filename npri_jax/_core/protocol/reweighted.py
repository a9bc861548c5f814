"""A statistic under other masses, which may leave it nothing but zeros.

A resample or a deletion can do that. No index of such a sample is defined, so it counts
as perfectly equal. That is decided here for every index, and no formula meets 0 / 0.
"""

from __future__ import annotations

import copy
import dataclasses

from jaxtyping import Bool, Float, Num

from npri_jax._base.arrays.library import Array, known_all, namespace, stop_gradient
from npri_jax._base.arrays.tree import remember
from npri_jax._core.protocol.effects import Effects
from npri_jax._core.protocol.functional import Functional, Statistic
from npri_jax._core.samples.sample import Sample


def standing_in(
    whole: Sample, resample: Sample, is_unusable: Bool[Array, "*batch"]
) -> Sample:
    """The resamples, with the whole sample's masses in the rows that are unusable.

    The estimates of those rows are dropped, but 0 / 0 would still reach a gradient.
    """
    xp = namespace(resample.x)

    def mended(
        own: Num[Array, "... length"] | None, of_whole: Num[Array, "... length"] | None
    ) -> Num[Array, "... length"] | None:
        # An array that all the resamples share has not emptied any of them.
        if own is None or own is of_whole or own.ndim <= is_unusable.ndim:
            return own
        stand_in = 1 if of_whole is None else of_whole.astype(own.dtype)
        return xp.where(is_unusable[..., None], stand_in, own)

    counts = mended(resample.counts, whole.counts)
    weights = mended(resample.weights, whole.weights)
    return dataclasses.replace(resample, counts=counts, weights=weights)


class Reweighted(Statistic):
    """A functional's statistic on reweightings of the `whole` sample."""

    functional: Functional
    statistic: Statistic
    whole: Sample

    def _without_empty_rows(
        self, resample: Sample
    ) -> tuple[Sample, Bool[Array, "*batch"]]:
        """The resamples that the statistic is given, and which are the true ones."""
        is_kept = resample.mean > 0
        if known_all(is_kept):
            return resample, is_kept
        # A closed form divides by the mean alone, or guards its own divisors. Any other
        # may divide by any sum, and needs other masses, which cost a pass over them.
        if self.functional.facts.has_closed_effects:
            usable = copy.copy(resample)
        else:
            usable = standing_in(self.whole, resample, ~is_kept)
        # A formula reads this positive mean in place of the resample's own.
        mean = namespace(is_kept).where(is_kept, resample.mean, self.whole.mean)
        remember(usable, "mean", mean)
        return usable, is_kept

    def _or_equality(
        self, estimates: Float[Array, "*#batch"], is_kept: Bool[Array, "*#batch"]
    ) -> Float[Array, "*#batch"]:
        if known_all(is_kept):
            return estimates
        at_equality = stop_gradient(self.functional.at_equality(estimates))
        return namespace(estimates).where(is_kept, estimates, at_equality)

    def value(self, sample: Sample) -> Float[Array, "*batch"]:
        usable, is_kept = self._without_empty_rows(sample)
        return self._or_equality(self.statistic.value(usable), is_kept)

    def effects(self, sample: Sample, jackknife: bool) -> Effects:
        usable, is_kept = self._without_empty_rows(sample)
        estimates, values = self.statistic.effects(usable, jackknife)
        if not known_all(is_kept):
            values = namespace(values).where(is_kept[..., None], values, 0)
        return Effects(self._or_equality(estimates, is_kept), values)
