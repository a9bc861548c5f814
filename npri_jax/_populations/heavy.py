"""Populations with heavier tails than the gamma's."""

from __future__ import annotations

import math
from typing import final

import numpy as np
from jaxtyping import Bool, Float

from npri_jax._base.arrays.library import (
    Array,
    Real,
    cast_like,
    namespace,
    scipy_special,
)
from npri_jax._base.arrays.parameters import Data, checked_above, is_above, number_text
from npri_jax._base.numerics.elementary import log1p_ratio
from npri_jax._base.numerics.quadrature import Panels
from npri_jax._populations.base import Population
from npri_jax._populations.law import Law


class _LogNormalLaw(Law):
    sigma: Float[Array, "..."]

    def _score(self, y: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The standard normal z, since y = σ z - σ² / 2."""
        return y / self.sigma + self.sigma / 2

    def has_moment(self, power: Real) -> Bool[Array, "..."]:
        return self.sigma < math.inf

    def log_moment_slope(
        self, start: Float[Array, "*#shape"], step: Float[Array, "*#shape"]
    ) -> Float[Array, "*#shape"]:
        return self.sigma**2 * (start + (step - 1) / 2)

    def edges(self, count: int, tilt: Real = 2.0) -> Float[Array, " edges"]:
        xp = namespace(self.sigma)
        # A tilt moves the peak in z by this much. The edges reach 10 past both peaks.
        shift = tilt * self.sigma
        steps = cast_like(np.linspace(0, 1, count + 1), self.sigma)
        z = steps * (20 + xp.abs(shift)) - 10 + xp.minimum(shift, 0)
        return self.sigma * z - self.sigma**2 / 2

    def log_density(self, y: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        log_constant = namespace(y).log(self.sigma * math.sqrt(2 * math.pi))
        return -(self._score(y) ** 2) / 2 - log_constant

    def tails(
        self, panels: Panels
    ) -> tuple[Float[Array, "panel node"], Float[Array, "panel node"]]:
        z = self._score(panels.nodes)
        return scipy_special(z).ndtr(z), scipy_special(z).log_ndtr(-z)

    def log_quantile(
        self, exponential: Float[Array, "*shape"], tilted: bool
    ) -> Float[Array, "*shape"]:
        xp = namespace(exponential)
        ndtri = scipy_special(exponential).ndtri
        # The smaller tail has the more digits. The median is at log 2, or about 0.7.
        from_lower_tail = ndtri(-xp.expm1(-exponential))
        from_upper_tail = -ndtri(xp.exp(-exponential))
        z = xp.where(exponential < 0.7, from_lower_tail, from_upper_tail)
        return self.sigma * z + (int(tilted) - 0.5) * self.sigma**2


@final
class LogNormal(Population):
    """The law of exp(σ Z) for a standard normal Z. Text form `lognormal:1`.

    Args:
        sigma: The standard deviation of log X.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.population_value(npri.Gini(), npri.LogNormal(1)).round(6))
        0.5205

    References:
        Kleiber and Kotz (2003), *Statistical Size Distributions in Economics and
        Actuarial Sciences*.
    """

    sigma: Float[Array, "..."]

    def __init__(self, sigma: Data) -> None:
        self.sigma = checked_above("LogNormal's sigma", sigma, scalar=False)

    def __str__(self) -> str:
        return f"lognormal:{number_text(self.sigma)}"

    def _law(self) -> Law:
        return _LogNormalLaw(self.sigma)

    def _log_mean(self) -> Float[Array, "..."]:
        return self.sigma**2 / 2


class _ParetoLaw(Law):
    """log X is exponential, with the rate `tail`."""

    tail: Float[Array, "..."]

    @property
    def log_mean(self) -> Float[Array, "..."]:
        return namespace(self.tail).log1p(1 / (self.tail - 1))

    def has_moment(self, power: Real) -> Bool[Array, "..."]:
        return self.tail > power

    def log_moment_slope(
        self, start: Float[Array, "*#shape"], step: Float[Array, "*#shape"]
    ) -> Float[Array, "*#shape"]:
        # log E X^t = -log(1 - t / tail), and a tilt by X^start lowers the exponent.
        tilted_tail = self.tail - start
        return log1p_ratio(-step / tilted_tail) / tilted_tail - self.log_mean

    def edges(self, count: int, tilt: Real = 2.0) -> Float[Array, " edges"]:
        """Geometric steps in log X, from very near its lower end at 0."""
        xp = namespace(self.tail)
        # The rate at which the integrand falls: of that moment if it is finite, and
        # else of the mean. At the last edge it has fallen by exp(-45).
        decay = self.tail - xp.where(self.tail > tilt, tilt, 1)
        log_first = -xp.log(2.0**14 * self.tail)
        log_last = xp.log(45 / decay)
        steps = cast_like(np.linspace(0, 1, count), self.tail)
        log_x = xp.exp(log_first + (log_last - log_first) * steps)
        return xp.concatenate([xp.zeros_like(log_x[:1]), log_x]) - self.log_mean

    def log_density(self, y: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return namespace(y).log(self.tail) - self.tail * (y + self.log_mean)

    def tails(
        self, panels: Panels
    ) -> tuple[Float[Array, "panel node"], Float[Array, "panel node"]]:
        log_upper = -self.tail * (panels.nodes + self.log_mean)
        return -namespace(log_upper).expm1(log_upper), log_upper

    def log_quantile(
        self, exponential: Float[Array, "*shape"], tilted: bool
    ) -> Float[Array, "*shape"]:
        return exponential / (self.tail - int(tilted)) - self.log_mean


@final
class Pareto(Population):
    """The law with P(X > x) = x^(-tail) for x ≥ 1, and tail > 1. Text form `pareto:3`.

    Args:
        tail: The exponent. The variance is finite only above 2.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.population_value(npri.Gini(), npri.Pareto(3)).round(12))
        0.2

    References:
        Kleiber and Kotz (2003), *Statistical Size Distributions in Economics and
        Actuarial Sciences*.
    """

    tail: Float[Array, "..."]

    def __init__(self, tail: Data) -> None:
        self.tail = checked_above(
            "Pareto's tail", tail, 1.0, scalar=False, why=", or the mean is infinite"
        )

    def __str__(self) -> str:
        return f"pareto:{number_text(self.tail)}"

    def _is_valid(self) -> Bool[Array, "..."]:
        return is_above(self.tail, 1.0)

    def _law(self) -> _ParetoLaw:
        return _ParetoLaw(self.tail)

    def _log_mean(self) -> Float[Array, "..."]:
        return self._law().log_mean
