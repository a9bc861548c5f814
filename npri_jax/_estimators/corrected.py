"""Quenouille's bias-corrected estimate: n Î less n - 1 times the mean of the estimates
that lack one observation."""

import dataclasses

from npri_jax._estimators.wrapper import Wrapper
from npri_jax._numerics.arrays import at
from npri_jax._numerics.backend import Array, namespace
from npri_jax._protocol.effects import Effects
from npri_jax._protocol.functional import Functional, Needs, Statistic
from npri_jax._protocol.optional import HasCaveat, caveat_of
from npri_jax._samples.sample import Sample, weighted_sum


class _Statistic(Statistic):
    """Its effects are those of the uncorrected estimate, whose variance is the same to
    first order."""

    base: Statistic

    def value(self, sample: Sample) -> Array:
        # The centre of a bootstrap is the index of a population, which has no bias.
        if not sample.unbiased:
            return self.base.value(sample)
        return self.effects(sample, jackknife=True).estimate

    def effects(self, sample: Sample, jackknife: bool) -> Effects:
        estimate, values = self.base.effects(sample, True)
        is_still = sample.is_constant[..., None] | (at(sample.counts, slice(None)) == 0)
        correction = weighted_sum(
            namespace(values).where(is_still, 0, values), sample.float_counts
        )
        return Effects(
            estimate + correction,
            values if jackknife else self.base.effects(sample, False).values,
        )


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

    def caveat(self, sample: Sample) -> str | None:
        return caveat_of(self.base, sample)


def uncorrected(functional: Functional) -> Functional:
    """The functional whose sums an estimate takes."""
    return functional.base if isinstance(functional, Corrected) else functional
