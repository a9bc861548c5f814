"""A population that is known by a table of its density."""

import dataclasses

import equinox as eqx
import numpy as np

from npri_jax._numerics.backend import STATIC, Array, Real, like, namespace
from npri_jax._numerics.elementary import expm1_ratio, log1p_ratio
from npri_jax._numerics.quadrature import Panels
from npri_jax._populations.base import Population
from npri_jax._populations.density import LogDensityTable
from npri_jax._populations.law import Law, quantile_of


class TabulatedLaw(Law):
    log_mean: Array
    density: LogDensityTable = dataclasses.field(metadata=STATIC)

    def has_moment(self, power: Real) -> Array:
        below, above = like(self.density.rates * (1 - 1e-7), self.log_mean)
        return (-below < power) & (power < above)

    def edges(self, count: int, tilt: Real = 2.0) -> Array:
        xp = namespace(self.log_mean)
        given = self.density.edges
        parts = -(-count // 150)
        places = np.arange((len(given) - 1) * parts + 1) / parts
        own = like(np.interp(places, np.arange(len(given)), given), self.log_mean)
        tilt = xp.where(self.has_moment(tilt), tilt, like(1, own))
        steps = like(np.geomspace(1e-3, 50, 24), own)
        below, above = like(self.density.rates, own)
        outer = (
            own[0] - steps[::-1] / (below + xp.minimum(tilt, 0)),
            own[-1] + steps / (above - xp.maximum(tilt, 0)),
        )
        return xp.concatenate([outer[0], own, outer[1]]) - self.log_mean

    def log_density(self, y: Array) -> Array:
        return self.density(y + self.log_mean)

    def tails(self, panels: Panels) -> tuple[Array, Array]:
        lower, log_upper = super().tails(panels)
        y = panels.nodes
        power_law = self.log_density(y) - float(
            np.log(min(self.density.rates[1], 1e20))
        )
        return lower, namespace(y).where(
            y + self.log_mean > like(self.density.edges[-1], y), power_law, log_upper
        )

    def log_moment_slope(self, start: Array, step: Array) -> Array:
        xp = namespace(self.log_mean)
        panels = Panels.between(
            xp.sort(
                xp.concatenate([self.edges(1, tilt) for tilt in (start, start + step)])
            )
        )
        y = panels.nodes
        log_weights = self.log_density(y) + start * y
        z = step * y
        terms = (
            y
            * expm1_ratio(xp.where(z > 0, -z, z))
            * xp.exp(log_weights + xp.where(z > 0, z, 0))
        )
        mean = panels.integral(terms) / panels.integral(xp.exp(log_weights))
        return mean * log1p_ratio(step * mean)

    def log_quantile(self, exponential: Array, tilted: bool) -> Array:
        return quantile_of(
            lambda y: self.log_density(y) + tilted * y,
            self.edges(300, float(tilted)),
            exponential,
        )


class Tabulated(Population):
    log_mean: Array
    density: LogDensityTable = eqx.field(static=True, repr=False)
    name: str = eqx.field(static=True)

    def __str__(self) -> str:
        return self.name

    def _law(self) -> Law:
        return TabulatedLaw(self.log_mean, self.density)

    def _log_mean(self) -> Array:
        return self.log_mean

    def _is_valid(self) -> Array:
        return self.log_mean == self.log_mean
