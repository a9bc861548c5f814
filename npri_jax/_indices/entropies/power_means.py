"""Atkinson's index and the coefficient of variation, as functions of the entropy G."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float, Inexact

from npri_jax._base.arrays.library import Array, namespace, stop_gradient
from npri_jax._base.numerics.best_unbiased import GammaForm
from npri_jax._base.numerics.elementary import log1p_ratio, or_one
from npri_jax._indices.entropies.family import Entropy


def _inverse_root(shape: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    return 1 / namespace(shape).sqrt(shape)


class PowerMeanGap(Entropy):
    """1 - (E r^α)^(1/α) for α < 1. It stays finite where E r^α overflows."""

    def shift_for(self, ratios: Callable[[], Array]) -> Float[Array, "*batch 1"]:
        least = stop_gradient(ratios()).min(-1, keepdims=True)
        xp = namespace(least)
        # For α < 0, the least r^α is the largest term. It is brought down to e^30.
        shift = xp.log(or_one(least)) + 30 / or_one(-self.alpha)
        return stop_gradient(xp.where(self.alpha < 0, xp.minimum(shift, 0), 0))

    def _mean_power(
        self, g: Float[Array, "*#shape"], shift: Float[Array, "*#shape"]
    ) -> Float[Array, "*#shape"]:
        """E r^α = 1 + α (α - 1) G, over exp(α × shift)."""
        xp = namespace(g)
        mean = xp.exp(-self.alpha * shift) + self.alpha * (self.alpha - 1) * g
        return xp.maximum(mean, np.finfo(g.dtype).eps)

    def _log1p_over_alpha(
        self, value: Float[Array, "*shape"]
    ) -> Float[Array, "*shape"]:
        """log(1 + α × value) / α, which is smooth through α = 0."""
        above_minus_one = np.finfo(value.dtype).eps - 1
        product = namespace(value).maximum(self.alpha * value, above_minus_one)
        return value * log1p_ratio(product)

    def _log_mean(
        self, g: Float[Array, "*#shape"], shift: Float[Array, "*#shape"]
    ) -> Float[Array, "*#shape"]:
        """Of the power mean: log E r^α / α."""
        xp = namespace(g)
        alpha = self.alpha
        plain = self._log1p_over_alpha((alpha - 1) * g)
        shifted = shift - xp.log(self._mean_power(g, shift)) / or_one(-alpha)
        return xp.where(shift < 0, shifted, plain)

    def index_at(
        self, g: Float[Array, "*#shape"], shift: Float[Array, "*#shape"]
    ) -> Float[Array, "*#shape"]:
        # Taken from 0, since negating would give -0.0 at equality.
        return 0 - namespace(g).expm1(self._log_mean(g, shift))

    def slope(
        self, g: Float[Array, "*#shape"], shift: Float[Array, "*#shape"]
    ) -> Float[Array, "*#shape"]:
        power_mean = namespace(g).exp(self._log_mean(g, shift))
        return (1 - self.alpha) * power_mean / self._mean_power(g, shift)

    def drop(
        self,
        g: Float[Array, "*#shape"],
        on_phi: Float[Array, "*#shape"],
        excess: Float[Array, "*#shape"],
        shift: Float[Array, "*#shape"],
    ) -> Float[Array, "*#shape"]:
        xp = namespace(g)
        alpha = self.alpha
        # E r^α grows by α times this, and so by the factor 1 + α × growth.
        on_power = (1 - alpha) * on_phi + excess * xp.exp(-alpha * shift)
        growth = on_power / self._mean_power(g, shift)
        # The log of the power mean gains that factor's, and loses the new mean's.
        rise = self._log1p_over_alpha(growth) - xp.log1p(excess)
        return xp.exp(self._log_mean(g, shift)) * xp.expm1(rise)

    def gamma_form(self) -> GammaForm | str:
        form = super().gamma_form()
        if isinstance(form, str):
            return form
        return dataclasses.replace(form, oscillates=True)

    def _of_law(self, h: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
        return -namespace(h).expm1((self.alpha - 1) * h)

    def _sensitivity(self, h: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return (1 - self.alpha) * namespace(h).exp((self.alpha - 1) * h)


class Variation(Entropy):
    """√(2 G) at α = 2."""

    def gamma_form(self) -> GammaForm:
        return GammaForm(Partial(_inverse_root))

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
