"""Atkinson's index, as a function of the entropy G."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import final

import numpy as np
from jaxtyping import Float, Inexact

from npri_jax._base.arrays.library import (
    Array,
    Real,
    namespace,
    scipy_special,
    stop_gradient,
)
from npri_jax._base.arrays.parameters import checked_above, is_above
from npri_jax._base.numerics.best_unbiased import GammaForm
from npri_jax._base.numerics.elementary import log1p_ratio, or_one
from npri_jax._core.protocol.enclosures import ANYTHING, BinMoments, Enclosure
from npri_jax._indices.base import Index
from npri_jax._indices.entropies.enclosures import loses_small_values, power_terms
from npri_jax._indices.entropies.family import Entropy, entropy_facts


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

    def enclosure(self, moments: BinMoments) -> Enclosure:
        """It is 1 - (E r^α)^(1/α), and E r^α gains α (α - 1) times what G does."""
        alpha = self.alpha
        if loses_small_values(moments, alpha):
            return ANYTHING
        between = self.value_of(moments.sample)
        log_terms, *gains = power_terms(moments, alpha)
        parts_of_moment = scipy_special(log_terms).softmax(log_terms)

        def index_with(gain: Float[Array, " bins"]) -> Float[Array, ""]:
            growth = (alpha - 1) * (parts_of_moment @ gain)
            on_log_mean = np.log1p(alpha * growth) / alpha if alpha else growth
            return between - (1 - between) * np.expm1(on_log_mean)

        return Enclosure(*map(index_with, gains))

    def _of_law(self, h: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
        return -namespace(h).expm1((self.alpha - 1) * h)

    def _sensitivity(self, h: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return (1 - self.alpha) * namespace(h).exp((self.alpha - 1) * h)


@final
class Atkinson(Index):
    """1 - (E X^(1 - ε))^(1 / (1 - ε)) / μ for an aversion to inequality ε > 0. Text
    form `atkinson:0.5`.

    At ε = 1 the power mean is the geometric one. For ε ≥ 1 it is undefined at zeros.

    Args:
        epsilon: The aversion to inequality: the larger, the more the poorest count.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.Atkinson(1), [1, 4]).round(12))  # 1 - 2 / 2.5
        0.2

    References:
        Atkinson (1970), *Journal of Economic Theory* 2.
    """

    _name = "atkinson"
    _reading = (
        "The fraction of the total that could be given up for equality at no loss of "
        "welfare, at aversion ε."
    )

    epsilon: Float[Array, ""]

    def __init__(self, epsilon: Real) -> None:
        self.epsilon = checked_above("Atkinson's epsilon", epsilon)

    def _functional(self) -> Entropy:
        alpha = 1 - self.epsilon
        facts = entropy_facts(alpha, range=(0.0, 1.0), is_valid=is_above(self.epsilon))
        return PowerMeanGap(alpha, facts=facts)
