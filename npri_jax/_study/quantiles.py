"""A user's population's quantile function, and weighted points from it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from npri_jax._errors import InputError
from npri_jax._numerics.backend import Array, host_scope, numpy_rules
from npri_jax._numerics.closures import with_own_arrays

_REACH = 27.0
"""In logits. Past it, 1 - u has few digits left."""


def _on_host(method: Callable[..., Any]) -> Callable[[np.ndarray], np.ndarray]:
    def call(levels: np.ndarray) -> np.ndarray:
        with host_scope():
            return np.asarray(with_own_arrays(method)(levels), np.float64)

    return call


def _quantile_method(population: Any) -> str | None:
    """`icdf`, as NumPyro names it, or `ppf`, as SciPy does, if it has one that
    works."""
    for name in ("icdf", "ppf"):
        try:
            call = _on_host(getattr(population, name))
            ends = call(1 / (1 + np.exp([_REACH, 0, -_REACH])))
        except (AttributeError, NotImplementedError):
            continue
        if (
            ends.shape == (3,)
            and 0 <= ends[0] <= ends[1] <= ends[2] < np.inf
            and ends[2] > 0
        ):
            return name
    return None


def quantile_function(population: Any) -> Callable[[np.ndarray], np.ndarray] | None:
    """For NumPy arrays, if the population has one."""
    name = _quantile_method(population)
    return None if name is None else _on_host(getattr(population, name))


def traced_quantile_function(
    population: Any, label: str, dtype: np.dtype
) -> Callable[[Array], Any]:
    """For cluster sampling, which cannot do without one."""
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


def tail_exponent(quantile: Callable[[np.ndarray], np.ndarray]) -> float:
    """The ξ for which the farthest quantiles that can be asked for grow as (1 -
    u)^(-ξ)."""
    near, far = quantile(1 - 2.0 ** np.array([-34, -39]))
    return float(np.log2(far / near) / 5) if near > 0 else 0.0


def weighted_points(
    quantile: Callable[[np.ndarray], np.ndarray], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Values and weights: the midpoint rule in the logit of u, then that power law,
    which must have a mean."""
    step = 2 * _REACH / count
    xi = tail_exponent(quantile)
    levels = 1 / (1 + np.exp(-step * (np.arange(count) + 0.5) + _REACH))
    x = quantile(levels)
    # Each cell of the tail stands at its own mean; the last runs to infinity.
    edges = np.append(np.linspace(0, 200, count // 8), np.inf)
    masses = -np.diff(np.exp(-edges))
    amounts = -np.diff(np.exp((xi - 1) * edges)) / (1 - xi)
    beyond = 1 / (1 + np.exp(_REACH))
    start = x[-1] * ((1 - levels[-1]) / beyond) ** xi
    return np.append(x, start * amounts / masses), np.append(
        step * levels * (1 - levels), beyond * masses
    )
