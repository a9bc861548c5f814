"""Quenouille's bias-corrected estimate.

It is n Î, less n - 1 times the mean of the estimates that lack one observation. That is
Î plus the total of the jackknife's effects.
"""

from __future__ import annotations

import dataclasses

from jaxtyping import Float

from npri_jax._base.arrays.library import Array
from npri_jax._base.errors import InputError
from npri_jax._core.protocol.effects import Effects, zero_where_idle
from npri_jax._core.protocol.functional import Functional, Needs, Statistic
from npri_jax._core.protocol.optional import HasCaveat, caveat_of
from npri_jax._core.samples.sample import Sample, weighted_sum
from npri_jax._core.sums.combinations import MAX_EVALUATIONS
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


def _require_few_deletions(length: int, resamples: int) -> None:
    if length**2 * max(resamples, 1) > MAX_EVALUATIONS:
        times = f", in each of {resamples:,} resamples," if resamples else ""
        raise InputError(
            f"The jackknife estimator evaluates this index without each of {length:,} "
            f"observations{times} which is past the limit of "
            f'{MAX_EVALUATIONS:.1e} values. Use "plug-in", whose bias is of order 1 / '
            "n."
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

    def cost(self, length: int) -> int:
        deletions = 2 if self.facts.has_closed_effects else length
        return deletions * self.base.cost(length)

    def require_feasible(
        self, sample: Sample, resamples: int = 0, deleting: bool = False
    ) -> None:
        if not self.facts.has_closed_effects:
            _require_few_deletions(sample.length, resamples)
        self.base.require_feasible(sample, resamples, deleting=True)

    def can_leave_range(self, sample: Sample) -> bool:
        return sample.unbiased

    def caveat(self, sample: Sample) -> str | None:
        return caveat_of(self.base, sample)


def uncorrected(functional: Functional) -> Functional:
    """The functional whose sums an estimate takes."""
    return functional.base if isinstance(functional, Corrected) else functional
