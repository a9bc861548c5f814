"""The mean range of m values."""

from __future__ import annotations

from typing import ClassVar, final

import equinox as eqx

from npri_jax._base import limits as _limits
from npri_jax._base.arrays.parameters import whole_number
from npri_jax._indices.base import RISES, Index
from npri_jax._indices.ginis.family import (
    SpacingKernel,
    spacing_kernel,
    spacings_between,
)


@final
class MthGini(Index):
    """The m-th Gini index: g = x_(m) - x_(1), the range of m draws; C = 1.

    Args:
        m: The number of draws, from 2.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.MthGini(3), [1, 2, 5]).round(12))
        0.5

    References:
        Vila, Saulo and Quintino, *Unbiased estimation of normalized scale-invariant
        indices under the gamma distribution*.
    """

    _name = "mth-gini"
    _reading = f"The mean range among m people, over m times the mean. {RISES}"

    m: int = eqx.field(static=True)
    bound: ClassVar[float] = 1.0

    def __init__(self, m: int) -> None:
        self.m = whole_number("MthGini's m", m, 2, _limits.ORDER)

    @property
    def order(self) -> int:
        return self.m

    def _functional(self) -> SpacingKernel:
        return spacing_kernel(spacings_between(self.m, 1, self.m), is_monotone=True)
