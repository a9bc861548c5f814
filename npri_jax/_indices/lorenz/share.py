"""The share of the total that a band of the population holds."""

from __future__ import annotations

import math
from typing import final

from jaxtyping import Float

from npri_jax._base.arrays.library import Array, Real, is_traced, namespace
from npri_jax._base.arrays.parameters import checked_above
from npri_jax._base.errors import InputError
from npri_jax._indices.base import Index
from npri_jax._indices.lorenz.bands import Shares
from npri_jax._indices.lorenz.curve import Band


@final
class Share(Index):
    """The share of the total that is held between two fractions of the population:
    L(high) - L(low).

    L is the Lorenz curve, which is linear between the points of the weighted sample.
    Text form `share:0.9,1`.

    Args:
        low: The fraction that is poorer than the band, from 0.
        high: The fraction up to its end, at most 1. `Share(0.9, 1)` is the share of the
            richest tenth.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.Share(0.75, 1), [1, 2, 3, 10]))
        0.625

    References:
        Lorenz (1905), *Publications of the American Statistical Association* 9.
    """

    _name = "share"
    _reading = (
        "The fraction of the total held between these two ranks; 0.9,1 is the top "
        "tenth, with 0.1 under equality."
    )

    low: Float[Array, ""]
    high: Float[Array, ""]

    def __init__(self, low: Real, high: Real) -> None:
        self.low = checked_above("Share's low", low, -math.inf)
        self.high = checked_above("Share's high", high, -math.inf)
        if (
            not is_traced(self.low, self.high)
            and not 0 <= float(self.low) < float(self.high) <= 1
        ):
            raise InputError(
                "Share needs fractions with 0 ≤ low < high ≤ 1, such as 0.9 and 1; "
                f"got {low} and {high}."
            )

    def _functional(self) -> Shares:
        low = self.low
        high = self.high
        # The richest hold at least their part of the population. Any band holds the
        # most when those below it have nothing, and all the rest are equal.
        least = namespace(low, high).where(high == 1, 1 - low, 0)
        greatest = (high - low) / (1 - low)
        return Shares.of(
            Band(low, high),
            range=(least, greatest),
            is_valid=(low >= 0) & (low < high) & (high <= 1),
        )
