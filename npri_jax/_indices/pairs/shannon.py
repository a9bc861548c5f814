"""The entropy of a pair's split."""

from __future__ import annotations

import math
from typing import ClassVar, final

from jaxtyping import Float, Inexact

from npri_jax._base.arrays.library import Array, namespace
from npri_jax._base.numerics.elementary import (
    log,
    log1p_up_to_one,
    or_tiny,
    ordered_pair,
    quotient,
)
from npri_jax._base.numerics.special import log_minus_digamma
from npri_jax._indices.base import FALLS
from npri_jax._indices.pairs.family import FixedSmoothIndex, fixed_kernel

_LOG2 = math.log(2)


def shannon(
    a: Float[Array, "*#shape"], b: Float[Array, "*#shape"]
) -> Float[Array, "*#shape"]:
    """-(a log(a / s) + b log(b / s)) / log 2, where s = a + b.

    With r the smaller over the larger, the sum is s log(1 + r) - smaller × log r. Both
    of its terms are positive, so nothing cancels.
    """
    low, high = ordered_pair(a, b)
    ratio = quotient(low, high)
    # Two zeros are a tie, where nothing is steep.
    log_ratio = namespace(high).where(high > 0, log(or_tiny(ratio)), 0)
    entropy = (low + high) * log1p_up_to_one(ratio) - low * log_ratio
    return entropy / _LOG2


def _under_gamma(shape: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    """(ψ(2α + 1) - ψ(α + 1)) / log 2.

    Each ψ(z) is split into log z and a small remainder. The two logs then join in one,
    and do not cancel at a large shape.
    """
    xp = namespace(shape)
    remainder_of_one, _ = log_minus_digamma(shape + 1)
    remainder_of_two, _ = log_minus_digamma(2 * shape + 1)
    remainders = remainder_of_one - remainder_of_two
    return (xp.log1p(shape / (shape + 1)) + remainders) / _LOG2


@final
class Shannon(FixedSmoothIndex):
    """The entropy index: g = -Σ x_i log(x_i / (x₁ + x₂)), C = log 2. It falls as
    inequality rises.

    Under gamma, (ψ(2α + 1) - ψ(α + 1)) / log 2.

    It is not Theil's index, which is `Theil`.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.Shannon(), [1, 3]).round(6))
        0.811278

    References:
        Vila, Saulo and Quintino, *Unbiased estimation of normalized scale-invariant
        indices under the gamma distribution*.
    """

    _name = "shannon"
    _reading = (
        "How evenly two people split their joint amount; 1 is equality. It is not the "
        f"Theil. {FALLS}"
    )

    bound: ClassVar[float] = math.log(2)
    _kernel = fixed_kernel(shannon, _under_gamma)
