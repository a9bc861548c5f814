"""The mean of the smaller of two values."""

from __future__ import annotations

from typing import ClassVar, final

from npri_jax._indices.base import FALLS
from npri_jax._indices.ginis.family import PairIndex


@final
class Minimum(PairIndex):
    """g = min(x₁, x₂), C = ½. It equals 1 - Gini, so it falls as inequality rises.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.Minimum(), [1, 3]))
        0.5

    References:
        Vila, Saulo and Quintino, *Unbiased estimation of normalized scale-invariant
        indices under the gamma distribution*.
    """

    _name = "minimum"
    _reading = f"The smallest amount among a few people, relative to the mean. {FALLS}"

    bound: ClassVar[float] = 0.5
    _coefficients = 2.0, 0.0, 0.0
