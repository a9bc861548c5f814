"""A frozen SciPy distribution as a population.

SciPy has two kinds. A classic one, such as `stats.gamma(3)`, has the attribute `dist`.
A newer random variable lacks it, and has other names for its quantile functions.
"""

from __future__ import annotations

import functools
import hashlib
import sys
import warnings
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from jaxtyping import Float

from npri_jax._base.arrays.parameters import number_text
from npri_jax._base.arrays.scopes import host_scope
from npri_jax._base.errors import InputError
from npri_jax._base.numerics.quadrature import Panels
from npri_jax._populations.base import Population
from npri_jax._populations.density import LogDensityTable
from npri_jax._populations.discrete import discrete_population
from npri_jax._populations.histogram import histogram_population
from npri_jax._populations.table import look_up
from npri_jax._populations.tabulated import Tabulated, TabulatedLaw

_UNNAMED = "Distribution"
"""What SciPy calls one that its maker gave no name."""


class SciPyLaw(Protocol):
    """A frozen SciPy distribution."""

    def support(self) -> Any: ...


def _name(
    distribution: Any, figures: Float[np.ndarray, " _"], unnamed: str = _UNNAMED
) -> str:
    """The text form of a classic distribution. A study's draws are named after it.

    Two distributions of a user's can share a name, so theirs end in a digest of some of
    their figures.
    """
    arguments = [number_text(np.asarray(value, float)) for value in distribution.args]
    for key, value in sorted(distribution.kwds.items()):
        arguments.append(f"{key}={number_text(np.asarray(value, float))}")
    family = distribution.dist
    family_name = unnamed if family.name == _UNNAMED else family.name
    name = f"{family_name}({','.join(arguments)})"

    scipys_own = getattr(sys.modules["scipy.stats"], family.name, None)
    if type(scipys_own) is type(family):
        return name
    digest = hashlib.sha256(str(figures.round(6).tolist()).encode()).hexdigest()
    return f"{name}-{digest[:8]}"


def _one_line(distribution: Any) -> str:
    """The text form of a newer random variable."""
    return " ".join(str(distribution).split())


def _first_chances(distribution: Any) -> Float[np.ndarray, " _"]:
    """Figures that tell one discrete distribution of a user's from another."""
    if hasattr(distribution.dist, "xk"):  # it was given its values
        return np.append(distribution.dist.xk, distribution.dist.pk)
    first, _ = distribution.support()
    return distribution.cdf(first + 0.5 + np.arange(64))


def _continuous(
    distribution: Any,
    name: str,
    support: Float[np.ndarray, "2"],
    quantiles: Float[np.ndarray, " _"],
) -> Population:
    """Tabulate its density, and check the table against its distribution function."""
    # The density of u = log x has the factor dx / du = exp(u).
    density = LogDensityTable(
        lambda u: distribution.logpdf(np.exp(u)) + u, quantiles, np.log(support)
    )
    unscaled = TabulatedLaw(np.zeros(()), density)
    if not unscaled.has_moment(1):
        raise InputError(
            f"{name} has no finite mean: its tail falls as x^-{density.rates[1]:.3g}."
        )

    panels = Panels.between(unscaled.edges(1, tilt=1.0))
    log_density = density(panels.nodes)
    mass = panels.integral(np.exp(log_density))
    mean = panels.integral(np.exp(log_density + panels.nodes))

    # The draws that a study would make, from a chance of 0.001 up to 1 - 6e-6.
    exponentials = np.geomspace(1e-3, 12, 2000)
    table = TabulatedLaw(np.log(mean), density).table(np.float64)
    draws = np.exp(look_up(table, exponentials)) * mean
    errors = np.abs(distribution.cdf(draws) + np.expm1(-exponentials))
    misfit = float(errors[draws > 1e-300].max())  # but for those that underflow
    if not (abs(float(mass) - 1) < 1e-7 and misfit < 1e-5):
        raise InputError(
            f"{name} is too rough to tabulate: its density integrates to {mass:.9g}, "
            f"and its draws would be off by {misfit:.1g} in probability. Give "
            "simulate an object with the methods sample(key, shape) and ppf."
        )
    return Tabulated(np.log(mean), density, name)


def _log_quantiles(
    from_below: Callable[[np.ndarray], np.ndarray],
    from_above: Callable[[np.ndarray], np.ndarray],
) -> Float[np.ndarray, " _"]:
    """The logs of quantiles from the median out to a chance of 2e-15 in each tail."""
    log_odds = np.append(np.arange(0, 6, 0.5), np.arange(6, 35, 2.0))
    tails = 1 / (1 + np.exp(log_odds))
    return np.log(np.append(from_below(tails), from_above(tails[1:])))


def _checked_support(distribution: Any) -> Float[np.ndarray, "2"]:
    support = np.asarray(distribution.support(), float)
    if support.shape != (2,) or not 0 <= support[0] < support[1]:
        raise InputError(
            "A SciPy population needs single, valid parameters and no negative "
            f"values; this one has the support {support.tolist()}."
        )
    return support


@functools.lru_cache(maxsize=32)
def _from_classic(distribution: Any) -> Population:
    support = _checked_support(distribution)
    if hasattr(distribution, "pmf"):
        name = _name(distribution, _first_chances(distribution), "discrete")
        return discrete_population(distribution, name)

    quantiles = _log_quantiles(distribution.ppf, distribution.isf)
    if isinstance(distribution.dist, sys.modules["scipy.stats"].rv_histogram):
        name = _name(distribution, quantiles, "histogram")
        return histogram_population(distribution, name, quantiles)
    return _continuous(distribution, _name(distribution, quantiles), support, quantiles)


def _from_newer(distribution: Any) -> Population:
    """The result is not kept, since such a variable's parameters can be changed."""
    support = _checked_support(distribution)
    # SciPy does not export this class.
    base_names = [base.__name__ for base in type(distribution).__mro__]
    if "DiscreteDistribution" in base_names:
        return discrete_population(distribution, _one_line(distribution))
    quantiles = _log_quantiles(distribution.icdf, distribution.iccdf)
    return _continuous(distribution, _one_line(distribution), support, quantiles)


def as_population(value: Any) -> Any:
    """A frozen SciPy distribution becomes a `Population`; anything else stays as it
    is."""
    # If SciPy's statistics were never imported, this is none of theirs.
    stats = sys.modules.get("scipy.stats")
    families: Any = () if stats is None else (stats.rv_continuous, stats.rv_discrete)
    is_classic = isinstance(getattr(value, "dist", value), families)
    is_newer = type(value).__module__.startswith("scipy.stats") and hasattr(
        value, "iccdf"
    )
    if not (is_classic or is_newer):
        return value

    is_unfrozen = isinstance(value, families)
    if is_unfrozen and value.numargs:
        raise TypeError(
            "Give the SciPy distribution its parameters: "
            f"stats.{value.name}({value.shapes})."
        )
    # SciPy warns of overflow far in the tails, where the table looks on purpose.
    with host_scope(), warnings.catch_warnings(action="ignore"):
        if is_newer:
            return _from_newer(value)
        return _from_classic(value() if is_unfrozen else value)
