"""The single-series Gini."""

from __future__ import annotations

from typing import ClassVar, final

import equinox as eqx
import numpy as np

from npri_jax._base import limits as _limits
from npri_jax._base.arrays.parameters import whole_number
from npri_jax._indices.base import RISES, Index
from npri_jax._indices.ginis.family import SpacingKernel, spacing_kernel


@final
class SGini(Index):
    """The single-series Gini of Donaldson and Weymark, and of Yitzhaki: 1 - E min(X₁,
    .., X_ν) / μ for a whole ν ≥ 2.

    ν = 2 is the Gini, and a larger ν weighs the poorest more. Its kernel is Σ (x_k -
    min x), with C = 1, so its estimate is unbiased under gamma. Text form `s-gini:3`.

    Args:
        nu: The aversion to inequality, ν.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.SGini(3), [1, 2, 5]).round(12))
        0.625

    References:
        Donaldson and Weymark (1980), *Journal of Economic Theory* 22.

        Yitzhaki (1983), *International Economic Review* 24.
    """

    _name = "s-gini"
    _reading = (
        f"Yitzhaki's extended Gini: the larger ν, the more the poorest count. {RISES}"
    )

    nu: int = eqx.field(static=True)
    bound: ClassVar[float] = 1.0

    def __init__(self, nu: int) -> None:
        self.nu = whole_number("SGini's nu", nu, 2, _limits.ORDER)

    @property
    def order(self) -> int:
        return self.nu

    def _functional(self) -> SpacingKernel:
        return spacing_kernel(
            np.append(0.0, np.arange(self.nu - 1, -1, -1)), is_monotone=True
        )
