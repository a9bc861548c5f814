"""The coefficient of variation, as a function of the entropy G."""

from __future__ import annotations

import math
from typing import final

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float, Inexact

from npri_jax._base.arrays.library import Array, namespace
from npri_jax._base.numerics.best_unbiased import GammaForm
from npri_jax._base.numerics.elementary import or_one
from npri_jax._core.protocol.enclosures import BinMoments, Enclosure
from npri_jax._indices.base import RISES, Index
from npri_jax._indices.entropies.family import Entropy, entropy_facts


def _inverse_root(shape: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    return 1 / namespace(shape).sqrt(shape)


class Variation(Entropy):
    """√(2 G) at α = 2."""

    def gamma_form(self) -> GammaForm:
        return GammaForm(Partial(_inverse_root))

    def enclosure(self, moments: BinMoments) -> Enclosure:
        """The variance is that of the means, plus the mean of the bins' own."""
        between = self.value_of(moments.sample) ** 2
        scales = moments.shares * (moments.widths / moments.mean) ** 2
        least = between + scales @ moments.least_variances
        most = between + scales @ moments.variances
        return Enclosure(np.sqrt(least), np.sqrt(most))

    def _phi(
        self,
        r: Float[Array, "*#shape"],
        excess: Float[Array, "*#shape"],
        u: Float[Array, "*#shape"],
        shift: Float[Array, "*#shape"],
    ) -> Float[Array, "*#shape"]:
        return excess * excess / 2

    def terms(
        self, r: Float[Array, "*#shape"], shift: Float[Array, "*#shape"]
    ) -> Float[Array, "*#shape"]:
        return (r - 1) ** 2 / 2

    def index_at(
        self, g: Float[Array, "*#shape"], shift: Float[Array, "*#shape"]
    ) -> Float[Array, "*#shape"]:
        xp = namespace(g)
        # The root's slope at zero is infinite, and is left out. A NaN passes through.
        return xp.where(g > 0, xp.sqrt(2 * or_one(g)), xp.where(g <= 0, 0, g))

    def slope(
        self, g: Float[Array, "*#shape"], shift: Float[Array, "*#shape"]
    ) -> Float[Array, "*#shape"]:
        return 1 / or_one(self.index_at(g, shift))

    def drop(
        self,
        g: Float[Array, "*#shape"],
        on_phi: Float[Array, "*#shape"],
        excess: Float[Array, "*#shape"],
        shift: Float[Array, "*#shape"],
    ) -> Float[Array, "*#shape"]:
        fall = super().drop(g, on_phi, excess, shift)
        # √a - √b = (a - b) / (√a + √b), in which nothing cancels.
        both = self.index_at(g, shift) + self.index_at(g - fall, shift)
        return 2 * fall / or_one(both)

    def _of_law(self, h: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
        return namespace(h).sqrt(2 * super()._of_law(h))

    def _sensitivity(self, h: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return super()._sensitivity(h) / self._of_law(h)


@final
class CoefficientOfVariation(Index):
    """σ / μ, where σ² divides by n and not by n - 1. Text form `cv`.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.CoefficientOfVariation(), [1, 3]))
        0.5

    References:
        Shorrocks (1980), *Econometrica* 48.
    """

    _name = "cv"
    _reading = (
        f"The standard deviation over the mean. The very top weighs heavily. {RISES}"
    )

    def _functional(self) -> Entropy:
        alpha = np.array(2.0)
        bounds = 0.0, math.inf
        facts = entropy_facts(alpha, range=bounds, range_with_debts=bounds)
        return Variation(alpha, facts=facts)
