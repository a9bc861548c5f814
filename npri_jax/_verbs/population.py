"""An index under a population: its value, and the variance of its estimator."""

import bisect
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from npri_jax._indices.base import Index
from npri_jax._input.convert import Output, real_array
from npri_jax._numerics.backend import Array, host_scope, is_traced, like, namespace, numpy_rules
from npri_jax._numerics.parameters import above, cast, working_type
from npri_jax._populations import Gamma, Population
from npri_jax._verbs.execute import require_index

_Core = Callable[..., Array]


@functools.partial(jax.jit, static_argnums=0)
def _traced(core: _Core, index: Index, population: Population, *extra: Array) -> Array:
    with numpy_rules():
        return jnp.where(index._is_valid() & population._is_valid(), core(index, population, *extra), np.nan)


def _evaluate(core: _Core, index: Index, population: Any, *extra: Array) -> Array:
    require_index(index)
    if not isinstance(population, Population):
        raise TypeError(
            f"The population must be Gamma, GeneralizedGamma, LogNormal or Pareto, not {type(population).__name__}."
        )
    given = jax.tree.leaves(population)
    population = jax.tree.map(functools.partial(real_array, "A parameter"), population)
    output = Output.of(given, (population, index, index._closure, extra))
    if not output.on_host:
        return output.restore(_traced(core, *cast((index, population, *extra), working_type(output.dtype))))
    with host_scope():
        result = core(*cast((index, population, *extra), np.float64, lambda a, dtype: np.asarray(a, dtype)[()]))
    return output.restore(result)


def _value(index: Index, population: Population) -> Array:
    shape = population._gamma_shape()
    if shape is None:
        return population._map(index._integral)
    return index._gamma_value(shape) + namespace(shape).zeros(population._batch_shape, shape.dtype)


def population_value(index: Index, population: Population) -> Array:
    """The index of a population, E g / (m C μ). Arrays of parameters give an array.

    Under gamma it is the paper's closed form, or a quadrature where the paper's alternating sums cancel;
    under other populations, and for custom pair kernels, a quadrature. These are good to about 1e-10. A
    custom kernel with m > 2 takes quasi-Monte Carlo on 2¹⁸ points, good to about 1e-5 if it is continuous.

    >>> float(npri.population_value(npri.SCV(), npri.Gamma(2)))
    0.2
    """
    return _evaluate(_value, index, population)


def _asymptotic(index: Index, population: Population) -> Array:
    variance = index.order**2 * population._map(index._first_component)
    return namespace(variance).where(population._has_variance(), variance, np.nan)


def asymptotic_variance(index: Index, population: Population) -> Array:
    """The limiting variance of √n (estimate - value): ∇hᵀ Σ ∇h in the paper's proposition.

    A custom kernel with m > 2 takes quasi-Monte Carlo, good to about 0.1%.

    Raises:
        ValueError: If the population's own variance is infinite. Under tracing the result is NaN.

    >>> float(npri.asymptotic_variance(npri.Gini(), npri.Gamma(1)).round(10))
    0.0833333333
    """
    is_concrete = isinstance(population, Population) and not is_traced(population)
    if is_concrete and not np.all(jax.tree.map(np.asarray, population)._has_variance()):
        raise ValueError(
            f"The asymptotic variance is infinite under {population}: the population's own variance is, "
            "and the estimator is not asymptotically normal. Pareto needs tail > 2; simulate works for any."
        )
    return _evaluate(_asymptotic, index, population)


def _components(index: Index, gamma: Population) -> Array:
    return gamma._map(index._gamma_components)


def _combine(components: Array, shape: Array, n: Array) -> Array:
    """Hoeffding's Σ C(m, c)² / C(n, c) δ_c, over E X̄² / μ²."""
    xp, m = namespace(components, n), components.shape[-1]
    taken = like(np.arange(m), components)
    weights = xp.cumprod((m - taken) ** 2 / ((taken + 1) * (n[..., None] - taken)), axis=-1)
    variance = (weights * components).sum(-1) / (1 + 1 / (n * shape))
    return xp.where(n >= m, xp.maximum(variance, 0), np.nan)


def _exact(index: Index, gamma: Gamma, n: Array) -> Array:
    return _combine(_components(index, gamma), gamma.shape, n)


def _require_gamma(gamma: Any) -> None:
    if not isinstance(gamma, Gamma):
        raise TypeError(
            f"The exact variance is known under Gamma only, not {type(gamma).__name__}. "
            "Use asymptotic_variance or simulate."
        )


def exact_variance(index: Index, gamma: Gamma, n: Any) -> Array:
    """The estimator's variance in gamma samples of size `n`, with no simulation. `n` may be an array.

    The estimate is independent of the sample mean, so its variance is that of a U-statistic, by
    Hoeffding's formula, over E X̄². For pair kernels, and order-statistic indices with m ≤ 64.

    >>> float(np.sqrt(npri.exact_variance(npri.SCV(), npri.Gamma(3), 10)).round(7))
    0.0562038
    """
    _require_gamma(gamma)
    sizes, m = real_array("n", n), require_index(index).order
    if not is_traced(sizes):
        known = np.asarray(sizes)
        if not np.all(np.isfinite(known) & (known >= m) & (known == np.round(known))):
            raise ValueError(f"n must be a whole number of at least {m} for {index}; got {n}.")
    return _evaluate(_exact, index, gamma, sizes.astype(float) if sizes.dtype.kind != "f" else sizes)


def sample_size(index: Index, gamma: Gamma, *, standard_error: float) -> int:
    """The least n at which the square root of `exact_variance` is at most `standard_error`.

    >>> npri.sample_size(npri.Gini(), npri.Gamma(1), standard_error=0.01)
    835
    """
    _require_gamma(gamma)
    target = above("standard_error", standard_error)
    if is_traced(require_index(index), index._closure, gamma, target) or gamma._batch_shape:
        raise ValueError("sample_size returns one Python integer, so it takes concrete, single parameters.")
    index, gamma = jax.tree.map(np.asarray, (index, gamma))
    components = _evaluate(_components, index, gamma)
    limit = float(target) ** 2 * (1 + 1e-12)  # so that the size for an exact standard error is its own n
    sizes = range(index.order, 2**53)
    found = bisect.bisect_left(sizes, True, key=lambda n: _combine(components, gamma.shape, np.float64(n)) <= limit)
    if found == len(sizes):
        raise ValueError(f"A standard error of {standard_error} needs more than 2**53 observations.")
    return sizes[found]
