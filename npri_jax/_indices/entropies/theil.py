"""Theil's index."""

from __future__ import annotations

from typing import final

import numpy as np

from npri_jax._indices.base import RISES, Index
from npri_jax._indices.entropies.family import Entropy
from npri_jax._indices.entropies.generalized import generalized_entropy


@final
class Theil(Index):
    """Theil's index, E (X/μ) log(X/μ) with 0 log 0 = 0: the generalized entropy at α =
    1.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.Theil(), [0, 4]).round(6))  # log 2
        0.693147

    References:
        Theil (1967), *Economics and Information Theory*.
    """

    _name = "theil"
    _reading = (
        f"An entropy that is sensitive to the top, and adds up over groups. {RISES}"
    )

    def _functional(self) -> Entropy:
        return generalized_entropy(np.array(1.0), is_logarithmic=True)
