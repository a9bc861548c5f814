"""The index that is the same for every population."""

from __future__ import annotations

from typing import ClassVar, final

from npri_jax._indices.ginis.family import PairIndex


@final
class Linear(PairIndex):
    """The degenerate index: g = x₁, C = 1, which is ½ for every population.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.Linear(), [1, 3]))
        0.5

    References:
        Vila, Saulo and Quintino, *Unbiased estimation of normalized scale-invariant
        indices under the gamma distribution*.
    """

    _name = "linear"
    _reading = "It is the same for every distribution, and serves as a check."

    bound: ClassVar[float] = 1.0
    _coefficients = 1.0, 0.5, 0.0
