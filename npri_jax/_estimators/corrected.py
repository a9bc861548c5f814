"""Quenouille's bias-corrected estimate: n Î less n - 1 times the mean of the estimates
that lack one observation."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import Partial

from npri_jax._estimators.wrapper import Wrapper
from npri_jax._families.protocol import Effects, Functional, Statistic
from npri_jax._numerics.arrays import at
from npri_jax._numerics.backend import Array, T, like, namespace
from npri_jax._samples.columns import Columns
from npri_jax._samples.sample import Sample, weighted_sum


class _Statistic(NamedTuple):
    """Its effects are those of the uncorrected estimate, whose variance is the same to
    first order."""

    base: Statistic

    def value(self, sample: Sample) -> Array:
        return (
            self.effects(sample, True).estimate
            if sample.unbiased
            else self.base.value(sample)
        )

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


def _of_columns(
    whole: Callable[[Columns], Array],
    deleted: Callable[[Columns], Array],
    columns: Columns,
) -> Array:
    estimate = whole(columns)
    return estimate + like(columns.n - 1, estimate) * (estimate - deleted(columns))


class Corrected(Wrapper):
    @classmethod
    def of(cls, base: Functional, **own: Any) -> "Corrected":
        return super().of(base, takes_zeros=base.takes_zeros)

    @property
    def structure(self) -> Any:  # type: ignore[override]
        return self.base.structure

    @property
    def failure(self) -> str:  # type: ignore[override]
        return self.base.failure

    @property
    def least_n(self) -> int:
        return self.base.least_n + 1

    def bind(self, sample: Sample, resampling: bool = False) -> _Statistic:
        return _Statistic(self.base.bind(sample, resampling))

    def needs_sorting(self, sample: Sample) -> bool:
        return self.base.needs_sorting(sample)

    def has_kinks_on(self, sample: Sample) -> bool:
        return self.base.has_kinks_on(sample)

    def cost(self, length: int) -> int:
        return 2 * self.base.cost(length)

    def check(self, sample: Sample, resamples: int = 0, deleting: bool = False) -> None:
        self.base.check(sample, resamples, True)

    def resampled(
        self, sample: Sample, run: Callable[[Functional], T], is_rough: bool = False
    ) -> T:
        return self.base.resampled(
            sample, lambda base: run(dataclasses.replace(self, base=base)), is_rough
        )

    def caveat(self, sample: Sample) -> str | None:
        return self.base.caveat(sample)

    def for_columns(self, n: int, least: float, dtype: np.dtype) -> Partial | None:
        """In float32, n times a difference of estimates would have few digits."""
        deleted = self.base.deleting_columns(n, dtype) if dtype == np.float64 else None
        return (
            None
            if deleted is None
            else Partial(_of_columns, self.base.for_columns(n, least, dtype), deleted)
        )
