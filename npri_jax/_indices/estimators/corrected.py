"""Quenouille's bias-corrected estimate.

It is n Î, less n - 1 times the mean of the estimates that lack one observation. That is
Î plus the total of the jackknife's effects.
"""

from __future__ import annotations

import dataclasses

from jaxtyping import Float

from npri_jax._base.arrays.library import Array
from npri_jax._core.protocol.effects import Effects, zero_where_idle
from npri_jax._core.protocol.functional import Functional, Needs, Statistic
from npri_jax._core.protocol.optional import HasCaveat, caveat_of
from npri_jax._core.samples.sample import Sample, weighted_sum
from npri_jax._indices.estimators.wrapper import Wrapper


class _Statistic(Statistic):
    """Its effects are its base's, whose variance is the same to first order."""

    base: Statistic

    def value(self, sample: Sample) -> Float[Array, "*batch"]:
        # The centre of a bootstrap is the index of a population, which has no bias.
        if not sample.unbiased:
            return self.base.value(sample)
        return self.effects(sample, jackknife=True).estimate

    def effects(self, sample: Sample, jackknife: bool) -> Effects:
        estimate, values = self.base.effects(sample, jackknife=True)
        correction = weighted_sum(zero_where_idle(values, sample), sample.float_counts)
        if not jackknife:
            values = self.base.effects(sample, jackknife=False).values
        return Effects(estimate + correction, values)


class Corrected(Wrapper, HasCaveat):
    @classmethod
    def of(cls, base: Functional) -> "Corrected":
        facts = dataclasses.replace(
            base.facts, least_n=base.facts.least_n + 1, is_u_statistic=False
        )
        return cls(base, facts=facts)

    @property
    def needs(self) -> Needs:
        return self.base.needs

    def bind(self, sample: Sample, resampling: bool = False) -> Statistic:
        return _Statistic(self.base.bind(sample, resampling))

    def can_leave_range(self, sample: Sample) -> bool:
        return sample.unbiased

    def caveat(self, sample: Sample) -> str | None:
        return caveat_of(self.base, sample)


def uncorrected(functional: Functional) -> Functional:
    """The functional whose sums an estimate takes."""
    return functional.base if isinstance(functional, Corrected) else functional
