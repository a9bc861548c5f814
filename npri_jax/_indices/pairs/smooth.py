"""Pair kernels that are analytic in the logs of their arguments."""

import math
from typing import ClassVar, final

from npri_jax._indices.base import Index
from npri_jax._indices.kernels import kernel_facts
from npri_jax._indices.pairs import formulas
from npri_jax._indices.pairs.family import SmoothKernel

_FACTS = kernel_facts(2, range=(0.0, 1.0), takes_zeros=True, is_monotone=True)


class _FixedIndex(Index):
    """With no parameters."""

    order: ClassVar[int] = 2
    _kernel: ClassVar[SmoothKernel]

    def __str__(self) -> str:
        return type(self).__name__.lower()

    def _functional(self) -> SmoothKernel:
        return self._kernel


@final
class SCV(_FixedIndex):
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

    bound: ClassVar[float] = 1.0
    _kernel = SmoothKernel(formulas.scv, (), formulas.scv_under_gamma, facts=_FACTS)


@final
class Product(_FixedIndex):
    """g = x₁ x₂ / (x₁ + x₂), C = ¼. It equals 1 - SCV, so it falls as inequality rises.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.Product(), [1, 3]))
        0.75

    References:
        Vila, Saulo and Quintino, *Unbiased estimation of normalized scale-invariant
        indices under the gamma distribution*.
    """

    bound: ClassVar[float] = 0.25
    _kernel = SmoothKernel(
        formulas.product, (), formulas.product_under_gamma, facts=_FACTS
    )


@final
class Shannon(_FixedIndex):
    """The entropy index: g = -Σ x_i log(x_i / (x₁ + x₂)), C = log 2. It falls as
    inequality rises.

    Under gamma, (ψ(2α + 1) - ψ(α + 1)) / log 2.

    It is not Theil's index, which is `Theil`.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.Shannon(), [1, 3]).round(6))
        0.811278

    References:
        Vila, Saulo and Quintino, *Unbiased estimation of normalized scale-invariant
        indices under the gamma distribution*.
    """

    bound: ClassVar[float] = math.log(2)
    _kernel = SmoothKernel(
        formulas.shannon, (), formulas.shannon_under_gamma, facts=_FACTS
    )
