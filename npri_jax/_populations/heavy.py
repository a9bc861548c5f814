"""Populations with heavier tails than the gamma's."""

import math
from typing import final

import numpy as np

from npri_jax._numerics.backend import Array, Real, like, namespace, scipy_special
from npri_jax._numerics.elementary import log1p_ratio
from npri_jax._numerics.parameters import Data, above, is_above, number_text
from npri_jax._numerics.quadrature import Panels
from npri_jax._populations.base import Population
from npri_jax._populations.law import Law


class _LogNormalLaw(Law):
    sigma: Array

    def _score(self, y: Array) -> Array:
        return y / self.sigma + self.sigma / 2

    def has_moment(self, power: Real) -> Array:
        return self.sigma < math.inf

    def log_moment_slope(self, start: Array, step: Array) -> Array:
        return self.sigma**2 * (start + (step - 1) / 2)

    def edges(self, count: int, tilt: Real = 2.0) -> Array:
        xp = namespace(self.sigma)
        shift = tilt * self.sigma
        z = (
            like(np.linspace(0, 1, count + 1), self.sigma) * (20 + xp.abs(shift))
            - 10
            + xp.minimum(shift, 0)
        )
        return self.sigma * z - self.sigma**2 / 2

    def log_density(self, y: Array) -> Array:
        return -(self._score(y) ** 2) / 2 - namespace(y).log(
            self.sigma * math.sqrt(2 * math.pi)
        )

    def tails(self, panels: Panels) -> tuple[Array, Array]:
        z = self._score(panels.nodes)
        return scipy_special(z).ndtr(z), scipy_special(z).log_ndtr(-z)

    def log_quantile(self, exponential: Array, tilted: bool) -> Array:
        xp = namespace(exponential)
        ndtri = scipy_special(exponential).ndtri
        z = xp.where(
            exponential < 0.7,
            ndtri(-xp.expm1(-exponential)),
            -ndtri(xp.exp(-exponential)),
        )
        return self.sigma * z + (tilted - 0.5) * self.sigma**2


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

    sigma: Array

    def __init__(self, sigma: Data) -> None:
        self.sigma = above("LogNormal's sigma", sigma, scalar=False)

    def __str__(self) -> str:
        return f"lognormal:{number_text(self.sigma)}"

    def _law(self) -> Law:
        return _LogNormalLaw(self.sigma)

    def _log_mean(self) -> Array:
        return self.sigma**2 / 2


class _ParetoLaw(Law):
    tail: Array

    @property
    def log_mean(self) -> Array:
        return namespace(self.tail).log1p(1 / (self.tail - 1))

    def has_moment(self, power: Real) -> Array:
        return self.tail > power

    def log_moment_slope(self, start: Array, step: Array) -> Array:
        return (
            log1p_ratio(-step / (self.tail - start)) / (self.tail - start)
            - self.log_mean
        )

    def edges(self, count: int, tilt: Real = 2.0) -> Array:
        xp = namespace(self.tail)
        # Of the highest finite moment's integrand.
        decay = self.tail - xp.where(self.tail > tilt, tilt, 1)
        first = -xp.log(2.0**14 * self.tail)
        last = xp.log(45 / decay)
        steps = xp.exp(
            first + (last - first) * like(np.linspace(0, 1, count), self.tail)
        )
        return xp.concatenate([xp.zeros_like(steps[:1]), steps]) - self.log_mean

    def log_density(self, y: Array) -> Array:
        return namespace(y).log(self.tail) - self.tail * (y + self.log_mean)

    def tails(self, panels: Panels) -> tuple[Array, Array]:
        log_upper = -self.tail * (panels.nodes + self.log_mean)
        return -namespace(log_upper).expm1(log_upper), log_upper

    def log_quantile(self, exponential: Array, tilted: bool) -> Array:
        return exponential / (self.tail - tilted) - self.log_mean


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

    tail: Array

    def __init__(self, tail: Data) -> None:
        self.tail = above(
            "Pareto's tail", tail, 1.0, scalar=False, why=", or the mean is infinite"
        )

    def __str__(self) -> str:
        return f"pareto:{number_text(self.tail)}"

    def _is_valid(self) -> Array:
        return is_above(self.tail, 1.0)

    def _law(self) -> _ParetoLaw:
        return _ParetoLaw(self.tail)

    def _log_mean(self) -> Array:
        return self._law().log_mean
