"""The smoothed coefficient of variation."""

from __future__ import annotations

from typing import ClassVar, final

from jaxtyping import Float, Inexact

from npri_jax._base.arrays.library import Array
from npri_jax._base.numerics.elementary import quotient
from npri_jax._indices.base import RISES
from npri_jax._indices.pairs.family import FixedSmoothIndex, fixed_kernel


def scv(
    a: Float[Array, "*#shape"], b: Float[Array, "*#shape"]
) -> Float[Array, "*#shape"]:
    """(a - b)² / (a + b)."""
    difference = a - b
    return difference * quotient(difference, a + b)


def _under_gamma(shape: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    return 1 / (2 * shape + 1)


@final
class SCV(FixedSmoothIndex):
    """The smoothed coefficient of variation: g = (x₁ - x₂)² / (x₁ + x₂), C = 1. Under
    gamma, 1 / (2α + 1).

    It is not the squared coefficient of variation, which is twice
    `GeneralizedEntropy(2)`.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.SCV(), [1, 3]))
        0.25

    References:
        Vila, Saulo and Quintino, *Unbiased estimation of normalized scale-invariant
        indices under the gamma distribution*.
    """

    _name = "scv"
    _reading = (
        "How unevenly two people split their joint amount. It is no coefficient of "
        f"variation. {RISES}"
    )

    bound: ClassVar[float] = 1.0
    _kernel = fixed_kernel(scv, _under_gamma)
