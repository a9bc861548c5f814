"""The mean of the larger of two values."""

from __future__ import annotations

from typing import ClassVar, final

from npri_jax._indices.ginis.family import PairIndex


@final
class Maximum(PairIndex):
    """g = max(x₁, x₂), C = 1. It equals (1 + Gini) / 2.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.Maximum(), [1, 3]))
        0.75

    References:
        Vila, Saulo and Quintino, *Unbiased estimation of normalized scale-invariant
        indices under the gamma distribution*.
    """

    _name = "maximum"
    _reading = (
        "The largest amount among a few people, relative to the mean. It rises with "
        "inequality."
    )

    bound: ClassVar[float] = 1.0
    _coefficients = 1.0, 1.0, 0.0
