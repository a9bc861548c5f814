"""A population that is known by a table of its density."""

from __future__ import annotations

import dataclasses
import math

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from npri_jax._base.arrays.library import Array, Real, cast_like, namespace
from npri_jax._base.arrays.tree import STATIC
from npri_jax._base.numerics.elementary import expm1_ratio, log1p_ratio
from npri_jax._base.numerics.quadrature import Panels
from npri_jax._populations.base import Population
from npri_jax._populations.density import STEEPEST, LogDensityTable
from npri_jax._populations.law import Law, quantile_of

_PANELS_IN_TABLE = 150
"""About how many a table has. Each is cut into equal parts if more are asked for."""


class TabulatedLaw(Law):
    log_mean: Float[Array, "..."]
    density: LogDensityTable = dataclasses.field(metadata=STATIC)

    def has_moment(self, power: Real) -> Bool[Array, "..."]:
        # The rates are measured, so a power at the very boundary must not pass.
        safe_rates = self.density.rates * (1 - 1e-7)
        lower_rate, upper_rate = cast_like(safe_rates, self.log_mean)
        return (-lower_rate < power) & (power < upper_rate)

    def edges(self, count: int, tilt: Real = 2.0) -> Float[Array, " edges"]:
        xp = namespace(self.log_mean)
        of_table = self.density.edges
        parts = math.ceil(count / _PANELS_IN_TABLE)
        places = np.arange((len(of_table) - 1) * parts + 1) / parts
        subdivided = np.interp(places, np.arange(len(of_table)), of_table)
        inner = cast_like(subdivided, self.log_mean)

        # Past the table the tilted log density is straight. The edges go on until it
        # has fallen by 50. Where that moment is infinite, the mean is the one to
        # resolve.
        tilt = xp.where(self.has_moment(tilt), tilt, cast_like(1, inner))
        falls = cast_like(np.geomspace(1e-3, 50, 24), inner)
        lower_rate, upper_rate = cast_like(self.density.rates, inner)
        below = inner[0] - falls[::-1] / (lower_rate + xp.minimum(tilt, 0))
        above = inner[-1] + falls / (upper_rate - xp.maximum(tilt, 0))
        return xp.concatenate([below, inner, above]) - self.log_mean

    def log_density(self, y: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return self.density(y + self.log_mean)

    def tails(
        self, panels: Panels
    ) -> tuple[Float[Array, "panel node"], Float[Array, "panel node"]]:
        lower, log_upper = super().tails(panels)
        y = panels.nodes
        # Past the table the tail is exactly the density over its rate of decay.
        log_rate = float(np.log(min(self.density.rates[1], STEEPEST)))
        of_power_law = self.log_density(y) - log_rate
        is_past_table = y + self.log_mean > cast_like(self.density.edges[-1], y)
        return lower, namespace(y).where(is_past_table, of_power_law, log_upper)

    def log_moment_slope(
        self, start: Float[Array, ""], step: Float[Array, ""]
    ) -> Float[Array, ""]:
        """log(1 + step × mean) / step, with the mean of (exp(step y) - 1) / step.

        That mean is under the density tilted by X^start.
        """
        xp = namespace(self.log_mean)
        edges = xp.concatenate([self.edges(1, start), self.edges(1, start + step)])
        panels = Panels.between(xp.sort(edges))
        y = panels.nodes
        log_weights = self.log_density(y) + start * y

        # For z > 0, exp(z) - 1 = exp(z) (1 - exp(-z)). The first factor could overflow,
        # so it joins the weights in logs.
        z = step * y
        bounded_factor = y * expm1_ratio(xp.where(z > 0, -z, z))
        terms = bounded_factor * xp.exp(log_weights + xp.where(z > 0, z, 0))
        mean = panels.integral(terms) / panels.integral(xp.exp(log_weights))
        return mean * log1p_ratio(step * mean)

    def log_quantile(
        self, exponential: Float[Array, "*shape"], tilted: bool
    ) -> Float[Array, "*shape"]:
        tilt = float(tilted)
        edges = self.edges(2 * _PANELS_IN_TABLE, tilt)
        return quantile_of(lambda y: self.log_density(y) + tilt * y, edges, exponential)


class Tabulated(Population):
    log_mean: Float[Array, ""]
    density: LogDensityTable = eqx.field(static=True, repr=False)
    name: str = eqx.field(static=True)

    def __str__(self) -> str:
        return self.name

    def _law(self) -> Law:
        return TabulatedLaw(self.log_mean, self.density)

    def _log_mean(self) -> Float[Array, ""]:
        return self.log_mean

    def _is_valid(self) -> Bool[Array, ""]:
        return self.log_mean == self.log_mean  # it is not NaN
