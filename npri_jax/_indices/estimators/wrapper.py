"""What an estimator leaves to the index's own functional."""

from __future__ import annotations

from jaxtyping import Float

from npri_jax._base.arrays.library import Array
from npri_jax._core.protocol.functional import Functional, UnderLaw
from npri_jax._populations import Law


class Wrapper(Functional):
    base: Functional

    def at_equality(self, reference: Float[Array, "..."]) -> Float[Array, ""]:
        return self.base.at_equality(reference)

    def under(self, law: Law) -> UnderLaw:
        return self.base.under(law)
