"""What an estimator leaves to the index's own functional."""

from typing import Any, Self

from npri_jax._families.protocol import Functional
from npri_jax._numerics.backend import Array, Real
from npri_jax._populations import Law


class Wrapper(Functional):
    base: Functional

    @classmethod
    def of(cls, base: Functional, **own: Any) -> Self:
        return cls(
            base,
            range=base.range,
            is_valid=base.is_valid,
            is_monotone=base.is_monotone,
            **own,
        )

    @property
    def moment(self) -> Real:
        return self.base.moment

    @property
    def hides_tracers(self) -> bool:
        return self.base.hides_tracers

    def at_equality(self, reference: Array) -> Array:
        return self.base.at_equality(reference)

    def population_value(self, law: Law) -> Array:
        return self.base.population_value(law)

    def asymptotic_variance(self, law: Law) -> Array:
        return self.base.asymptotic_variance(law)
