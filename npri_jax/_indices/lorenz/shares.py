"""Measures that are read off the Lorenz curve. They have no kernel."""

from __future__ import annotations

import math
from typing import final

import numpy as np
from jaxtyping import Float

from npri_jax._base.arrays.library import Array, Real, is_traced, namespace
from npri_jax._base.arrays.parameters import checked_above, number_text
from npri_jax._base.errors import InputError
from npri_jax._core.protocol.functional import Facts
from npri_jax._indices.base import Index
from npri_jax._indices.lorenz.bands import Shares
from npri_jax._indices.lorenz.curve import Band
from npri_jax._indices.lorenz.hoover import MeanDeviation


def _ratio(bottom: Float[Array, ""], top: Float[Array, ""]) -> Shares:
    is_valid = (bottom > 0) & (top > 0) & (bottom + top <= 1)
    bounds = top / bottom, math.inf
    richest = Band(1 - top, namespace(top).ones_like(top))
    poorest = Band(namespace(bottom).zeros_like(bottom), bottom)
    return Shares.of(
        richest, poorest, range=bounds, is_valid=is_valid, is_monotone=True
    )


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

    def __str__(self) -> str:
        return f"share:{number_text(self.low, self.high)}"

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


@final
class ShareRatio(Index):
    """What the richest hold, over what the poorest do: (1 - L(1 - top)) / L(bottom).

    Text form `share-ratio:0.2,0.2`, which is Eurostat's S80/S20.

    Args:
        bottom: The poorest fraction of the population.
        top: The richest fraction. The two may not overlap.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.ShareRatio(0.25, 0.25), [1, 2, 3, 10]))
        10.0

    References:
        Lorenz (1905), *Publications of the American Statistical Association* 9.
    """

    bottom: Float[Array, ""]
    top: Float[Array, ""]

    def __init__(self, bottom: Real, top: Real) -> None:
        self.bottom = checked_above("ShareRatio's bottom", bottom)
        self.top = checked_above("ShareRatio's top", top)
        if not is_traced(self.bottom, self.top) and self.bottom + self.top > 1:
            raise InputError(
                "ShareRatio takes the sizes of two groups that do not overlap, such "
                f"as 0.2 and 0.2; got {bottom} and {top}."
            )

    def __str__(self) -> str:
        return f"share-ratio:{number_text(self.bottom, self.top)}"

    def _functional(self) -> Shares:
        return _ratio(self.bottom, self.top)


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

    def __str__(self) -> str:
        return "palma"

    def _functional(self) -> Shares:
        return _ratio(np.array(0.4), np.array(0.1))


@final
class Hoover(Index):
    """E |X - μ| / 2μ: the share of the total that would have to change hands for
    equality. Text form `hoover`.

    It is also known as the Pietra, Schutz or Robin Hood index.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.Hoover(), [1, 2, 3, 10]))
        0.375

    References:
        Hoover (1936), *Review of Economics and Statistics* 18.
    """

    def __str__(self) -> str:
        return "hoover"

    def _functional(self) -> MeanDeviation:
        facts = Facts(
            range=(0.0, 1.0),
            range_with_debts=(0.0, math.inf),
            takes_zeros=True,
            is_monotone=True,
            effects="closed form",
        )
        return MeanDeviation(facts=facts)
