"""A user's population as weighted points, from its quantile function."""

from collections.abc import Callable
from typing import Any

import numpy as np

from npri_jax._numerics.backend import host_scope
from npri_jax._numerics.closures import with_own_arrays

_REACH = 27.0
"""In logits. Past it, 1 - u has few digits left."""


def quantile_function(population: Any) -> Callable[[np.ndarray], np.ndarray] | None:
    """`icdf`, as NumPyro names it, or `ppf`, as SciPy does, if it has one that
    works."""

    for name in ("icdf", "ppf"):

        def call(levels: np.ndarray, name: str = name) -> np.ndarray:
            with host_scope():
                return np.asarray(
                    with_own_arrays(getattr(population, name))(levels), np.float64
                )

        try:
            ends = call(1 / (1 + np.exp([_REACH, 0, -_REACH])))
        except (AttributeError, NotImplementedError):
            continue
        if (
            ends.shape == (3,)
            and 0 <= ends[0] <= ends[1] <= ends[2] < np.inf
            and ends[2] > 0
        ):
            return call
    return None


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
