"""What the richest hold, over what the poorest do."""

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


def ratio_of_shares(bottom: Float[Array, ""], top: Float[Array, ""]) -> Shares:
    is_valid = (bottom > 0) & (top > 0) & (bottom + top <= 1)
    bounds = top / bottom, math.inf
    richest = Band(1 - top, namespace(top).ones_like(top))
    poorest = Band(namespace(bottom).zeros_like(bottom), bottom)
    return Shares.of(
        richest, poorest, range=bounds, is_valid=is_valid, is_monotone=True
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

    _name = "share-ratio"
    _reading = "What the top group holds, as a multiple of what the bottom group holds."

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

    def _functional(self) -> Shares:
        return ratio_of_shares(self.bottom, self.top)
