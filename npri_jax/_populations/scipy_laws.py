"""A frozen SciPy distribution as a population."""

import dataclasses
import functools
import hashlib
import sys
import warnings
from typing import Any, Protocol

import equinox as eqx
import numpy as np

from npri_jax._errors import InputError
from npri_jax._numerics.backend import STATIC, Array, Real, host_scope, like, namespace
from npri_jax._numerics.elementary import expm1_ratio, log1p_ratio
from npri_jax._numerics.parameters import number_text
from npri_jax._numerics.quadrature import Panels
from npri_jax._populations.base import Population
from npri_jax._populations.density import LogDensityTable
from npri_jax._populations.empirical import Empirical
from npri_jax._populations.law import Law, quantile_of
from npri_jax._populations.table import look_up


class SciPyLaw(Protocol):
    """A frozen SciPy distribution."""

    def support(self) -> Any: ...


class _TabulatedLaw(Law):
    log_mean: Array
    density: LogDensityTable = dataclasses.field(metadata=STATIC)

    def has_moment(self, power: Real) -> Array:
        below, above = like(self.density.rates * (1 - 1e-7), self.log_mean)
        return (-below < power) & (power < above)

    def edges(self, count: int, tilt: Real = 2.0) -> Array:
        xp, given, parts = namespace(self.log_mean), self.density.edges, -(-count // 150)
        places = np.arange((len(given) - 1) * parts + 1) / parts
        own = like(np.interp(places, np.arange(len(given)), given), self.log_mean)
        tilt, steps = xp.where(self.has_moment(tilt), tilt, like(1, own)), like(np.geomspace(1e-3, 50, 24), own)
        below, above = like(self.density.rates, own)
        outer = own[0] - steps[::-1] / (below + xp.minimum(tilt, 0)), own[-1] + steps / (above - xp.maximum(tilt, 0))
        return xp.concatenate([outer[0], own, outer[1]]) - self.log_mean

    def log_density(self, y: Array) -> Array:
        return self.density(y + self.log_mean)

    def tails(self, panels: Panels) -> tuple[Array, Array]:
        (lower, log_upper), y = super().tails(panels), panels.nodes
        power_law = self.log_density(y) - float(np.log(min(self.density.rates[1], 1e20)))
        return lower, namespace(y).where(y + self.log_mean > like(self.density.edges[-1], y), power_law, log_upper)

    def log_moment_slope(self, start: Array, step: Array) -> Array:
        xp = namespace(self.log_mean)
        panels = Panels.between(xp.sort(xp.concatenate([self.edges(1, tilt) for tilt in (start, start + step)])))
        y = panels.nodes
        log_weights, z = self.log_density(y) + start * y, step * y
        terms = y * expm1_ratio(xp.where(z > 0, -z, z)) * xp.exp(log_weights + xp.where(z > 0, z, 0))
        mean = panels.integral(terms) / panels.integral(xp.exp(log_weights))
        return mean * log1p_ratio(step * mean)

    def log_quantile(self, exponential: Array, tilted: bool) -> Array:
        return quantile_of(lambda y: self.log_density(y) + tilted * y, self.edges(300, float(tilted)), exponential)


class _Continuous(Population):
    log_mean: Array
    density: LogDensityTable = eqx.field(static=True, repr=False)
    name: str = eqx.field(static=True)

    def __str__(self) -> str:
        return self.name

    def _law(self) -> Law:
        return _TabulatedLaw(self.log_mean, self.density)

    def _log_mean(self) -> Array:
        return self.log_mean

    def _is_valid(self) -> Array:
        return self.log_mean == self.log_mean


def _name(frozen: Any, quantiles: np.ndarray) -> str:
    """One that is not SciPy's own is known by a digest too."""
    given = [number_text(np.asarray(a, float)) for a in frozen.args]
    given += [f"{key}={number_text(np.asarray(value, float))}" for key, value in sorted(frozen.kwds.items())]
    name = f"{frozen.dist.name}({','.join(given)})"
    if type(getattr(sys.modules["scipy.stats"], frozen.dist.name, None)) is type(frozen.dist):
        return name
    return f"{name}-{hashlib.sha256(str(quantiles.round(6).tolist()).encode()).hexdigest()[:8]}"


def _discrete(frozen: Any) -> Population:
    values = getattr(frozen.dist, "xk", None)
    if values is None:
        last = min(frozen.support()[1], 4 * frozen.isf(1e-9) + 50)
        if not last < 1e7 or frozen.sf(last) > 1e-14:
            raise InputError(f"{frozen.dist.name} has too many values to list. Pass an Empirical of those that matter.")
        values = np.arange(frozen.support()[0], last + 1)
    values = values - values[0] + frozen.support()[0]
    return Empirical(values, frozen.pmf(values))


def _continuous(name: str, support: np.ndarray, logpdf: Any, cdf: Any, quantiles: np.ndarray) -> Population:
    density = LogDensityTable(lambda u: logpdf(np.exp(u)) + u, quantiles, np.log(support))
    law = _TabulatedLaw(np.zeros(()), density)
    if not law.has_moment(1):
        raise InputError(f"{name} has no finite mean: its tail falls as x^-{density.rates[1]:.3g}.")
    panels, points = Panels.between(law.edges(1, 1.0)), np.geomspace(1e-3, 12, 2000)
    mass, mean = (panels.integral(np.exp(density(panels.nodes) + k * panels.nodes)) for k in (0, 1))
    draws = np.exp(look_up(_TabulatedLaw(np.log(mean), density).table(np.float64), points)) * mean
    misfit = float(np.abs(cdf(draws) + np.expm1(-points))[draws > 1e-300].max())
    if not (abs(float(mass) - 1) < 1e-7 and misfit < 1e-5):
        raise InputError(
            f"{name} is too rough to tabulate: its density integrates to {mass:.9g}, and its draws would be off by "
            f"{misfit:.1g} in probability. Give simulate an object with the methods sample(key, shape) and ppf."
        )
    return _Continuous(np.log(mean), density, name)


@functools.lru_cache(maxsize=32)
def _converted(frozen: Any) -> Population:
    """SciPy's newer random variables have no `dist`, and other names for their quantile functions."""
    support, is_classic = np.asarray(frozen.support(), float), hasattr(frozen, "dist")
    if support.shape != (2,) or not 0 <= support[0] < support[1]:
        raise InputError(
            "A SciPy population needs single, valid parameters and no negative values; this one has the support "
            f"{support.tolist()}."
        )
    if is_classic and hasattr(frozen, "pmf"):
        return _discrete(frozen)
    tails = 1 / (1 + np.exp(np.append(np.arange(0, 6, 0.5), np.arange(6, 35, 2.0))))
    lower, upper = (frozen.ppf, frozen.isf) if is_classic else (frozen.icdf, frozen.iccdf)
    quantiles = np.log(np.append(lower(tails), upper(tails[1:])))
    name = _name(frozen, quantiles) if is_classic else " ".join(str(frozen).split())
    return _continuous(name, support, frozen.logpdf, frozen.cdf, quantiles)


def as_population(value: Any) -> Any:
    """A frozen SciPy distribution becomes a `Population`; anything else stays as it is."""
    stats = sys.modules.get("scipy.stats")
    kinds: Any = () if stats is None else (stats.rv_continuous, stats.rv_discrete)
    is_newer = type(value).__module__.startswith("scipy.stats") and hasattr(value, "iccdf")
    if not is_newer and not isinstance(getattr(value, "dist", value), kinds):
        return value
    if isinstance(value, kinds) and value.numargs:
        raise TypeError(f"Give the SciPy distribution its parameters: stats.{value.name}({value.shapes}).")
    with host_scope(), warnings.catch_warnings(action="ignore"):
        convert = _converted.__wrapped__ if is_newer else _converted  # the newer ones can be changed
        return convert(value() if isinstance(value, kinds) else value)
