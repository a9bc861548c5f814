"""The Indicator index."""

from __future__ import annotations

from typing import ClassVar, final

from jaxtyping import Float

from npri_jax._base.arrays.library import Array, Real
from npri_jax._base.arrays.parameters import checked_above, is_above, number_text
from npri_jax._indices.base import Index
from npri_jax._indices.kernels import kernel_facts
from npri_jax._indices.pairs.threshold import ThresholdKernel


@final
class Indicator(Index):
    """g = (x₁ + x₂) if x₁ / (x₁ + x₂) ≤ c and 0 otherwise, for c > 0; C = 1. Under
    gamma, I_c(α, α).

    The kernel is averaged over both permutations of its arguments. An estimate is a
    step function of c, so its gradient in c is zero; the population value is smooth in
    c.

    Args:
        c: The threshold on one member's share of a pair's sum.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.Indicator(0.3), [3, 7]))
        0.5

    References:
        Vila, Saulo and Quintino, *Unbiased estimation of normalized scale-invariant
        indices under the gamma distribution*.
    """

    c: Float[Array, ""]
    order: ClassVar[int] = 2
    bound: ClassVar[float] = 1.0

    def __init__(self, c: Real) -> None:
        self.c = checked_above("Indicator's c", c)

    def __str__(self) -> str:
        return f"indicator:{number_text(self.c)}"

    def _functional(self) -> ThresholdKernel:
        low = (self.c >= 0.5).astype(self.c.dtype) / 2
        facts = kernel_facts(
            2,
            range=(low, low + 0.5),
            takes_zeros=True,
            is_valid=is_above(self.c),
            is_monotone=True,
        )
        return ThresholdKernel(self.c, facts=facts)
