"""A frozen SciPy distribution as a population."""

import functools
import hashlib
import sys
import warnings
from typing import Any, Protocol

import numpy as np

from npri_jax._errors import InputError
from npri_jax._numerics.backend import host_scope
from npri_jax._numerics.parameters import number_text
from npri_jax._numerics.quadrature import Panels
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


def _name(frozen: Any, figures: np.ndarray, unnamed: str = _UNNAMED) -> str:
    """One that is not SciPy's own is known by a digest of some of its figures too."""
    given = [number_text(np.asarray(a, float)) for a in frozen.args]
    given += [
        f"{key}={number_text(np.asarray(value, float))}"
        for key, value in sorted(frozen.kwds.items())
    ]
    family = unnamed if frozen.dist.name == _UNNAMED else frozen.dist.name
    name = f"{family}({','.join(given)})"
    if type(getattr(sys.modules["scipy.stats"], frozen.dist.name, None)) is type(
        frozen.dist
    ):
        return name
    digest = hashlib.sha256(str(figures.round(6).tolist()).encode()).hexdigest()
    return f"{name}-{digest[:8]}"


def _first_chances(frozen: Any) -> np.ndarray:
    """Figures that tell one discrete distribution of a user's from another."""
    if hasattr(frozen.dist, "xk"):
        return np.append(frozen.dist.xk, frozen.dist.pk)
    return frozen.cdf(frozen.support()[0] + 0.5 + np.arange(64))


def _continuous(
    name: str, support: np.ndarray, logpdf: Any, cdf: Any, quantiles: np.ndarray
) -> Population:
    density = LogDensityTable(
        lambda u: logpdf(np.exp(u)) + u, quantiles, np.log(support)
    )
    law = TabulatedLaw(np.zeros(()), density)
    if not law.has_moment(1):
        raise InputError(
            f"{name} has no finite mean: its tail falls as x^-{density.rates[1]:.3g}."
        )
    panels = Panels.between(law.edges(1, 1.0))
    points = np.geomspace(1e-3, 12, 2000)
    mass, mean = (
        panels.integral(np.exp(density(panels.nodes) + k * panels.nodes))
        for k in (0, 1)
    )
    draws = (
        np.exp(look_up(TabulatedLaw(np.log(mean), density).table(np.float64), points))
        * mean
    )
    misfit = float(np.abs(cdf(draws) + np.expm1(-points))[draws > 1e-300].max())
    if not (abs(float(mass) - 1) < 1e-7 and misfit < 1e-5):
        raise InputError(
            f"{name} is too rough to tabulate: its density integrates to {mass:.9g}, "
            f"and its draws would be off by {misfit:.1g} in probability. Give "
            "simulate an object with the methods sample(key, shape) and ppf."
        )
    return Tabulated(np.log(mean), density, name)


@functools.lru_cache(maxsize=32)
def _converted(frozen: Any) -> Population:
    """SciPy's newer random variables have no `dist`, and other names for their quantile
    functions."""
    support = np.asarray(frozen.support(), float)
    is_classic = hasattr(frozen, "dist")
    if support.shape != (2,) or not 0 <= support[0] < support[1]:
        raise InputError(
            "A SciPy population needs single, valid parameters and no negative "
            f"values; this one has the support {support.tolist()}."
        )
    if is_classic and hasattr(frozen, "pmf"):
        return discrete_population(
            frozen, _name(frozen, _first_chances(frozen), "discrete")
        )
    # The class is not public.
    if any(kind.__name__ == "DiscreteDistribution" for kind in type(frozen).__mro__):
        return discrete_population(frozen, " ".join(str(frozen).split()))
    tails = 1 / (1 + np.exp(np.append(np.arange(0, 6, 0.5), np.arange(6, 35, 2.0))))
    lower, upper = (
        (frozen.ppf, frozen.isf) if is_classic else (frozen.icdf, frozen.iccdf)
    )
    quantiles = np.log(np.append(lower(tails), upper(tails[1:])))
    if is_classic and isinstance(frozen.dist, sys.modules["scipy.stats"].rv_histogram):
        return histogram_population(
            frozen, _name(frozen, quantiles, "histogram"), quantiles
        )
    name = _name(frozen, quantiles) if is_classic else " ".join(str(frozen).split())
    return _continuous(name, support, frozen.logpdf, frozen.cdf, quantiles)


def as_population(value: Any) -> Any:
    """A frozen SciPy distribution becomes a `Population`; anything else stays as it
    is."""
    stats = sys.modules.get("scipy.stats")
    kinds: Any = () if stats is None else (stats.rv_continuous, stats.rv_discrete)
    is_newer = type(value).__module__.startswith("scipy.stats") and hasattr(
        value, "iccdf"
    )
    if not is_newer and not isinstance(getattr(value, "dist", value), kinds):
        return value
    if isinstance(value, kinds) and value.numargs:
        raise TypeError(
            "Give the SciPy distribution its parameters: "
            f"stats.{value.name}({value.shapes})."
        )
    with host_scope(), warnings.catch_warnings(action="ignore"):
        # The newer ones can be changed.
        convert = _converted.__wrapped__ if is_newer else _converted
        return convert(value() if isinstance(value, kinds) else value)
