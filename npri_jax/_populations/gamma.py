"""The gamma and generalized gamma populations.

Tail probabilities come from integrating the density, not from `gammainc`, which in JAX
loses accuracy at large shapes and has no second derivative in the shape.
"""

from __future__ import annotations

import functools
from typing import final

import jax
import numpy as np
from jaxtyping import Bool, Float, Inexact

from npri_jax._base.arrays.library import Array, Real, cast_like, namespace
from npri_jax._base.arrays.parameters import Data, checked_above, number_text
from npri_jax._base.numerics.quadrature import refine
from npri_jax._base.numerics.special import gamma_log_density, log_rise, log_rise_slope
from npri_jax._populations.base import Population
from npri_jax._populations.law import Law, quantile_of

# At small shapes the density turns from a power law to its cut-off within these values
# of log X.
_CUTOFF = np.concatenate([np.arange(-40.0, -5, 2), np.arange(-5.0, 6, 0.5)])


def _deviance_edges(shape: Float[Array, ""], count: int) -> Float[Array, " edges"]:
    """Values of u = log(X / mean) at about equal steps of z, from -14 to 15.

    The log density lies α (exp(u) - 1 - u) below its peak, and z²/2 is that fall. So z
    is what a normal variable would be. Each side has a simple approximate inverse.
    """
    xp = namespace(shape)
    z = cast_like(np.linspace(-14, 15, count + 1), shape) / xp.sqrt(shape)
    left = xp.where(z < 0, z, 0)
    right = xp.where(z < 0, 0, z)
    below_peak = xp.expm1(left) - left * left / 2
    above_peak = xp.log1p(right + right * right / 2)
    return below_peak + above_peak


def _with_cutoff(
    edges: Float[Array, " edges"], shape: Float[Array, ""]
) -> Float[Array, " more_edges"]:
    return refine(edges, cast_like(_CUTOFF, shape) - namespace(shape).log(shape))


def _standard_edges(
    shape: Float[Array, ""], count: int, tilt: Float[Array, ""]
) -> Float[Array, " edges"]:
    """Edges for the gamma density, and for that density times X^tilt."""
    xp = namespace(shape)
    # That is a gamma density of shape α + tilt, whose mean is 1 + tilt / α times ours.
    tilted = _deviance_edges(shape + tilt, count // 3) + xp.log1p(tilt / shape)
    edges = xp.sort(xp.concatenate([_deviance_edges(shape, count), tilted]))
    return _with_cutoff(edges, shape)


def standard_log_quantile(
    shape: Float[Array, ""], exponential: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """log(X / mean) for the gamma quantile."""
    edges = _with_cutoff(_deviance_edges(shape, 112), shape)
    return quantile_of(functools.partial(gamma_log_density, shape), edges, exponential)


class GammaLaw(Law):
    shape: Float[Array, "..."]

    def has_moment(self, power: Real) -> Bool[Array, "..."]:
        return self.shape + power > 0

    def log_moment_slope(
        self, start: Float[Array, "*#shape"], step: Float[Array, "*#shape"]
    ) -> Inexact[Array, "*#shape"]:
        # Tilted by X^start, the shape is α + start and the mean 1 + start / α.
        log_tilted_mean = namespace(self.shape).log1p(start / self.shape)
        return log_rise_slope(self.shape + start, step) + log_tilted_mean

    def edges(self, count: int, tilt: Real = 2.0) -> Float[Array, " edges"]:
        return _standard_edges(self.shape, count, cast_like(tilt, self.shape))

    def log_density(self, y: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return gamma_log_density(self.shape, y)

    def log_quantile(
        self, exponential: Float[Array, "*shape"], tilted: bool
    ) -> Float[Array, "*shape"]:
        tilt = int(tilted)
        log_tilted_mean = namespace(self.shape).log1p(tilt / self.shape)
        return standard_log_quantile(self.shape + tilt, exponential) + log_tilted_mean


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

    shape: Float[Array, "..."]
    rate: Float[Array, "..."]

    def __init__(self, shape: Data, rate: Data = 1.0) -> None:
        self.shape = checked_above("Gamma's shape", shape, scalar=False)
        self.rate = checked_above("Gamma's rate", rate, scalar=False)

    def __str__(self) -> str:
        return f"gamma:{number_text(self.shape, self.rate)}".removesuffix(",1")

    def _law(self) -> Law:
        return GammaLaw(self.shape)

    def _log_mean(self) -> Float[Array, "..."]:
        xp = namespace(self.shape, self.rate)
        return xp.log(self.shape) - xp.log(self.rate)


def fitted_gamma(
    shape: Float[Array, "*#shape"], rate: Float[Array, "*#shape"]
) -> Gamma:
    """From computed parameters, unchecked: a NaN row stays NaN."""
    return jax.tree.unflatten(jax.tree.structure(Gamma(1.0)), [shape, rate])


class _PowerOfGamma(Law):
    """y = u / κ - offset, where u = log(Y / mean Y) for a gamma Y of this shape."""

    shape: Float[Array, "..."]
    kappa: Float[Array, "..."]

    @property
    def offset(self) -> Float[Array, "..."]:
        """log E exp(u / κ), which gives exp(y) a mean of 1."""
        return log_rise(self.shape, 1 / self.kappa)

    def has_moment(self, power: Real) -> Bool[Array, "..."]:
        return self.shape + power / self.kappa > 0

    def log_moment_slope(
        self, start: Float[Array, "*#shape"], step: Float[Array, "*#shape"]
    ) -> Float[Array, "*#shape"]:
        slope = GammaLaw(self.shape).log_moment_slope(
            start / self.kappa, step / self.kappa
        )
        return (slope - log_rise_slope(self.shape, 1 / self.kappa)) / self.kappa

    def edges(self, count: int, tilt: Real = 2.0) -> Float[Array, " edges"]:
        in_u = _standard_edges(self.shape, count, tilt / self.kappa)
        return in_u / self.kappa - self.offset

    def log_density(self, y: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        u = (y + self.offset) * self.kappa
        return gamma_log_density(self.shape, u) + namespace(self.shape).log(self.kappa)

    def log_quantile(
        self, exponential: Float[Array, "*shape"], tilted: bool
    ) -> Float[Array, "*shape"]:
        tilt = int(tilted) / self.kappa
        log_tilted_mean = namespace(self.shape).log1p(tilt / self.shape)
        u = standard_log_quantile(self.shape + tilt, exponential) + log_tilted_mean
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
        >>> population = npri.GeneralizedGamma(3, 1, 2)
        >>> print(f"{npri.population_value(npri.Gini(), population):.6f}")
        0.237437

    References:
        Stacy (1962), *Annals of Mathematical Statistics* 33.
    """

    alpha: Float[Array, "..."]
    rate: Float[Array, "..."]
    kappa: Float[Array, "..."]

    def __init__(self, alpha: Data, rate: Data, kappa: Data) -> None:
        self.alpha = checked_above("GeneralizedGamma's alpha", alpha, scalar=False)
        self.rate = checked_above("GeneralizedGamma's rate", rate, scalar=False)
        self.kappa = checked_above("GeneralizedGamma's kappa", kappa, scalar=False)

    def __str__(self) -> str:
        return f"generalized-gamma:{number_text(self.alpha, self.rate, self.kappa)}"

    def _law(self) -> _PowerOfGamma:
        return _PowerOfGamma(self.alpha / self.kappa, self.kappa)

    def _log_mean(self) -> Float[Array, "..."]:
        law = self._law()
        xp = namespace(law.shape)
        return law.offset + xp.log(law.shape) / self.kappa - xp.log(self.rate)
