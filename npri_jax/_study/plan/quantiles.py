"""A user's population's quantile function, and weighted points from it."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from npri_jax._base.arrays.closures import with_own_arrays
from npri_jax._base.arrays.library import Array
from npri_jax._base.arrays.scopes import host_scope, numpy_rules
from npri_jax._base.errors import InputError

_REACH = 27.0
"""The farthest log odds at which a quantile is asked for. Past it, 1 - u has few digits
left."""

HostQuantile: TypeAlias = Callable[[np.ndarray], np.ndarray]


def _on_host(method: Callable[..., Array]) -> HostQuantile:
    """The method as a function of NumPy arrays, in float64."""

    def call(levels: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        with host_scope():
            return np.asarray(with_own_arrays(method)(levels), np.float64)

    return call


def _quantile_method(population: object) -> str | None:
    """The name of its quantile function, if it has one that works.

    That is `icdf` in NumPyro, and `ppf` in SciPy.
    """
    for name in ("icdf", "ppf"):
        try:
            call = _on_host(getattr(population, name))
            values = call(1 / (1 + np.exp([_REACH, 0, -_REACH])))
        except (AttributeError, NotImplementedError):
            continue
        if values.shape != (3,):
            continue
        least, median, greatest = values
        if 0 <= least <= median <= greatest < np.inf and greatest > 0:
            return name
    return None


def quantile_function(population: object) -> HostQuantile | None:
    """The population's quantile function for NumPy arrays, if it has one."""
    name = _quantile_method(population)
    return None if name is None else _on_host(getattr(population, name))


def traced_quantile_function(
    population: object, label: str, dtype: np.dtype
) -> Callable[[Array], Array]:
    """Its quantile function for JAX arrays. Cluster sampling cannot do without one."""
    name = _quantile_method(population)
    if name is None:
        raise InputError(
            f"Cluster sampling needs the quantiles of {label}. Give it a method icdf "
            "or ppf, from probabilities to values that are finite and not negative."
        )
    quantile = with_own_arrays(getattr(population, name))
    try:
        with jax.enable_x64(dtype == np.float64), numpy_rules():
            jax.eval_shape(lambda u: quantile(u), jax.ShapeDtypeStruct((3,), dtype))
    except (TypeError, IndexError) as error:
        raise TypeError(
            f"For cluster sampling, {label}.{name} must be a JAX function. A frozen "
            "SciPy distribution can also be given as the population itself. Tracing it "
            f"failed: {str(error).splitlines()[0]}"
        ) from error
    return quantile


def tail_exponent(quantile: HostQuantile) -> float:
    """The ξ for which the farthest quantiles that can be had grow as (1 - u)^(-ξ)."""
    # These levels are exact in float64, and five octaves of 1 - u apart.
    near, far = quantile(1 - 2.0 ** np.array([-34, -39]))
    return float(np.log2(far / near) / 5) if near > 0 else 0.0


def weighted_points(
    quantile: HostQuantile, count: int
) -> tuple[Float[np.ndarray, " points"], Float[np.ndarray, " points"]]:
    """Values and weights that stand for the population, which must have a mean."""
    # The midpoint rule in the log odds of u, where du = u (1 - u) × step.
    step = 2 * _REACH / count
    levels = 1 / (1 + np.exp(-step * (np.arange(count) + 0.5) + _REACH))
    x = quantile(levels)
    weights = step * levels * (1 - levels)

    # Past those, the quantiles go on as a power law, from where the rule ends.
    xi = tail_exponent(quantile)
    chance_beyond = 1 / (1 + np.exp(_REACH))
    tail_start = x[-1] * ((1 - levels[-1]) / chance_beyond) ** xi
    # In t = -log P(X > x | in the tail), x = tail_start × exp(ξ t). Each cell of t
    # stands at its own mean, and the last runs to infinity.
    edges = np.append(np.linspace(0, 200, count // 8), np.inf)
    masses = -np.diff(np.exp(-edges))
    amounts = -np.diff(np.exp((xi - 1) * edges)) / (1 - xi)
    tail_x = tail_start * amounts / masses
    return np.append(x, tail_x), np.append(weights, chance_beyond * masses)
