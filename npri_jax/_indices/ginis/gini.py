"""The Gini index. Its kernel is in `family.py`, since other indices can equal it."""

from __future__ import annotations

from typing import ClassVar, final

from npri_jax._indices.ginis.family import PairIndex


@final
class Gini(PairIndex):
    """The Gini index: g = |x₁ - x₂|, C = 1. Under gamma, Γ(α + ½) / (√π Γ(α + 1)).

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.Gini(), [0, 0, 7]))
        1.0

    References:
        Vila, Saulo and Quintino, *Unbiased estimation of normalized scale-invariant
        indices under the gamma distribution*.
    """

    _name = "gini"
    _reading = (
        "The mean gap between two people, over twice the mean. 0 is equality; near 1, "
        "one person has everything."
    )

    bound: ClassVar[float] = 1.0
    _coefficients = 0.0, 1.0, 0.0
