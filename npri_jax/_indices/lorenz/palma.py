"""Palma's ratio."""

from __future__ import annotations

from typing import final

import numpy as np

from npri_jax._indices.base import Index
from npri_jax._indices.lorenz.bands import Shares
from npri_jax._indices.lorenz.share_ratio import ratio_of_shares


@final
class Palma(Index):
    """What the richest 10% hold, over what the poorest 40% do. Text form `palma`.

    Examples:
        >>> import numpy as np
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.Palma(), np.arange(1, 11)))
        1.0

    References:
        Palma (2011), *Development and Change* 42.
    """

    _name = "palma"
    _reading = (
        "What the top tenth holds, as a multiple of what the bottom four tenths hold. "
        "0.25 is equality."
    )

    def _functional(self) -> Shares:
        return ratio_of_shares(np.array(0.4), np.array(0.1))
