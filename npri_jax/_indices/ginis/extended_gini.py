"""The mean gap between two ranks among m values."""

from __future__ import annotations

from typing import ClassVar, final

import equinox as eqx

from npri_jax._base import limits as _limits
from npri_jax._base.arrays.parameters import whole_number
from npri_jax._base.errors import InputError
from npri_jax._indices.base import Index
from npri_jax._indices.ginis.family import (
    SpacingKernel,
    spacing_kernel,
    spacings_between,
)


@final
class ExtendedGini(Index):
    """The extended m-th Gini index: g = x_(k) - x_(j) with 1 ≤ j < k ≤ m; C = 1.

    It is not Yitzhaki's extended Gini, which is `SGini`.

    Args:
        m: The number of draws.
        j: The lower rank.
        k: The upper rank.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.ExtendedGini(3, 1, 2), [1, 2, 5]).round(12))
        0.125

    References:
        Vila, Saulo and Quintino, *Unbiased estimation of normalized scale-invariant
        indices under the gamma distribution*.
    """

    _name = "extended-gini"
    _reading = (
        "The mean gap between two ranks among m people, over m times the mean. Not "
        "Yitzhaki's."
    )

    m: int = eqx.field(static=True)
    j: int = eqx.field(static=True)
    k: int = eqx.field(static=True)
    bound: ClassVar[float] = 1.0

    def __init__(self, m: int, j: int, k: int) -> None:
        self.m = whole_number("ExtendedGini's m", m, 2, _limits.ORDER)
        self.j = whole_number("ExtendedGini's j", j, 1)
        self.k = whole_number("ExtendedGini's k", k, 1)
        if not self.j < self.k <= self.m:
            raise InputError(
                f"ExtendedGini needs 1 ≤ j < k ≤ m; got m = {m}, j = {j}, k = {k}."
            )

    @property
    def order(self) -> int:
        return self.m

    def _functional(self) -> SpacingKernel:
        return spacing_kernel(spacings_between(self.m, self.j, self.k))
