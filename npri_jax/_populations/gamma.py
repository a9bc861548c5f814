"""The gamma and generalized gamma populations.

Tail probabilities come from integrating the density, not from `gammainc`, which in JAX
loses accuracy at large shapes and has no second derivative in the shape.
"""

import functools
from typing import final

import jax
import numpy as np

from npri_jax._numerics.backend import Array, Real, like, namespace
from npri_jax._numerics.parameters import Data, above, number_text
from npri_jax._numerics.quadrature import refine
from npri_jax._numerics.special import gamma_log_density, log_rise, log_rise_slope
from npri_jax._populations.base import Population
from npri_jax._populations.law import Law, quantile_of

# At small shapes the density turns from a power law to its cut-off within these values
# of log X.
_CUTOFF = np.concatenate([np.arange(-40.0, -5, 2), np.arange(-5.0, 6, 0.5)])


def _deviance_edges(shape: Array, count: int) -> Array:
    """Values of log(X / mean) about evenly spaced in the signed root of the drop in log
    density."""
    xp = namespace(shape)
    z = like(np.linspace(-14, 15, count + 1), shape) / xp.sqrt(shape)
    left = xp.where(z < 0, z, 0)
    right = xp.where(z < 0, 0, z)
    return xp.expm1(left) - left * left / 2 + xp.log1p(right + right * right / 2)


def _standard_edges(shape: Array, count: int, tilt: Array) -> Array:
    """Edges for the gamma density, and for that density times X^tilt."""
    xp = namespace(shape)
    tilted = _deviance_edges(shape + tilt, count // 3) + xp.log1p(tilt / shape)
    edges = xp.sort(xp.concatenate([_deviance_edges(shape, count), tilted]))
    return refine(edges, like(_CUTOFF, shape) - xp.log(shape))


def standard_log_quantile(shape: Array, exponential: Array) -> Array:
    """log(X / mean) for the gamma quantile."""
    edges = refine(
        _deviance_edges(shape, 112), like(_CUTOFF, shape) - namespace(shape).log(shape)
    )
    return quantile_of(functools.partial(gamma_log_density, shape), edges, exponential)


class GammaLaw(Law):
    shape: Array

    def has_moment(self, power: Real) -> Array:
        return self.shape + power > 0

    def log_moment_slope(self, start: Array, step: Array) -> Array:
        return log_rise_slope(self.shape + start, step) + namespace(self.shape).log1p(
            start / self.shape
        )

    def edges(self, count: int, tilt: Real = 2.0) -> Array:
        return _standard_edges(self.shape, count, like(tilt, self.shape))

    def log_density(self, y: Array) -> Array:
        return gamma_log_density(self.shape, y)

    def log_quantile(self, exponential: Array, tilted: bool) -> Array:
        shift = namespace(self.shape).log1p(tilted / self.shape)
        return standard_log_quantile(self.shape + tilted, exponential) + shift


@final
class Gamma(Population):
    """The gamma population, with density ∝ x^(shape - 1) exp(-rate x). Text form
    `gamma:3`.

    Args:
        shape: α, which alone sets every index: the larger, the more equal.
        rate: One over the scale.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.population_value(npri.Gini(), npri.Gamma(3)).round(12))
        0.3125

    References:
        Kleiber and Kotz (2003), *Statistical Size Distributions in Economics and
        Actuarial Sciences*.
    """

    shape: Array
    rate: Array

    def __init__(self, shape: Data, rate: Data = 1.0) -> None:
        self.shape = above("Gamma's shape", shape, scalar=False)
        self.rate = above("Gamma's rate", rate, scalar=False)

    def __str__(self) -> str:
        return f"gamma:{number_text(self.shape, self.rate)}".removesuffix(",1")

    def _law(self) -> Law:
        return GammaLaw(self.shape)

    def _log_mean(self) -> Array:
        xp = namespace(self.shape, self.rate)
        return xp.log(self.shape) - xp.log(self.rate)


def fitted_gamma(shape: Array, rate: Array) -> Gamma:
    """From computed parameters, unchecked: a NaN row stays NaN."""
    return jax.tree.unflatten(jax.tree.structure(Gamma(1.0)), [shape, rate])


class _PowerOfGamma(Law):
    """y = u / κ - offset, where u = log(Y / mean Y) for a gamma Y of this shape."""

    shape: Array
    kappa: Array

    @property
    def offset(self) -> Array:
        return log_rise(self.shape, 1 / self.kappa)

    def has_moment(self, power: Real) -> Array:
        return self.shape + power / self.kappa > 0

    def log_moment_slope(self, start: Array, step: Array) -> Array:
        slope = GammaLaw(self.shape).log_moment_slope(
            start / self.kappa, step / self.kappa
        )
        return (slope - log_rise_slope(self.shape, 1 / self.kappa)) / self.kappa

    def edges(self, count: int, tilt: Real = 2.0) -> Array:
        return (
            _standard_edges(self.shape, count, tilt / self.kappa) / self.kappa
            - self.offset
        )

    def log_density(self, y: Array) -> Array:
        return gamma_log_density(
            self.shape, (y + self.offset) * self.kappa
        ) + namespace(self.shape).log(self.kappa)

    def log_quantile(self, exponential: Array, tilted: bool) -> Array:
        tilt = tilted / self.kappa
        u = standard_log_quantile(self.shape + tilt, exponential) + namespace(
            self.shape
        ).log1p(tilt / self.shape)
        return u / self.kappa - self.offset


@final
class GeneralizedGamma(Population):
    """The law of Y^(1/κ) / rate for Y ~ Gamma(α / κ). Text form
    `generalized-gamma:3,1,0.5`.

    κ = 1 is the gamma, and κ = α the Weibull.

    Args:
        alpha: The shape.
        rate: One over the scale.
        kappa: The power: the smaller, the heavier the tail.

    Examples:
        >>> import npri_jax as npri
        >>> float(
        ...     npri.population_value(
        ...         npri.Gini(), npri.GeneralizedGamma(3, 1, 2)
        ...     ).round(6)
        ... )
        0.237437

    References:
        Stacy (1962), *Annals of Mathematical Statistics* 33.
    """

    alpha: Array
    rate: Array
    kappa: Array

    def __init__(self, alpha: Data, rate: Data, kappa: Data) -> None:
        self.alpha = above("GeneralizedGamma's alpha", alpha, scalar=False)
        self.rate = above("GeneralizedGamma's rate", rate, scalar=False)
        self.kappa = above("GeneralizedGamma's kappa", kappa, scalar=False)

    def __str__(self) -> str:
        return f"generalized-gamma:{number_text(self.alpha, self.rate, self.kappa)}"

    def _law(self) -> _PowerOfGamma:
        return _PowerOfGamma(self.alpha / self.kappa, self.kappa)

    def _log_mean(self) -> Array:
        law = self._law()
        xp = namespace(law.shape)
        return law.offset + xp.log(law.shape) / self.kappa - xp.log(self.rate)
