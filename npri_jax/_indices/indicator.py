"""The Indicator index."""

import functools
from typing import ClassVar, final

from jaxtyping import ArrayLike

from npri_jax._indices.pair import PairIndex
from npri_jax._integrals.beta import log_odds_distance, symmetric_beta_cdf
from npri_jax._numerics.backend import Array, namespace
from npri_jax._numerics.parameters import above, number_text
from npri_jax._populations import Gamma
from npri_jax._sums.pairs import PairSums
from npri_jax._sums.threshold import at_most, thresholded


@final
class Indicator(PairIndex):
    """g = (x₁ + x₂) if x₁ / (x₁ + x₂) ≤ c and 0 otherwise, for c > 0; C = 1. Under gamma, I_c(α, α).

    The kernel is averaged over both orders of its arguments. An estimate is a step function of c, so
    its gradient in c is zero; the population value is smooth in c.

    >>> float(npri.estimate(npri.Indicator(0.3), [3, 7]))
    0.5
    """

    c: Array
    bound: ClassVar[float] = 1.0

    def __init__(self, c: ArrayLike) -> None:
        self.c = above("Indicator's c", c)

    def __str__(self) -> str:
        return f"indicator:{number_text(self.c)}"

    def _unit(self, *x: Array) -> Array:
        xp, half = namespace(*x), (x[0] + x[1]) / 2
        return xp.where(at_most(x[0], x[1], self.c), half, 0) + xp.where(at_most(x[1], x[0], self.c), half, 0)

    def _large_sums(self) -> PairSums:
        return PairSums.by(self, functools.partial(thresholded, self.c))

    def _breaks(self, reference: Array) -> Array:
        return log_odds_distance(self.c)[None]

    def _range(self) -> tuple[Array, Array]:
        low = (self.c >= 0.5).astype(self.c.dtype) / 2
        return low, low + 0.5

    def _gamma_value(self, shape: Array) -> Array:
        return Gamma._unchecked(shape)._map(lambda one: symmetric_beta_cdf(one.shape, self.c))
