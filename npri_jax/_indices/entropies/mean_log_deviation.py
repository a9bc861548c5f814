"""The mean log deviation."""

from __future__ import annotations

from typing import final

import numpy as np

from npri_jax._indices.base import RISES, Index
from npri_jax._indices.entropies.family import Entropy
from npri_jax._indices.entropies.generalized import generalized_entropy


@final
class MeanLogDeviation(Index):
    """E log(μ/X): the generalized entropy at α = 0. It is undefined at zeros. Text form
    `mld`.

    Examples:
        >>> import npri_jax as npri
        >>> mld = npri.estimate(npri.MeanLogDeviation(), [1, 4])
        >>> float(mld.round(6))  # log(2.5 / 2)
        0.223144

    References:
        Theil (1967), *Economics and Information Theory*.
    """

    _name = "mld"
    _reading = (
        "The mean log deviation, which is sensitive to the bottom and adds up over "
        f"groups. {RISES}"
    )

    def _functional(self) -> Entropy:
        return generalized_entropy(np.array(0.0), is_logarithmic=True)
